"""Brauer, Clason, Lorenz and Wirth, "A Sinkhorn-Newton method for entropic optimal transport"."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from .. import checks
from ..backend import Array
from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .hessian import PRECONDITIONERS, HessianSolver

_FAR = 1.5  # nats: a column further than this from its weight is beyond the linear model
_PLAIN_SWEEPS = 2  # at most, before each step: some columns stay far off until the rest have moved
_FIRST_RADIUS = 10.0  # nats: about what a guess from annealing is off by
_LEAST_RADIUS = 1.0  # nats: within this the linear model always holds
_GROWTH = 3.0  # the radius after a full step, in lengths of that step
_EVEN = 0.1  # of the damping, spread over all columns: one that is right by chance needs some too
_LOOSEST_CG = 0.1  # the residual that CG leaves while the step is too nonlinear to deserve better
_ARMIJO = 1e-2  # of the predicted gain that a step must achieve
_BACKTRACKS = 8  # before a plain sweep is taken instead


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
    """

    cg_tol: float | None = None
    cg_max_iter: int = 500
    preconditioner: str = "auto"

    budget: ClassVar[int] = 5_000
    patience: ClassVar[int] = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cg_tol is not None:
            checks.number("cg_tol", self.cg_tol, 0, 1)
        checks.count("cg_max_iter", self.cg_max_iter)
        checks.choice("preconditioner", self.preconditioner, PRECONDITIONERS)

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        xp, b, log, cg_max_iter = kernel.xp, kernel.b, context.log, int(self.cg_max_iter)
        solver = context.memory.setdefault(
            "hessian", HessianSolver(xp, self.preconditioner, rough=self.cg_tol is None)
        )
        radius, moved, forcing, sweeps = _FIRST_RADIUS, math.inf, _LOOSEST_CG, 0
        log.setdefault("n_newton", 0)
        log.setdefault("n_cg", 0)
        while True:
            if max(point.highest_step, -point.lowest_step) > _FAR and sweeps < _PLAIN_SWEEPS:
                point, sweeps = kernel.sweep(point.g + point.step), sweeps + 1
                yield point
                continue
            residual, error = b - point.columns, context.error(point)
            # The Hessian is a Laplacian, so by the maximum principle this damping keeps every
            # potential within the radius, and a light cluster cannot hold back the rest.
            extra = (abs(residual) + (_EVEN * point.l1 + xp.eps) * b) / radius
            rtol = min(_LOOSEST_CG, max(forcing, point.l1, context.target / error / 2))
            rtol = self.cg_tol or rtol
            step = solver.solve(kernel.plan(point), extra, residual, rtol, cg_max_iter, moved)
            log["n_newton"] += 1
            log["n_cg"] += step.n_iter
            direction = xp.clip(step.x, -radius, radius)
            point, length, moved = _search(kernel, point, direction, residual)
            radius = max(radius, _GROWTH * moved) if length == 1 else max(moved, _LEAST_RADIUS)
            sweeps = 0
            yield point
            forcing = (context.error(point) / error) ** 2  # Eisenstat and Walker's second choice


def _search(
    kernel: Kernel, point: Point, direction: Array, gradient: Array
) -> tuple[Point, float, float]:
    """Backtrack until the dual objective rises enough.

    Returns the point, the share of the direction that was taken, and the furthest move in nats.
    """
    xp = kernel.xp
    slope, longest = xp.floats(xp.dot(gradient, direction), abs(direction).max())
    if slope > 0:
        length = 1.0
        for _ in range(_BACKTRACKS):
            trial = kernel.sweep(point.g + length * direction)
            if kernel.gain(point, trial) >= _ARMIJO * length * slope:
                return trial, length, length * longest
            length /= 3
    return kernel.sweep(point.g + point.step), 0.0, 0.0
