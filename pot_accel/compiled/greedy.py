"""Single row and column updates, chosen by their violation.

Rows and columns share one numbering, rows first. The *lines* of a side are a C-ordered matrix or a
tuple ``(indptr, indices, values)`` of compressed rows.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from .jit import jit

UNIFORM, POWER, SOFTMAX, GREEDY, GIVEN = range(5)

SERIES_BELOW = 1e-2  # |sum / weight - 1| under which eq. 6 cancels, and four terms give 8 digits
_TRUSTED = 1e-4  # of its weight: a running sum below this may be mostly rounding error
_LARGEST_FACTOR = 1e8  # for one update, so that an empty line cannot overflow


def _add_line(lines: Any, i: int, factor: float, out: np.ndarray, first: int) -> None:
    """``out[first:] += factor * lines[i]``."""
    raise TypeError("_add_line can be called only from compiled code")


@overload(_add_line, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _add_line_for(lines, i, factor, out, first):  # type: ignore[no-untyped-def]
    def dense(lines, i, factor, out, first):  # type: ignore[no-untyped-def]
        for j in range(np.uint64(lines.shape[1])):
            out[np.uint64(first) + j] += factor * lines[i, j]

    def sparse(lines, i, factor, out, first):  # type: ignore[no-untyped-def]
        indptr, indices, values = lines
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[np.uint64(first) + indices[k]] += factor * values[k]

    return dense if isinstance(lines, types.Array) else sparse


@jit
def violations(
    weights: np.ndarray, scalings: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Eq. 6 for every line, whose mass is its scaling times its sum."""
    far = 0
    for k in range(len(out)):  # Without the logarithm this loop vectorises.
        z = scalings[k] * sums[k] / weights[k] - 1
        out[k] = weights[k] * z * z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z * (1 / 5))))
        far += not abs(z) < SERIES_BELOW
    for k in range(len(out) if far else 0):
        mass = scalings[k] * sums[k]
        if not abs(mass - weights[k]) < SERIES_BELOW * weights[k]:
            z = mass / weights[k] - 1
            out[k] = weights[k] * (z - np.log(max(1 + z, 1e-300)))


@jit
def draw(
    tree: np.ndarray, size: int, rule: int, parameter: float, dice: np.ndarray, out: np.ndarray
) -> int:
    """Draw up to ``len(dice)`` distinct lines into ``out`` (eq. 10-12), and return how many.

    The violations, or given odds, are the first ``size`` leaves of a binary heap ``tree``, which is
    overwritten with sums, or with maxima for the greedy rule.
    """
    first = len(tree) // 2
    leaves, top = tree[first : first + size], 0.0
    if rule == SOFTMAX or (rule == POWER and parameter != 1):
        for k in range(size):
            top = max(top, leaves[k])
        for k in range(size):
            leaf = leaves[k]
            leaves[k] = (
                np.exp((leaf - top) / parameter) if rule == SOFTMAX else (leaf / top) ** parameter
            )
    elif rule == UNIFORM:
        for k in range(size):
            leaves[k] = 1.0
    for k in range(first - 1, 0, -1):
        left, right = tree[2 * k], tree[2 * k + 1]
        tree[k] = max(left, right) if rule == GREEDY else left + right
    one = np.uint64(1)  # Unsigned indices need no test for wrapping around.
    for count in range(len(dice)):
        if not tree[1] > 0:
            return count
        node, mark = one, dice[count] * tree[1]
        while node < np.uint64(first):
            node <<= one
            left, right = tree[node], tree[node + one]
            turn = right > left if rule == GREEDY else (mark >= left) & (right > 0)
            node, mark = node + np.uint64(turn), mark - turn * left
        out[count], tree[node], value = np.int64(node) - first, 0.0, 0.0
        while node > one:
            value = max(value, tree[node ^ one]) if rule == GREEDY else value + tree[node ^ one]
            node >>= one
            tree[node] = value
    return len(dice)


@jit
def _fresh_sum(rows: Any, columns: Any, n: int, scalings: np.ndarray, line: int) -> float:
    """A line's sum, from its entries."""
    entries, total = np.zeros(len(scalings)), 0.0
    if line < n:
        _add_line(rows, line, 1.0, entries, n)
    else:
        _add_line(columns, line - n, 1.0, entries, 0)
    for k in range(len(entries)):
        total += entries[k] * scalings[k]
    return total


@jit
def run_blocks(
    rows: Any,
    columns: Any,
    n: int,
    weights: np.ndarray,
    scalings: np.ndarray,
    sums: np.ndarray,
    tree: np.ndarray,
    rule: int,
    parameter: float,
    block_size: int,
    dice: np.ndarray,
    ceilings: np.ndarray,
) -> tuple[int, bool]:
    """Make up to one update for each of the ``dice``, in blocks.

    Returns how many were made, and whether it stopped because a scaling passed its ceiling.
    """
    size, chosen, done = len(weights), np.empty(block_size, np.int64), 0
    while done < len(dice):
        if rule != GIVEN and rule != UNIFORM:
            violations(weights, scalings, sums, tree[len(tree) // 2 :][:size])
        count = draw(tree, size, rule, parameter, dice[done : done + block_size], chosen)
        for k in range(count):  # Balance a line, and update the other side's sums (section 4.1).
            line = chosen[k]
            if not scalings[line] * sums[line] > _TRUSTED * weights[line]:
                sums[line] = _fresh_sum(rows, columns, n, scalings, line)
            balanced = min(weights[line] / sums[line], _LARGEST_FACTOR * scalings[line])
            if line < n:
                _add_line(rows, line, balanced - scalings[line], sums, n)
            else:
                _add_line(columns, line - n, balanced - scalings[line], sums, 0)
            scalings[line], done = balanced, done + 1
            if scalings[line] > ceilings[line]:
                return done, True
        if count == 0 or rule == GIVEN:
            break
    return done, False
