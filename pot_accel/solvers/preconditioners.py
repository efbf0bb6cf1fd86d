"""Approximate inverses of the semi-dual Hessian ``diag(columns + extra) - P.T @ (P / rows)``."""

import numpy as np
from scipy.linalg import blas, lapack

from ..backend import Array
from ..compiled import laplacian
from ..kernels.entries import as_matrix, as_rows
from ..kernels.kernel import Plan
from .cg import Operator

_STRONG = 3e-3  # of a node's couplings: weaker edges cost more to factorise than they save
_EDGES_PER_NODE = 24  # at most, so that the factor's memory is linear in n + m
_FILL = 3  # the factor's entries per edge, as a first guess
_ROUNDING = 1e-14  # of a column's mass: the least diagonal that survives cancellation


def diagonal(plan: Plan, extra: Array) -> Operator:
    """The column sums: what eq. 2.11 of Brauer et al. becomes once the rows are eliminated."""
    inverse = 1 / (plan.point.columns + extra)
    return lambda residual: inverse * residual


def cholesky(plan: Plan, extra: Array) -> Operator:
    """The exact inverse, by a dense factorisation."""
    u, v, point = plan.u, plan.v, plan.point
    root = as_matrix(plan.storage, len(v)) * (u / np.sqrt(point.rows))[:, None]
    root += 1e-150  # Products of smaller entries would be subnormal, and very slow.
    hessian = blas.dsyrk(-1.0, root.T, lower=True)
    hessian.T.reshape(-1)[:: len(v) + 1] += (point.columns * (1 + _ROUNDING) + extra) / (v * v)
    factor, failed = lapack.dpotrf(hessian, lower=True, clean=False, overwrite_a=True)
    if failed:
        return diagonal(plan, extra)
    return lambda residual: lapack.dpotrs(factor, residual / v, lower=True, overwrite_b=True)[0] / v


def approximate_cholesky(plan: Plan, extra: Array) -> Operator:
    """An approximate factor of the Laplacian of the plan's strong entries.

    The Hessian is what is left of the Laplacian of the bipartite graph ``P`` when the rows are
    eliminated. Weak entries are left out of the graph and kept on the diagonal.
    """
    blocks, n, m = as_rows(plan.storage), len(plan.u), len(plan.v)
    columns = plan.point.columns
    squares, w = np.zeros(m), plan.u**2 / plan.point.rows
    for rows, *block in blocks:
        laplacian.add_squares(*block, w[rows], squares)
    # Near a permutation nearly all of a column is coupled to itself, and must not set the scale.
    coupling = np.maximum(columns - squares * plan.v**2, 0) + extra + _ROUNDING * columns

    most, share = _EDGES_PER_NODE * (n + m), _STRONG
    ends, weights = np.empty(2 * most, np.int32), np.empty(most)
    while True:
        size, ground = 0, np.zeros(n + m)
        for rows, *block in blocks:
            size = laplacian.strong_edges(
                *block, plan.u[rows], plan.v, share, share * coupling, m + rows.start,
                ends, weights, size, ground,
            )  # fmt: skip
        if size <= most:
            break
        share *= 4
    ground[:m] += extra + _ROUNDING * columns
    ground[m:] += _ROUNDING * plan.point.rows

    order, pivots, indptr = np.empty(n + m, np.uint32), np.empty(n + m), np.zeros(n + m + 1, np.int64)
    room = _FILL * size + 1
    while True:
        factor = order, pivots, indptr, np.empty(room, np.uint32), np.empty(room)
        if laplacian.factorise(ends[: 2 * size].copy(), weights[:size].copy(), ground.copy(), *factor):
            break
        room *= 2

    def solve(residual: Array) -> Array:
        x = np.zeros(n + m)
        x[:m] = residual
        laplacian.solve(*factor, x)
        return x[:m]

    return solve
