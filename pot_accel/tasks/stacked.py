"""The way into `problems.stack`, for a batch on a device."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..arrays.device import DeviceOps
from ..arrays.kind import ArrayKind, to_host
from ..costs.device import DeviceStack
from ..engine.loop import Run
from ..engine.method import Method
from ..engine.monitor import Monitor
from ..engine.report import Report
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..inputs.costs import device_matrix, is_matrix
from ..inputs.weights import mass_slack, masses_agree
from ..problems.stack import Stack
from ..result import Result
from .batch import for_all
from .inputs import Inputs, plain_weights
from .results import build_result

_MOST_SHARED = 2**27  # entries of the kernels of problems that share a cost, and so have none each


def solve(
    inputs: Inputs,
    reg: float,
    count: int,
    method: Method,
    name: str,
    settings: Settings,
    xp: DeviceOps,
    kind: ArrayKind,
) -> Result | None:
    """The batch's result, or None if its problems are better solved, or refused, one by one."""
    if settings.is_watched or settings.rounding:
        return None
    if (problem := _stack(inputs, reg, count, settings, xp, kind)) is None:
        return None
    joint = dataclasses.replace(settings, tol=problem.joint_tolerance, warn=False)
    with Monitor(joint).watching() as monitor:
        run = Run(problem, method, joint, monitor, _warm_start(inputs, count, problem.cost.shape))
        solution = problem.solve(run)
    errors = problem.errors(solution)
    converged = errors <= problem.tolerances
    if not (converged.all() or run.interrupted):
        return None
    k = errors.argmax() if converged.all() else converged.argmin()
    missed = None if converged[k] else shortfall(errors[k], problem.tolerances[k])
    report = Report.of_run(run, solution._replace(error=float(errors[k]), shortfall=missed), name)
    plan = problem.plan(solution)
    linear = xp.sum(problem.cost.row_costs(plan), 1)
    report = for_all(report, converged, np.array(report.n_iter), name, settings)
    arrays = plan, *solution.duals, solution.value, linear
    return build_result(kind, arrays, float(problem.masses[k]), report)


def _stack(
    inputs: Inputs, reg: float, count: int, settings: Settings, xp: DeviceOps, kind: ArrayKind
) -> Stack | None:
    shape = tuple(getattr(inputs.M, "shape", ()))
    if not (is_matrix(inputs.M) and len(shape) in (2, 3) and math.prod(shape)):
        return None
    *batch, n, m = shape
    weights = plain_weights(inputs, (n, m), count)
    if weights is None or not (batch or count * n * m <= _MOST_SHARED):
        return None
    a, b = np.broadcast_to(weights[0], (count, n)), np.broadcast_to(weights[1], (count, m))
    masses = a.sum(1)
    equal = masses_agree(masses, b.sum(1), mass_slack(inputs.a, inputs.b))
    if not (equal.all() and a.min() >= 0 and b.min() >= 0):
        return None
    M = device_matrix(inputs.M, kind, xp)
    cost = DeviceStack(M if batch else M + xp.zeros((count, 1, 1)), xp)
    tol = settings.tol / np.maximum(masses if settings.absolute_tol else 1, 1)
    return Stack(cost, a, b, reg, kind.dtype, tol)


def _warm_start(inputs: Inputs, count: int, shape: tuple[int, int]) -> Any:
    """The warm starts end to end. One that all problems share is repeated."""
    if inputs.log_v is None:
        return None
    starts = (to_host("the warm start", x).ravel() for x in (inputs.log_u, inputs.log_v))
    return tuple(
        np.tile(x, count) if count * len(x) == size else x
        for x, size in zip(starts, shape, strict=True)
    )
