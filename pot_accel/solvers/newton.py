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
_PLAIN_SWEEPS = 4  # at most, before each step: some columns stay far off until the rest have moved
_DAMPING = 0.05  # times the l1 residual, at first: a cut-off cluster then moves by a few nats
_DAMPING_CHANGE = 4.0  # the factor by which a full step lowers the damping and a short one raises it
_LONGEST_STEP = 10.0  # nats, for any one column: beyond this a step leaves the stored kernel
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
        xp, b, log = kernel.xp, kernel.b, context.log
        solver = HessianSolver(xp, self.preconditioner, rough=self.cg_tol is None)
        damping, sweeps = _DAMPING, 0
        log.setdefault("n_newton", 0)
        log.setdefault("n_cg", 0)
        while True:
            residual, plain = b - point.columns, xp.log(b / point.columns)
            furthest, l1, square = xp.floats(abs(plain).max(), abs(residual).sum(), xp.dot(residual, residual))
            if furthest > _FAR and sweeps < _PLAIN_SWEEPS:
                point, sweeps = kernel.sweep(point.g + plain), sweeps + 1
                yield point
                continue
            forcing = self.cg_tol or min(_LOOSEST_CG, max(l1, context.reduction / 2))
            extra = max(damping * l1, xp.eps) * b
            step = solver.solve(
                kernel.plan(point), extra, residual, forcing * math.sqrt(square), int(self.cg_max_iter)
            )
            log["n_newton"] += 1
            log["n_cg"] += step.n_iter
            point, length = _search(kernel, point, step.x, residual)
            damping *= 1 / _DAMPING_CHANGE if length == 1 else _DAMPING_CHANGE
            sweeps = 0
            yield point


def _search(kernel: Kernel, point: Point, direction: Array, gradient: Array) -> tuple[Point, float]:
    """Backtrack until the dual objective rises enough. Return the point and the step's length."""
    xp = kernel.xp
    slope, longest = xp.floats(xp.dot(gradient, direction), abs(direction).max())
    if slope > 0:
        length = min(1.0, _LONGEST_STEP / longest)
        for _ in range(_BACKTRACKS):
            trial = kernel.sweep(point.g + length * direction)
            gain, noise = xp.floats(*kernel.gain(point, trial))
            if gain + noise >= _ARMIJO * length * slope:
                return trial, length
            length /= 3
    return kernel.sweep(kernel.sinkhorn(point)), 0.0
