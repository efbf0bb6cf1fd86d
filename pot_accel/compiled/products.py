"""The fused product: ``s = K @ x`` and ``t += K.T @ (w * s**power)`` in one pass over ``K``.

``power = -1`` is a Sinkhorn iteration, ``0`` gives both marginals, and ``1`` is a Hessian product.
"""

import numpy as np

from .exponential import exponentiate
from .jit import jit
from .scans import write_logits
from .sources import Source, cost_row


@jit
def _response(w: float, s: float, power: float) -> float:
    if power == -1:
        return w / s
    if power == 1:
        return w * s
    return w if power == 0 else w * s**power


@jit
def dense(
    K: np.ndarray, x: np.ndarray, w: np.ndarray, power: float, s: np.ndarray, t: np.ndarray
) -> None:
    """The fused product with a matrix, in the precision of ``x`` and ``t``.

    Four rows are read from memory while the four before them, still in cache, are added to ``t``.
    """
    n, real = len(K), x.dtype.type
    y = np.zeros(4, x.dtype)
    for i in range(0, n + 4, 4):
        a0, a1, a2, a3 = (
            K[min(i, n - 1)],
            K[min(i + 1, n - 1)],
            K[min(i + 2, n - 1)],
            K[min(i + 3, n - 1)],
        )
        h = max(i - 4, 0)
        b0, b1, b2, b3 = K[h], K[min(h + 1, n - 1)], K[min(h + 2, n - 1)], K[min(h + 3, n - 1)]
        y0, y1, y2, y3 = y[0], y[1], y[2], y[3]
        s0 = s1 = s2 = s3 = real(0)
        for j in range(len(x)):
            s0 += a0[j] * x[j]
            s1 += a1[j] * x[j]
            s2 += a2[j] * x[j]
            s3 += a3[j] * x[j]
            t[j] += y0 * b0[j] + y1 * b1[j] + y2 * b2[j] + y3 * b3[j]
        y[0], y[1], y[2], y[3] = s0, s1, s2, s3
        for k in range(4):
            if i + k < n:
                s[i + k] = y[k]
                y[k] = _response(w[i + k], s[i + k], power)
            else:
                y[k] = 0


@jit
def sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    power: float,
    s: np.ndarray,
    t: np.ndarray,
) -> None:
    """The fused product with compressed rows."""
    for i in range(len(s)):
        columns, row = indices[indptr[i] : indptr[i + 1]], values[indptr[i] : indptr[i + 1]]
        total = 0.0
        for k in range(len(row)):
            total += row[k] * x[columns[k]]
        s[i] = total
        y = _response(w[i], total, power)
        for k in range(len(row)):
            t[columns[k]] += y * row[k]


@jit
def streamed(
    source: Source,
    gamma: float,
    g: np.ndarray,
    top: np.ndarray,
    row: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    power: float,
    s: np.ndarray,
    t: np.ndarray,
) -> None:
    """The fused product with rows computed anew, in the precision of the buffer ``row``."""
    scratch, logits = np.empty(len(g)), np.empty(len(g))
    for i in range(len(s)):
        write_logits(cost_row(source, i, scratch), gamma, g, logits)
        exponentiate(logits, top[i], row)
        total = 0.0
        for j in range(len(g)):
            total += row[j] * x[j]
        s[i] = total
        y = _response(w[i], total, power)
        for j in range(len(g)):
            t[j] += y * row[j]
