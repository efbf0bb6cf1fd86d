"""Rows of costs, read from a matrix or computed from points, behind one compiled call.

A *source* is a C-ordered matrix, or a tuple ``(X, Yt, metric)`` of row points, transposed column
points and one of the codes below.
"""

import numpy as np
from numba import types
from numba.extending import overload

from .jit import jit

SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK = range(3)

Source = np.ndarray | tuple[np.ndarray, np.ndarray, int]


def cost_row(source: Source, i: int, scratch: np.ndarray) -> np.ndarray:
    """Row ``i`` of the costs, which may be written to ``scratch``. For compiled code only."""
    raise TypeError("cost_row can be called only from compiled code")


@overload(cost_row)
def _cost_row(source, i, scratch):  # type: ignore[no-untyped-def]  # Numba compares signatures.
    if isinstance(source, types.Array):
        return lambda source, i, scratch: source[i]
    return lambda source, i, scratch: distances(source[0][i], source[1], source[2], scratch)


@jit
def distances(x: np.ndarray, Yt: np.ndarray, metric: int, out: np.ndarray) -> np.ndarray:
    """Costs from the point ``x`` to each column of ``Yt``, whose height is a multiple of three."""
    for d in range(0, len(x), 3):
        p, q, r = Yt[d], Yt[d + 1], Yt[d + 2]
        x0, x1, x2 = x[d], x[d + 1], x[d + 2]
        if metric == CITYBLOCK:
            for j in range(len(out)):
                out[j] = (out[j] if d else 0.0) + abs(p[j] - x0) + abs(q[j] - x1) + abs(r[j] - x2)
        else:
            for j in range(len(out)):
                dp, dq, dr = p[j] - x0, q[j] - x1, r[j] - x2
                out[j] = (out[j] if d else 0.0) + dp * dp + dq * dq + dr * dr
    if metric == EUCLIDEAN:
        for j in range(len(out)):
            out[j] = np.sqrt(out[j])
    return out
