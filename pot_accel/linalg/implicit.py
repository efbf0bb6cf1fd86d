"""The linear system of implicit differentiation.

If the potentials of a plan ``P`` change by ``(x, y)``, its row and column sums change by
``(p, q) = (rows * x + P @ y, P.T @ x + columns * y)``. The functions here find ``(x, y)``. That is
possible if ``sum(p) == sum(q)``, and then up to ``(x + t, y - t)``.
"""

import math
from collections import Counter

import numpy as np

from ..arrays.ops import Array, Ops
from ..compiled import adjoint, threads
from ..guards.errors import ConvergenceWarning, warn
from ..kernels.choice import store_plan
from ..kernels.device import DeviceStorage
from ..kernels.kernel import Plan
from ..kernels.storage import Storage
from .hessian import Hessian
from .solver import HessianSolver

_RTOL = 1e-11  # the relative residual, so that derivatives are as good as a plan at the default tol
_ROUNDINGS = 100  # the smallest residual, in rounding errors of the working precision
_SMALL = 2**18  # entries: for larger plans, threads and truncation matter more than Python's time
_WORK_PER_ENTRY = 20  # the multiplications of a compiled solve, by which its threads are chosen
_MAX_ITER = 10_000  # CG iterations: far more than Newton's own steps need at the same plan
_DEPTH = 32.0  # nats: entries this far below their row's and column's sums do not affect _RTOL


def solve_for_matrices(xp: Ops, P: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Solve for a stack of plans: the small ones in compiled code, and the rest in turn."""
    x, y, solved = p * 1, q * 1, np.zeros(len(P), bool)
    if xp.on_host and math.prod(P.shape[1:]) <= _SMALL:
        # A float32 plan has no more digits to give.
        P, rtol = (
            np.require(P, requirements=["C", "W"]),
            max(_RTOL, float(np.finfo(P.dtype).eps) / 10),
        )
        x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
        threads.run(
            lambda k: adjoint.solve_each(P[k], x[k], y[k], rtol, solved[k]),
            threads.split(len(P), threads.shares(_WORK_PER_ENTRY * P.size)),
        )
    for k in np.flatnonzero(~solved).tolist():
        x[k], y[k] = _solve_for_matrix(xp, P[k], p[k], q[k])
    return x, y


def _solve_for_matrix(xp: Ops, P: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Solve for a plan that is a matrix. Empty rows and columns get zeros."""
    rows, columns = (xp.to_numpy(xp.sum(P, axis)) for axis in (1, 0))
    i, j = (np.flatnonzero(sums > xp.tiny / xp.eps) for sums in (rows, columns))
    x, y = xp.zeros(len(rows)), xp.zeros(len(columns))
    if not (len(i) and len(j)):
        return x + math.nan, y + math.nan
    if (len(i), len(j)) != tuple(P.shape):
        P = P[xp.index(i)[:, None], xp.index(j)]
    mass, ones = float(rows.sum()), (xp.zeros(len(i)) + 1, xp.zeros(len(j)) + 1)
    storage: Storage
    if xp.on_host:
        storage = store_plan(P, rows[i], columns[j], _DEPTH)
    else:
        storage = DeviceStorage(xp, P, xp.zeros(len(i)))
    i, j = xp.index(i), xp.index(j)
    x[i], y[j] = solve(xp, Plan(storage, ones[0] / mass, ones[1], Counter()), p[i], q[j])
    return x / mass, y / mass


def solve(
    xp: Ops, plan: Plan, p: Array, q: Array, row_extra: float = 0.0, column_extra: float = 0.0
) -> tuple[Array, Array]:
    """Solve for a plan of mass one, by Newton's operator and preconditioner.

    The extras are shares of ``rows`` and ``columns`` to add to the diagonal.
    """
    size = sum(xp.floats(abs(p).max(), abs(q).max()))
    if not 0 < size < math.inf:
        return size * p, size * q
    s, t = plan.product(plan.v, plan.u, 0)
    p, q, rows, columns = p / size, q / size, plan.u * s, plan.v * t
    rows, columns = xp.clip(rows, xp.tiny / xp.eps, None), xp.clip(columns, xp.tiny / xp.eps, None)
    diagonal = (1 + row_extra) * rows
    rhs = q - plan.transposed_dot(p / diagonal)
    rhs = rhs - (rhs.sum() / columns.sum()) * columns
    # The right side may be all cancellation, so the residual is measured against its terms.
    terms, square = xp.floats(xp.dot(p, p) + xp.dot(q, q), xp.dot(rhs, rhs))
    goal = max(_RTOL, _ROUNDINGS * xp.eps) * math.sqrt(terms)
    y, residual = xp.zeros(len(rhs)), rhs
    if square > goal * goal:
        hessian = Hessian(plan, rows, columns, (xp.eps + column_extra) * columns, row_extra * rows)
        found = HessianSolver(xp).solve(hessian, rhs, goal / math.sqrt(square), _MAX_ITER)
        y, residual = found.x, found.residual
        if not found.converged:
            warn(
                "Sinkhorn did not converge in the backward pass: its linear system was not solved, "
                "so gradients may be inaccurate. Try float64 or a larger `reg`.",
                ConvergenceWarning,
            )
    y = y + residual / ((1 + column_extra) * columns)  # Light ones hardly count in its norm.
    return size * (p - plan.dot(y)) / diagonal, size * y
