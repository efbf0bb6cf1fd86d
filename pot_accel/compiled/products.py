"""The fused product: ``s = K @ x`` and ``t += K.T @ (w * s**power)`` in one pass over ``K``.

``power = -1`` is a Sinkhorn iteration, ``0`` gives both marginals, and ``1`` is a Hessian product.
"""

import numpy as np

from .exponential import exponentiate
from .jit import inner, jit
from .scans import write_logits
from .sources import Source, cost_row


@inner
def _response(w: float, s: float, power: float) -> float:
    if power == -1:
        return w / s
    if power == 1:
        return w * s
    return w if power == 0 else w * s**power


@inner
def _row_done(i: int, total: float, w: np.ndarray, power: float, s: np.ndarray) -> float:
    """Record a row's sum, and return its weight in the second product; zero past the last row."""
    if i >= len(s):
        return 0.0
    s[i] = total
    return _response(w[i], s[i], power)


@jit
def dense(
    K: np.ndarray, x: np.ndarray, w: np.ndarray, power: float, s: np.ndarray, t: np.ndarray
) -> None:
    """The fused product with a matrix, in the precision of ``x`` and ``t``.

    Four rows are read from memory while the four before them, still in cache, are added to ``t``.
    """
    n, real = len(K), x.dtype.type
    y0 = y1 = y2 = y3 = real(0)
    for i in range(0, n + 4, 4):
        a0 = K[min(i, n - 1)]
        a1 = K[min(i + 1, n - 1)]
        a2 = K[min(i + 2, n - 1)]
        a3 = K[min(i + 3, n - 1)]
        h = max(i - 4, 0)
        b0, b1, b2, b3 = K[h], K[min(h + 1, n - 1)], K[min(h + 2, n - 1)], K[min(h + 3, n - 1)]
        s0 = s1 = s2 = s3 = real(0)
        for j in range(len(x)):
            s0 += a0[j] * x[j]
            s1 += a1[j] * x[j]
            s2 += a2[j] * x[j]
            s3 += a3[j] * x[j]
            t[j] += y0 * b0[j] + y1 * b1[j] + y2 * b2[j] + y3 * b3[j]
        y0, y1 = real(_row_done(i, s0, w, power, s)), real(_row_done(i + 1, s1, w, power, s))
        y2, y3 = real(_row_done(i + 2, s2, w, power, s)), real(_row_done(i + 3, s3, w, power, s))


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
