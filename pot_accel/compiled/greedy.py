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


def _add_line(lines: Any, i: int, factor: float, out: np.ndarray) -> None:
    raise TypeError("_add_line can be called only from compiled code")


@overload(_add_line, jit_options={"fastmath": {"contract"}})
def _add_line_for(lines, i, factor, out):  # type: ignore[no-untyped-def]
    def dense(lines, i, factor, out):  # type: ignore[no-untyped-def]
        line = lines[i]
        for j in range(len(out)):
            out[j] += factor * line[j]

    def sparse(lines, i, factor, out):  # type: ignore[no-untyped-def]
        indptr, indices, values = lines
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[indices[k]] += factor * values[k]

    return dense if isinstance(lines, types.Array) else sparse


@jit
def violations(
    weights: np.ndarray, scalings: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Eq. 6 for every line, whose mass is its scaling times its sum."""
    for k in range(len(out)):
        z = scalings[k] * sums[k] / weights[k] - 1
        if abs(z) < SERIES_BELOW:
            out[k] = weights[k] * z * z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
        else:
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
    for node in range(first - 1, 0, -1):
        left, right = tree[2 * node], tree[2 * node + 1]
        tree[node] = max(left, right) if rule == GREEDY else left + right
    for count in range(len(dice)):
        if not tree[1] > 0:
            return count
        node, mark = 1, dice[count] * tree[1]
        while node < first:
            left, right = tree[2 * node], tree[2 * node + 1]
            turn = right > left if rule == GREEDY else (mark >= left) & (right > 0)
            node, mark = 2 * node + turn, mark - turn * left
        out[count], tree[node] = node - first, 0.0
        while node > 1:
            node >>= 1
            left, right = tree[2 * node], tree[2 * node + 1]
            tree[node] = max(left, right) if rule == GREEDY else left + right
    return len(dice)


@jit
def update(
    rows: Any,
    columns: Any,
    n: int,
    weights: np.ndarray,
    scalings: np.ndarray,
    sums: np.ndarray,
    line: int,
) -> None:
    """Balance one line, and bring the sums of the other side up to date (section 4.1)."""
    lines, i = (rows, line) if line < n else (columns, line - n)
    others = slice(n, len(sums)) if line < n else slice(0, n)
    if not scalings[line] * sums[line] > _TRUSTED * weights[line]:
        entries, factors = np.zeros(len(sums))[others], scalings[others]
        _add_line(lines, i, 1.0, entries)
        sums[line] = 0.0
        for k in range(len(entries)):
            sums[line] += entries[k] * factors[k]
    balanced = min(weights[line] / sums[line], _LARGEST_FACTOR * scalings[line])
    _add_line(lines, i, balanced - scalings[line], sums[others])
    scalings[line] = balanced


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
        for line in chosen[:count]:
            update(rows, columns, n, weights, scalings, sums, line)
            done += 1
            if scalings[line] > ceilings[line]:
                return done, True
        if count == 0 or rule == GIVEN:
            break
    return done, False
