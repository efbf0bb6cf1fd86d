"""A sparse graph that stands for a plan: its strong entries, and a sample of the weak ones.

Columns are the nodes from 0, and rows the nodes from ``first_node``. An entry is strong if it
reaches ``1 / column_scale``, or ``share`` of what its row holds beside its largest entry. A weak
one is drawn in proportion to its size and given the weight of that threshold, so the graph's
Laplacian is the plan's on average. Each function writes to ``ends`` and ``weights``, from ``size``
if it takes one, and returns the new size; edges that do not fit are only counted.
"""

import numpy as np

from .intrinsics import larger
from .jit import jit

GOLDEN = 0.6180339887498949  # Its multiples stand in for random numbers, so results repeat.
_CHUNK = 32  # entries that are passed over together when none of them is drawn


@jit
def _draw_row(
    entries: np.ndarray,
    scales: np.ndarray,
    columns: np.ndarray,
    share: float,
    node: int,
    ends: np.ndarray,
    weights: np.ndarray,
    size: int,
) -> int:
    total = largest = 0.0
    for k in range(len(columns)):
        total, largest = total + entries[k], larger(largest, entries[k])
    row_scale = 1 / (share * max(total - largest, 1e-12 * total))
    chance = node * GOLDEN % 1
    for start in range(0, len(columns), _CHUNK):
        chunk, ahead = range(np.uint64(start), np.uint64(min(start + _CHUNK, len(columns)))), chance
        for k in chunk:
            ahead += entries[k] * larger(row_scale, scales[k])
        if ahead < 1:
            chance = ahead
            continue
        for k in chunk:
            odds = min(entries[k] * larger(row_scale, scales[k]), 1.0)
            chance += odds
            if chance >= 1:
                if size < len(weights):
                    ends[2 * size] = columns[k]
                    ends[2 * size + 1] = node
                    weights[size] = entries[k] / odds
                chance, size = chance - 1, size + 1
    return size


@jit
def from_dense(
    K: np.ndarray,
    columns: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    column_scale: np.ndarray,
    share: float,
    first_node: int,
    ends: np.ndarray,
    weights: np.ndarray,
    size: int,
) -> int:
    """Edges of ``u * K * v``, where ``K``, ``v`` and ``column_scale`` cover the given columns."""
    entries = np.empty(len(v))
    for i in range(len(u)):
        row, scaling = K[i], u[i]
        for k in range(len(v)):
            entries[k] = scaling * v[k] * row[k]
        size = _draw_row(entries, column_scale, columns, share, first_node + i, ends, weights, size)
    return size


@jit
def from_sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    column_scale: np.ndarray,
    share: float,
    first_node: int,
    ends: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Edges of ``u * K * v`` for compressed rows."""
    entries, scales, size = np.empty(len(v)), np.empty(len(v)), 0
    for i in range(len(u)):
        columns, row = indices[indptr[i] : indptr[i + 1]], values[indptr[i] : indptr[i + 1]]
        for k in range(len(row)):
            j = columns[k]
            entries[k], scales[k] = u[i] * v[j] * row[k], column_scale[j]
        size = _draw_row(entries, scales, columns, share, first_node + i, ends, weights, size)
    return size


@jit
def add_squares(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, w: np.ndarray, out: np.ndarray
) -> None:
    """``out += (K**2).T @ w`` for compressed rows."""
    for i in range(len(w)):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[indices[k]] += w[i] * values[k] * values[k]
