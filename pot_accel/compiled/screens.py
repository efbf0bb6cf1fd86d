"""Which columns a group of rows can reach.

A screen leaves out column ``j`` only if, in every row, its logit ``g[j] - gamma * cost`` is below
the row's largest by more than ``depth + max(0, log_a - log_b[j])``. ``log_a`` is that of the
heaviest row.
"""

from typing import Any

import numpy as np

from .intrinsics import larger
from .jit import jit
from .panels import PANEL_BYTES, products
from .sources import CITYBLOCK, SQEUCLIDEAN, distances

_EPS = 2.0**-23  # twice the rounding error of float32
_TINY = 1e-30  # more than underflow can take from a sum in float32
_FIRST_LOOK = 16  # one column in this many gives the first lower bounds on the rows' maxima


@jit
def by_box(
    source: Any,
    gamma: float,
    g: np.ndarray,
    log_a: float,
    log_b: np.ndarray,
    depth: float,
) -> np.ndarray:
    """Screen by the box around the rows' points, against the best column at its centre."""
    X, Yt, metric = source
    centre, half = np.empty(X.shape[1]), np.empty(X.shape[1])
    for d in range(X.shape[1]):
        low = high = X[0, d]
        for i in range(len(X)):
            low, high = min(low, X[i, d]), max(high, X[i, d])
        centre[d], half[d] = (high + low) / 2, (high - low) / 2
    bound = distances(centre, Yt, metric, np.empty(len(g)))
    top = -np.inf
    for j in range(len(g)):
        bound[j] = g[j] - gamma * bound[j]
        top = larger(top, bound[j])
    best = 0
    while bound[best] < top:
        best += 1
    if metric == SQEUCLIDEAN:  # The gap between two columns is linear in the row's point.
        for d in range(len(half)):
            y, reach, origin = Yt[d], 2 * abs(gamma) * half[d], Yt[d, best]
            for j in range(len(g)):
                bound[j] += reach * abs(y[j] - origin)
    else:  # The triangle inequality, once for each of the two columns.
        radius = half.sum() if metric == CITYBLOCK else np.sqrt((half * half).sum())
        top -= 2 * abs(gamma) * radius
    near, count = np.empty(len(g) + 1, np.int64), 0
    for j in range(len(g)):
        near[count] = j
        count += not bound[j] - top < min(0.0, log_b[j] - log_a) - depth
    return near[:count]


@jit
def by_float32(
    X: np.ndarray,
    Y: np.ndarray,
    norms: np.ndarray,
    gamma: float,
    g: np.ndarray,
    log_a: float,
    log_b: np.ndarray,
    depth: float,
) -> np.ndarray:
    """Screen squared distances by every pair's logit in float32, with a bound on its error.

    The points are float32, of norm at most one, and ``X`` has no more than a panel holds. ``norms``
    are those of ``Y`` in float64. Up to a term for each row, a logit over ``2 * gamma`` is
    ``x @ y + bias``.
    """
    lanes, unit = PANEL_BYTES // 4, 0.5 / gamma
    panel = np.empty((X.shape[1], lanes), np.float32)
    for k in range(lanes):
        for d in range(X.shape[1]):
            panel[d, k] = X[min(k, len(X) - 1), d]
    sums, top = np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    for k in range(lanes):
        top[k] = -np.inf
    near, count = np.empty(len(g) + 1, np.int64), 0
    for stride in (_FIRST_LOOK, 1):
        count = 0
        for j in range(0, len(g), stride):
            products(panel, Y, j, sums)
            bias = unit * g[j] - 0.5 * norms[j] * norms[j]
            slack = unit * (depth + max(0.0, log_a - log_b[j]))
            error = _EPS * ((X.shape[1] + 4) * norms[j] + 2 * (abs(bias) + slack)) + _TINY
            low, high, below = np.float32(bias - error), np.float32(bias + error + slack), True
            for k in range(lanes):
                below &= sums[k] + high < top[k]
            if not below:
                for k in range(lanes):
                    top[k] = sums[k] + low if sums[k] + low > top[k] else top[k]
                near[count] = j
                count += 1
    return near[:count]
