"""The linear system of implicit differentiation.

If the potentials of a plan ``P`` change by ``(x, y)``, its row and column sums change by
``(p, q) = (rows * x + P @ y, P.T @ x + columns * y)``. The functions here find ``(x, y)``. That is
possible if ``sum(p) == sum(q)``, and then up to ``(x + t, y - t)``.
"""

import math
from collections import Counter

import numpy as np

from ..arrays.blocks import contiguous
from ..arrays.device import DeviceOps
from ..arrays.ops import HOST, Array, Ops
from ..compiled import core, threads
from ..guards.errors import ConvergenceWarning, warn
from ..kernels.choice import store_plan
from ..kernels.device import DeviceStorage
from ..kernels.kernel import Plan
from .cg import Iterate
from .hessian import Hessian
from .solver import HessianSolver

_RTOL = 1e-11  # the relative residual, so that derivatives are as good as a plan at the default tol
_SADDLE_RTOL = 1e-6  # the same for a debiased barycenter, whose default tol is looser
_ROUNDINGS = 100  # the smallest residual, in rounding errors of the working precision
_SMALL = 2**18  # entries: for larger plans, threads and truncation matter more than Python's time
_WORK_PER_ENTRY = 20  # the multiplications of a compiled solve, by which its threads are chosen
_MAX_ITER = 10_000  # CG iterations: far more than Newton's own steps need at the same plan
_DEPTH = 32.0  # nats: entries this far below their row's and column's sums do not affect _RTOL


def solve_for_matrices(xp: Ops, P: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Solve for a stack of plans: on the host, small ones in compiled code and the rest in turn."""
    if isinstance(xp, DeviceOps):
        return _solve_together(xp, P, p, q)
    x, y, solved = p * 1, q * 1, np.zeros(len(P), bool)
    if math.prod(P.shape[1:]) <= _SMALL:
        P = contiguous(P)
        rtol = max(_RTOL, float(np.finfo(P.dtype).eps) / 10)  # A float32 plan has no more digits.
        x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
        parts = threads.split(len(P), threads.shares(_WORK_PER_ENTRY * P.size))
        threads.run(lambda k: core.solve_implicit(P[k], x[k], y[k], rtol, solved[k]), parts)
    for k in np.flatnonzero(~solved).tolist():
        x[k], y[k] = _solve_for_matrix(P[k], p[k], q[k])
    return x, y


def _solve_for_matrix(P: np.ndarray, p: np.ndarray, q: np.ndarray) -> tuple[Array, Array]:
    """Solve for one plan on the host. Empty rows and columns get zeros."""
    rows, columns = P.sum(1), P.sum(0)
    i, j = (np.flatnonzero(sums > HOST.tiny / HOST.eps) for sums in (rows, columns))
    x, y = np.zeros(len(rows)), np.zeros(len(columns))
    if not (len(i) and len(j)):
        return x + math.nan, y + math.nan
    if (len(i), len(j)) != P.shape:
        P = P[np.ix_(i, j)]
    mass, storage = float(rows.sum()), store_plan(P, rows[i], columns[j], _DEPTH)
    plan = Plan(storage, np.full(len(i), 1 / mass), np.ones(len(j)), Counter())
    x[i], y[j] = solve(HOST, plan, p[i], q[j])
    return x / mass, y / mass


def _solve_together(xp: DeviceOps, P: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """The same for a stack on a device, as one system in which all plans count alike."""
    rows, columns, zero = xp.sum(P, 2), xp.sum(P, 1), xp.zeros(1)
    rows_used, columns_used = rows > xp.tiny / xp.eps, columns > xp.tiny / xp.eps
    p, q = xp.where(rows_used, p, zero), xp.where(columns_used, q, zero)
    mass = xp.sum(rows, 1)[:, None]
    size = (xp.max(abs(p), 1) + xp.max(abs(q), 1))[:, None] + xp.tiny
    u, v = (xp.asarray(rows_used) / mass).reshape(-1), xp.asarray(columns_used).reshape(-1)
    storage = DeviceStorage(xp, P if len(P) > 1 else P[0], xp.zeros(len(u)))
    x, y = solve(xp, Plan(storage, u, v, Counter()), (p / size).reshape(-1), (q / size).reshape(-1))
    return x.reshape(p.shape) * (size / mass), y.reshape(q.shape) * (size / mass) * columns_used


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
    hessian = Hessian(plan, rows, columns, (xp.eps + column_extra) * columns, row_extra * rows)
    y, residual, *_ = solve_to_rounding(xp, hessian, rhs, xp.concatenate([p, q]))
    y = y + residual / ((1 + column_extra) * columns)  # Light ones hardly count in its norm.
    return size * (p - plan.dot(y)) / diagonal, size * y


def solve_to_rounding(xp: Ops, hessian: Hessian, rhs: Array, terms: Array) -> Iterate:
    """Solve as accurately as derivatives need, or warn.

    The right side may be all cancellation, so the residual is measured against its ``terms``.
    """
    reduced = hessian.reduced(rhs)
    size, square = xp.floats(xp.dot(terms, terms), xp.dot(reduced, reduced))
    goal = max(_RTOL if hessian.definite else _SADDLE_RTOL, _ROUNDINGS * xp.eps) * math.sqrt(size)
    if not square > goal * goal:
        return Iterate(xp.zeros(len(rhs)), rhs, 0, True)
    found = HessianSolver(xp).solve(hessian, rhs, goal / math.sqrt(square), _MAX_ITER)
    if not found.converged:
        warn(
            "Sinkhorn did not converge in the backward pass: its linear system was not solved, "
            "so gradients may be inaccurate. Try float64 or a larger `reg`.",
            ConvergenceWarning,
        )
    return found
