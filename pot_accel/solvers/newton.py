"""Brauer, Clason, Lorenz and Wirth, "A Sinkhorn-Newton method for entropic optimal transport"."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from ..arrays.ops import Array, Ops
from ..compiled import tuning
from ..engine.method import Context, Method
from ..engine.objective import Objective, Point
from ..guards import checks
from ..kernels.kernel import Plan
from ..linalg.cg import conjugate_gradients
from ..linalg.solver import PRECONDITIONERS

_FLAT = 0.1  # on a plateau a step gains what its slope promises to within this; elsewhere, half
_NOISY = 1.5  # the factor by which a step that the objective cannot judge may raise the error
_LOOSEST_CG = 0.1  # the largest relative residual at which CG stops
_PAPERS_CG = 1e-10  # the relative residual of CG in the paper's section 3.3


@dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """Damped, inexact Newton steps on the semi-dual, by preconditioned conjugate gradients.

    Parameters
    ----------
    cg_tol : float, optional
        The relative residual at which CG stops. By default it shrinks with the error, which keeps
        convergence quadratic, but never asks for more than the tolerance needs.
    cg_max_iter : int, default 500
        The most CG iterations in one step.
    preconditioner : {"auto", "diagonal", "laplacian", "cholesky", "none"}, default "auto"
        ``"diagonal"`` is the paper's. ``"auto"`` starts with it and factorises when CG is slow.
    full_steps : bool, default False
        Run the paper's algorithm 1: full, undamped steps in both potentials, with the diagonal or
        no preconditioner. ``cg_tol`` is then 1e-10 by default. It may diverge at small ``reg``.
    """

    cg_tol: float | None = None
    cg_max_iter: int = 500
    preconditioner: str = "auto"
    full_steps: bool = False

    budget: ClassVar[int] = 5_000
    patience: ClassVar[int] = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cg_tol is not None:
            checks.number("cg_tol", self.cg_tol, 0, 1)
        checks.count("cg_max_iter", self.cg_max_iter)
        checks.choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        checks.flag("full_steps", self.full_steps)
        if self.full_steps:
            checks.choice("preconditioner", self.preconditioner, ("auto", "diagonal", "none"))

    @property
    def _moves_rows(self) -> bool:
        return self.full_steps

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        context.log.setdefault("n_newton", 0)
        context.log.setdefault("n_cg", 0)
        return (self._full if self.full_steps else self._damped)(objective, point, context)

    def _full(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        xp, n, rtol = objective.xp, len(point.f), self.cg_tol or _PAPERS_CG
        while True:
            hessian = objective.hessian(point)
            diagonal = xp.concatenate([hessian.rows + hessian.row_extra, hessian.diagonal])
            missing = point.row_target - point.rows, point.column_target - point.columns
            rhs = xp.concatenate(missing)
            scale = 1 if self.preconditioner == "none" else 1 / diagonal  # eq. 2.11
            multiply = partial(_both_potentials, xp, hessian.plan, diagonal)
            goal = rtol * rtol * xp.dot(rhs, rhs)
            step = conjugate_gradients(
                xp, multiply, partial(operator.mul, scale), rhs, goal, int(self.cg_max_iter)
            )
            context.log["n_newton"] += 1
            context.log["n_cg"] += step.n_iter
            point = objective.sweep(point.g + step.x[n:], point.f + step.x[:n], relaxation=0)
            yield point

    def _damped(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        xp, log, cg_max_iter = objective.xp, context.log, int(self.cg_max_iter)
        solver = context.memory.setdefault(
            "hessian", objective.linear_solver(self.preconditioner, in_float32=self.cg_tol is None)
        )
        radius, forcing, sweeps = tuning.FIRST_RADIUS, _LOOSEST_CG, 0
        while True:
            is_far = max(point.highest_step, -point.lowest_step) > tuning.LONG_STEP
            if is_far and sweeps < tuning.PLAIN_SWEEPS:
                point, sweeps = objective.sweep(point.g + point.step), sweeps + 1
                yield point
                continue
            target, error = point.column_target, context.error(point)
            residual = target - point.columns
            # The Hessian is a Laplacian, so by the maximum principle this damping keeps every
            # potential within the radius, without shortening the steps of all the others.
            damping = (abs(residual) + (tuning.EVEN * point.l1 + xp.eps) * target) / radius
            rtol = min(_LOOSEST_CG, max(forcing, point.l1, context.target / error / 2))
            rtol = self.cg_tol or rtol
            hessian = objective.hessian(point, damping)
            step = solver.solve(hessian, residual, rtol, cg_max_iter)
            log["n_newton"] += 1
            log["n_cg"] += step.n_iter
            direction = hessian.shortened(xp, step.x, radius)
            del hessian  # It holds the kernel, which the search may replace.
            point, length, moved, is_flat = _search(objective, point, direction, residual)
            if is_flat:  # Only the damping kept this step short.
                radius = max(radius, min(tuning.GROWTH * radius, objective.longest_step / 2))
            if length == 1:  # Past half the longest step it grows slowly: each costs a new kernel.
                grown = tuning.GROWTH * moved
                radius = max(radius, min(grown, max(objective.longest_step, grown) / 2))
            else:
                radius = max(moved, tuning.LEAST_RADIUS)
            sweeps = 0
            yield point
            forcing = (context.error(point) / error) ** 2  # Eisenstat and Walker's second choice


def _both_potentials(xp: Ops, plan: Plan, diagonal: Array, x: Array) -> Array:
    """The product with the matrix of eq. 2.4."""
    n = len(plan.u)
    s, t = plan.product(plan.v * x[n:], plan.u * x[:n], 0)
    return diagonal * x + xp.concatenate([plan.u * s, plan.v * t])


def _search(
    objective: Objective, point: Point, direction: Array, gradient: Array
) -> tuple[Point, float, float, bool]:
    """Backtrack until the dual objective does not fall, nor the error rise if rounding hides it.

    Returns the point, the share of the direction that was taken, the furthest move in nats, and
    whether the objective rose along a straight line.
    """
    xp = objective.xp
    slope, longest = xp.floats(xp.dot(gradient, direction), abs(direction).max())
    if slope > 0 or (longest > 0 and not objective.concave):
        length, noise = 1.0, objective.gain(point, point)
        for _ in range(objective.backtracks):
            trial = objective.moved(point, length * direction)
            is_hidden = length * slope < noise
            is_worse = is_hidden and trial.l2 > _NOISY * point.l2
            if objective.gain(point, trial) >= 0 and not is_worse:
                is_flat = not is_hidden and abs(trial.dual - point.dual - slope) < _FLAT * slope
                return trial, length, length * longest, is_flat
            length /= 3
    return objective.sweep(point.g + point.step), 0.0, 0.0, False
