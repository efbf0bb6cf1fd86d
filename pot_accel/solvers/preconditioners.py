"""Approximate inverses of the semi-dual Hessian ``diag(columns + extra) - P.T @ (P / rows)``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..compiled import cholesky as dense
from ..compiled import edges, laplacian, threads
from ..kernels.entries import as_matrix
from ..kernels.interface import Rows
from ..kernels.kernel import Plan
from .cg import Operator

_SHARES = (3e-3, 0.1)  # finer graphs gain no iterations, and coarser ones fall apart
_SHARE_PER_DEGREE = 1e-3  # which keeps a factorisation at the cost of some twenty products
_EDGES_PER_ENTRY = 0.15  # about as many as that share leaves
_GROUNDED = 1e-3  # of the weak entries go on the diagonal: the sample may leave a part cut off
_FILL = 5  # the factor's entries per edge, as a first guess
_ROUNDING = 1e-14  # of a column's mass: the least diagonal that survives cancellation


def diagonal(plan: Plan, extra: Array) -> Operator:
    """The column sums: what eq. 2.11 of Brauer et al. becomes once the rows are eliminated."""
    inverse = 1 / (plan.point.columns + extra)
    return lambda residual: inverse * residual


def cholesky(plan: Plan, extra: Array) -> Operator:
    """The exact inverse, by a dense factorisation."""
    point, m = plan.point, len(plan.v)
    scale, factor = 1 / np.sqrt(point.columns * (1 + _ROUNDING) + extra), np.zeros((m, m))
    K, u = as_matrix(plan.storage, m), plan.u / np.sqrt(point.rows)
    if not dense.factorise(K, u, plan.v * scale, factor):
        return diagonal(plan, extra)

    def solve(residual: Array) -> Array:
        x = scale * residual
        dense.solve(factor, x)
        return scale * x

    return solve


def approximate_cholesky(plan: Plan, extra: Array) -> Operator:
    """An approximate factor of the Laplacian of a sample of the plan.

    The Hessian is what is left of the Laplacian of the bipartite graph ``P`` when the rows are
    eliminated.
    """
    n, m = len(plan.u), len(plan.v)
    ends, weights, weak = _graph(plan, extra)
    ground = _ROUNDING * np.concatenate([plan.point.columns, plan.point.rows])
    ground[:m] += extra + _GROUNDED * weak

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


def graph_size(plan: Plan) -> tuple[float, int]:
    """The share from which an entry is strong, and about how many edges that leaves.

    The dearer a product is, the more a coarser graph saves on each factorisation.
    """
    nodes, size = len(plan.u) + len(plan.v), plan.storage.size
    share = min(max(_SHARE_PER_DEGREE * size / nodes, _SHARES[0]), _SHARES[1])
    return share, int(min(nodes + _EDGES_PER_ENTRY * size, nodes / share))


def _graph(plan: Plan, extra: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends and weights of the edges, and the mass of each column that was left to chance."""
    (share, expected), storage, u, v = graph_size(plan), plan.storage, plan.u, plan.v
    m, entries = len(v), storage.entries()
    if isinstance(entries, list):
        scale = 1 / (share * (_coupling(plan, entries) + extra))
        weak = {block.rows.start: np.zeros(m) for block in entries}

        def from_block(block: Rows, *out: np.ndarray) -> int:
            i, left = block.rows, weak[block.rows.start]
            left[:] = 0
            return int(
                edges.from_sparse(*block[1:], u[i], v, scale, share, m + i.start, *out, left)
            )

        return *_collect(from_block, entries, expected), np.sum([*weak.values()], axis=0)

    scale, nodes = 1 / (share * (plan.point.columns + extra)), np.arange(m, dtype=np.uint32)

    def from_tiles(rows: slice, *out: np.ndarray) -> int:
        size = 0
        for i, j, K in storage.tiles(rows):
            size = edges.from_dense(
                K, nodes[j], u[i], v[j], scale[j], share, m + i.start, *out, size
            )
        return size

    return *_collect(from_tiles, storage.parts, expected), plan.point.columns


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


def _coupling(plan: Plan, blocks: list[Rows]) -> np.ndarray:
    """The Hessian's diagonal. Near a permutation it is far below the columns' sums."""
    columns, squares = plan.point.columns, np.zeros(len(plan.v))
    for rows, *block in blocks:
        edges.add_squares(*block, plan.row_weights[rows], squares)
    return np.asarray(np.maximum(columns - squares * plan.v**2, _ROUNDING * columns))
