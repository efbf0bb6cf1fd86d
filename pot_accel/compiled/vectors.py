"""The vector work around a sweep, fused: on small problems NumPy's calls cost the most."""

import numpy as np

from .exponential import exponentiate, log
from .intrinsics import larger
from .jit import jit


@jit
def scaling(potential: np.ndarray, anchor: np.ndarray, out: np.ndarray) -> float:
    """Write ``exp(potential - anchor)``, and return the range of the exponents and zero."""
    above = below = total = 0.0
    for j in range(len(out)):
        out[j] = drift = potential[j] - anchor[j]
        above, below, total = larger(above, drift), larger(below, -drift), total + drift
    exponentiate(out, 0.0, out)
    return above + below if abs(total) < np.inf else np.nan


@jit
def summarise(
    a: np.ndarray,
    b: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    floor: float,
    step: np.ndarray,
) -> tuple[float, float, float, float, float, float]:
    """See `arrays.ops.Ops.summarise`."""
    l1 = square = dual = size = 0.0
    for i in range(len(a)):
        excess = rows[i] - a[i]
        l1, square = l1 + abs(excess), square + excess * excess
        dual, size = dual + a[i] * f[i] - excess, size + a[i] * abs(f[i])
    for j in range(len(b)):
        columns[j] = floor * b[j] if columns[j] < floor * b[j] else columns[j]
        excess = columns[j] - b[j]
        l1, square = l1 + abs(excess), square + excess * excess
        dual, size = dual + b[j] * g[j], size + b[j] * abs(g[j])
    lowest, highest = np.inf, -np.inf
    for j in range(len(b)):
        step[j] = log(b[j] / columns[j])
    for j in range(len(b)):
        lowest, highest = min(lowest, step[j]), max(highest, step[j])
    return l1, np.sqrt(square), dual, size, lowest, highest


@jit
def mixing_weights(
    gram: np.ndarray, newest: int, count: int, ridge: float, factor: np.ndarray, out: np.ndarray
) -> None:
    """Solve eq. 17 of Thibault et al. for the first ``count`` residuals of a ring.

    Each slot of ``out`` gets the total weight of the residuals older than its own, or zero if the
    Gram matrix is singular. ``factor`` is room to work in, with one more row than ``gram``.
    """
    weights, trace = factor[count], 0.0
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(count):
        trace += gram[i, i]
    for i in range(count):  # Cholesky's method, with the forward substitution along the way.
        weights[i] = 1.0
        for j in range(i + 1):
            entry = gram[i, j] + (ridge * trace if i == j else 0.0)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = entry / factor[j, j]
                weights[i] -= factor[i, j] * weights[j]
            elif entry > 0:
                factor[i, i] = np.sqrt(entry)
                weights[i] /= factor[i, i]
            else:
                return
    total = older = 0.0
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            weights[i] -= factor[j, i] * weights[j]
        weights[i] /= factor[i, i]
        total += weights[i]
    for age in range(1, count + 1):
        slot = (newest + age) % count
        out[slot] = older / total
        older += weights[slot]
