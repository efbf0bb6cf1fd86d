"""Checks of exact transport's duals against every pair."""

import numpy as np

from .edges import GOLDEN
from .intrinsics import larger
from .jit import jit
from .scans import write_logits
from .sources import Source, cost_row

_EPS = 2.0**-52


@jit
def cheapest(
    source: Source,
    first_row: int,
    f: np.ndarray,
    g: np.ndarray,
    row_least: np.ndarray,
    row_choice: np.ndarray,
    column_least: np.ndarray,
    column_choice: np.ndarray,
) -> None:
    """Write each row's least ``cost - g`` and its column. Lower each column's ``cost - f - g``.

    Rows settle their ties from different starts, so that they do not all choose one column.
    """
    m = len(g)
    scratch, gains = np.empty(m), np.empty(m)
    for i in range(len(f)):
        top = write_logits(cost_row(source, i, scratch), 1.0, g, gains)
        start = int(m * ((first_row + i) * GOLDEN % 1))
        best, before, lowered = m, m, -np.inf
        for j in range(m):
            best = min(best, j if (gains[j] == top) & (j >= start) else m)
            before = min(before, j if gains[j] == top else m)
            lowered = larger(lowered, gains[j] + column_least[j])
        row_least[i], row_choice[i] = -top, best if best < m else before
        for j in range(m if lowered > -f[i] else 0):
            if -gains[j] - f[i] < column_least[j]:
                column_least[j], column_choice[j] = -gains[j] - f[i], first_row + i


@jit
def certify(
    M: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    plan: np.ndarray,
    scale: float,
    f: np.ndarray,
    g: np.ndarray,
) -> tuple[float, float, float]:
    """Scale a plan, centre ``g``, and write the ``f`` that is feasible beside it despite rounding.

    Returns the plan's cost, the duals' bound less its rounding, and the marginals' l2 error.
    """
    gains, columns = np.empty(len(g)), np.empty(len(g))
    centre = cost = bound = size = square = 0.0
    for j in range(len(g)):
        centre += b[j] * g[j]
    for j in range(len(g)):
        g[j], columns[j] = g[j] - centre, -b[j]
        bound, size = bound + b[j] * g[j], size + b[j] * abs(g[j])
    for i in range(len(f)):
        costs, row, total = M[i], plan[i], -a[i]
        top = write_logits(costs, 1.0, g, gains)
        for j in range(len(g)):
            row[j] *= scale
            cost, total, columns[j] = cost + row[j] * costs[j], total + row[j], columns[j] + row[j]
        f[i] = -top - _EPS * abs(top)
        bound, size, square = bound + a[i] * f[i], size + a[i] * abs(top), square + total * total
    for j in range(len(g)):
        square += columns[j] ** 2
    return cost, bound - (len(f) + len(g) + 4) * _EPS * size, np.sqrt(square)
