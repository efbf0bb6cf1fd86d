"""Passes over the costs. A pair's logit is ``g[j] - gamma * cost``, with ``gamma = 1 / reg``."""

import numpy as np

from .exponential import exponentiate
from .intrinsics import fused, larger, lowest_bit, plus
from .jit import jit
from .sources import Source, cost_row


@jit
def survey(M: np.ndarray) -> tuple[int, int]:
    """Count the entries that are NaN or ``-inf``, and those that are ``+inf``."""
    invalid = forbidden = 0
    for i in range(len(M)):
        row, total = M[i], 0.0
        for j in range(len(row)):
            total += row[j]
        if not abs(total) < np.inf:
            for j in range(len(row)):
                invalid += not row[j] > -np.inf
                forbidden += row[j] == np.inf
    return invalid, forbidden


@jit
def write_logits(costs: np.ndarray, gamma: float, g: np.ndarray, logits: np.ndarray) -> float:
    """Write one row's logits and return the largest."""
    top = -np.inf
    for j in range(len(g)):
        logit = fused(costs[j], -gamma, g[j])
        logits[j], top = logit, larger(top, logit)
    return top


@jit
def row_tops(source: Source, gamma: float, g: np.ndarray, top: np.ndarray) -> None:
    """Write each row's largest logit to ``top``."""
    scratch, logits = np.empty(len(g)), np.empty(len(g))
    for i in range(len(top)):
        top[i] = write_logits(cost_row(source, i, scratch), gamma, g, logits)


@jit
def column_tops(source: Source, gamma: float, f: np.ndarray, top: np.ndarray) -> None:
    """Raise ``top[j]`` to the largest ``f[i] - gamma * cost`` of its column."""
    scratch = np.empty(len(top))
    for i in range(len(f)):
        costs, potential = cost_row(source, i, scratch), f[i]
        for j in range(len(top)):
            top[j] = larger(top[j], fused(costs[j], -gamma, potential))


@jit
def fill(source: Source, gamma: float, g: np.ndarray, top: np.ndarray, K: np.ndarray) -> None:
    """Write each row's largest logit to ``top``, and ``exp(logit - top)`` to ``K``."""
    scratch, logits = np.empty(len(g)), np.empty(len(g))
    for i in range(len(top)):
        top[i] = write_logits(cost_row(source, i, scratch), gamma, g, logits)
        exponentiate(logits, top[i], K[i])


@jit
def select(
    source: Source,
    columns: np.ndarray,
    first: int,
    gamma: float,
    g: np.ndarray,
    depth: float,
    log_a: np.ndarray,
    log_b: np.ndarray,
    top: np.ndarray,
    counts: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> tuple[int, int]:
    """Like `fill`, but keep only what exceeds ``exp(-depth) * min(1, b[j] / a[i])``.

    ``columns`` are the numbers of the source's columns. Starts at row ``first`` and stops when
    another row might not fit in ``values``. Returns the row reached and the entries written.
    """
    m = len(g)
    scratch, logits = np.empty(m), np.empty(m)
    size, i = 0, first
    while i < len(top) and size + m <= len(values):
        peak, start = write_logits(cost_row(source, i, scratch), gamma, g, logits), size
        cut, light_cut = peak - depth, peak - depth - log_a[i]
        for base in range(0, m, 64):  # One bit a column: the test vectorises, the few hits do not.
            word = np.int64(0)
            for k in range(min(64, m - base)):
                j = np.uint64(base + k)
                word |= np.int64((logits[j] >= cut) | (logits[j] >= light_cut + log_b[j])) << k
            while word:
                j, slot = np.uint64(base + lowest_bit(word)), np.uint64(size)
                indices[slot], values[slot] = columns[j], logits[j] - peak
                size += 1
                word &= word - 1
        top[i], counts[i] = peak, size - start
        i += 1
    exponentiate(values[:size], 0.0, values[:size])
    return i, size


@jit
def measure(
    source: Source,
    gamma: float,
    f: np.ndarray,
    g: np.ndarray,
    df: np.ndarray,
    dg: np.ndarray,
    plan: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    single: bool,
) -> float:
    """Write the plan ``exp(logit + f + df + dg)`` and its sums, and return its linear cost.

    The sums are those of the entries as ``plan`` rounds them, or as float32 does if ``single``. A
    ``plan`` of one row is overwritten by each row in turn.
    """
    scratch, logs, linear = np.empty(len(g)), np.empty(len(g)), 0.0
    for i in range(len(f)):
        costs, row = cost_row(source, i, scratch), plan[min(i, len(plan) - 1)]
        anchor, offset, mass, cost = f[i], df[i], 0.0, 0.0
        for j in range(len(g)):
            logs[j] = plus(fused(costs[j], -gamma, g[j]), anchor) + dg[j]
        exponentiate(logs, -offset, logs)
        for j in range(len(g)):
            row[j] = np.float32(logs[j]) if single else logs[j]
            entry = np.float64(row[j])
            mass += entry
            columns[j] += entry
            cost += entry * (costs[j] if entry > 0 else 0.0)
        rows[i] = mass
        linear += cost
    return linear
