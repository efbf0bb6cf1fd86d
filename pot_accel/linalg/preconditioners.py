"""Approximate inverses of the Hessian."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays.ops import Array, Ops
from ..compiled import cholesky as dense
from ..compiled import edges, laplacian, threads
from ..kernels.entries import as_matrix, stored_entries
from ..kernels.kernel import Plan
from ..kernels.storage import DistantStorage, Rows, TiledStorage
from ..kernels.truncated import TruncatedStorage
from .cg import Operator
from .hessian import Hessian

# The range of that share: finer graphs save no iterations, and coarser ones disconnect.
_SHARES = (3e-3, 0.1)
# The share for each entry of a line, so that a factor costs about twenty products.
_SHARE_PER_DEGREE = 1e-3
_EDGES_PER_ENTRY = 0.15  # about how many edges the sample has for each entry
_FILL = 5  # the factor's entries per edge, as a first guess
_ROUNDING = 1e-14  # times a column's sum: the smallest diagonal that cancellation leaves meaningful


def diagonal(hessian: Hessian) -> Operator:
    """The column sums: what eq. 2.11 of Brauer et al. becomes once the rows are eliminated."""
    inverse = 1 / hessian.diagonal
    return lambda residual: inverse * residual


def cholesky(hessian: Hessian) -> Operator:
    """The exact inverse, by a dense factorisation."""
    plan, m = hessian.plan, len(hessian.columns)
    scale, factor = 1 / np.sqrt(hessian.diagonal + _ROUNDING * hessian.columns), np.zeros((m, m))
    K, u = as_matrix(plan.storage, m), np.sqrt(hessian.row_weights)
    if not dense.factorise(K, u, plan.v * scale, factor):
        return diagonal(hessian)

    def solve(residual: Array) -> Array:
        x = scale * residual
        dense.solve(factor, x)
        return scale * x

    return solve


def approximate_cholesky(hessian: Hessian) -> Operator:
    """An approximate factor of the Laplacian of a sample of the plan."""
    n, m = len(hessian.rows), len(hessian.columns)
    ends, weights = _graph(hessian)
    ground = _ROUNDING * np.concatenate([hessian.columns, hessian.rows])
    ground[:m] += hessian.column_extra
    ground[m:] += hessian.row_extra

    order, pivots, indptr = (
        np.empty(n + m, np.uint32),
        np.empty(n + m),
        np.zeros(n + m + 1, np.int64),
    )
    room = _FILL * len(weights) + 1
    while True:
        factor = order, pivots, indptr, np.empty(room, np.uint32), np.empty(room)
        if laplacian.factorise(ends.copy(), weights.copy(), ground.copy(), *factor):
            break
        room *= 2

    def solve(residual: Array) -> Array:
        x = np.zeros(n + m)
        x[:m] = residual
        laplacian.solve(*factor, x)
        return x[:m]

    return solve


def sampled(xp: Ops, hessian: Hessian) -> Hessian:
    """On the host, the Hessian of each row's largest entries, with the whole plan's diagonal.

    It stands in for a plan that is on a device or a cluster.
    """
    plan = hessian.plan
    assert isinstance(plan.storage, DistantStorage)
    blocks = plan.storage.strongest(plan.v)
    u, *diagonals = xp.to_float64(plan.u, hessian.rows + hessian.row_extra, hessian.diagonal)
    storage, ones = TruncatedStorage(blocks, 0 * u, math.inf), np.ones(len(plan.v))
    s, t = storage.product(ones, u, 0)
    rows, columns = u * s, t
    # The diagonals carry the rounding of the working precision, so nothing less is left of them.
    row_extra, column_extra = (
        np.maximum(whole - part, xp.eps * whole)
        for whole, part in zip(diagonals, (rows, columns), strict=True)
    )
    return Hessian(Plan(storage, u, ones, Counter()), rows, columns, column_extra, row_extra)


def graph_size(plan: Plan) -> tuple[float, int]:
    """The share of its line from which an entry is always kept, and about how many edges result.

    The dearer a product is, the more a coarser graph saves on each factorisation.
    """
    nodes, size = len(plan.u) + len(plan.v), plan.storage.size
    share = min(max(_SHARE_PER_DEGREE * size / nodes, _SHARES[0]), _SHARES[1])
    return share, int(min(nodes + _EDGES_PER_ENTRY * size, nodes / share))


def _graph(hessian: Hessian) -> tuple[np.ndarray, np.ndarray]:
    """The ends and weights of the edges."""
    plan, m = hessian.plan, len(hessian.columns)
    (share, expected), storage, u, v = graph_size(plan), plan.storage, plan.u, plan.v
    if not isinstance(storage, TiledStorage):
        entries = list(stored_entries(storage))
        scale = 1 / (share * (_true_diagonal(hessian, entries) + hessian.column_extra))

        def from_block(block: Rows, *out: np.ndarray) -> int:
            i = block.rows
            return int(edges.from_sparse(*block.arrays, u[i], v, scale, share, m + i.start, *out))

        return _collect(from_block, entries, expected)

    scale, nodes = 1 / (share * hessian.diagonal), np.arange(m, dtype=np.uint32)

    def from_tiles(rows: slice, *out: np.ndarray) -> int:
        size = 0
        for i, j, K in storage.tiles(rows):
            size = edges.from_dense(
                K, nodes[j], u[i], v[j], scale[j], share, m + i.start, *out, size
            )
        return size

    return _collect(from_tiles, storage.parts, expected)


def _collect(
    draw: Callable[..., int], parts: Sequence[Any], expected: int
) -> tuple[np.ndarray, np.ndarray]:
    """The edges of all parts, drawn on all threads."""

    def collect(part: Any) -> tuple[np.ndarray, np.ndarray]:
        room = 2 * expected // len(parts)
        while True:
            ends, weights = np.empty(2 * room, np.int32), np.empty(room)
            size = draw(part, ends, weights)
            if size <= room:
                return ends[: 2 * size], weights[:size]
            room = size

    ends, weights = zip(*threads.run(collect, parts), strict=True)
    return np.concatenate(ends), np.concatenate(weights)


def _true_diagonal(hessian: Hessian, blocks: list[Rows]) -> np.ndarray:
    """The diagonal of both terms together. Near a permutation it is far below the column sums."""
    columns, squares = hessian.columns, np.zeros(len(hessian.columns))
    for rows, *block in blocks:
        edges.add_squares(*block, hessian.row_weights[rows], squares)
    return np.asarray(np.maximum(columns - squares * hessian.plan.v**2, _ROUNDING * columns))
