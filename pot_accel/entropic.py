"""The stages of a regularised solve: a warm start, or annealing, and then the last stage."""

from typing import Any

import numpy as np

from .backend import Array
from .driver import Outcome, Run, Stop
from .home import to_host
from .kernels.interface import Cost
from .kernels.kernel import Kernel
from .solvers import annealing

_COARSE_ERROR = 1e-3  # in l1: smooth errors are cheap to remove on a coarse problem, and dear after
_HARMLESS = 1e-10  # of rounding in the exponents, which is the relative error of the plan's entries
_INFLATED = 100.0  # times the costs in use: true potentials are of their order
_WILDEST_HINT = 1e4  # times the scale of true potentials: more would drown the costs in rounding


def solve_entropic(run: Run, reg: float, tol: float, init: Any) -> Outcome:
    """Solve to an l2 error of ``tol``, from ``init`` if that helps."""
    if (hint := _hint(run, reg, init)) is not None:
        outcome = run.finish(reg, hint, tol, on_trial=run.method.anneal)
        if outcome and (run.interrupted or not run.method.anneal):
            return outcome
        if outcome and outcome.error <= tol and not _is_drowned(run, outcome):
            return outcome
        del outcome
    scale = annealing.spread(run.problem.cost) if run.method.anneal else 0.0
    outcome = run.finish(reg, _cold_start(run, reg, tol, scale), tol)
    assert outcome
    if run.method.anneal and _is_drowned(run, outcome):
        scale = abs(float(outcome.measurement.linear))
        del outcome
        outcome = run.finish(reg, _cold_start(run, reg, tol, scale), tol)
        assert outcome
    return outcome


def _is_drowned(run: Run, outcome: Outcome) -> bool:
    """Whether the potentials are so much larger than the costs in use that rounding hides those.

    Annealing from the scale of huge costs that the plan avoids can leave them so. The marginals
    would not show it.
    """
    size = float(run.xp.dot(run.problem.b.working, abs(outcome.potentials.g)))
    used = 1 + abs(float(outcome.measurement.linear)) / outcome.reg
    return size * run.xp.eps > _HARMLESS and size > _INFLATED * used


def _cold_start(run: Run, reg: float, tol: float, scale: float) -> Array:
    """The column potential from which the last stage sets out."""
    cost, a, b = run.problem.cost, run.problem.a.working, run.problem.b.working
    if not (run.method.anneal and (merged := cost.merge(a, b))):
        return _guess(run, cost, a, b, reg, tol, scale)
    g = _guess(run, merged.cost, merged.a, merged.b, reg, tol, scale)
    for _ in range(2):  # The second mends what the first storage lost by drifting.
        g = run.approach(merged.cost, merged.a, merged.b, reg, g, tol / 2, "l2").whole_g
    return (g - np.log(merged.b))[merged.columns] + np.log(b)


def _guess(run: Run, cost: Cost, a: Array, b: Array, reg: float, tol: float, scale: float) -> Array:
    """A column potential near the solution at ``reg``, by annealing costs of the given scale."""
    xp, method = run.xp, run.method
    path = annealing.Path(xp.log(b), method.extrapolation)
    if not method.anneal:
        return path.guess(reg)
    first = annealing.first_reg(method, scale)
    if first > reg and (coarse := cost.coarsen(a, b)) and coarse.resolution < first:
        first = max(reg, coarse.resolution)
        g = _guess(run, coarse.cost, coarse.a, coarse.b, first, _COARSE_ERROR, scale)
        f = run.approach(coarse.cost, coarse.a, coarse.b, first, g, _COARSE_ERROR).whole_f
        bridge = Kernel(coarse.bridge, b, coarse.a, first, f, _COARSE_ERROR)
        path.add(first, bridge.potentials(bridge.start).whole_f)
    for stage_reg in annealing.early_regs(method, first, reg):
        if run.interrupted:
            break
        l1 = annealing.early_error(method, stage_reg, scale, run.problem.entropy)
        thorough = run.problem.grain < l1 and annealing.must_settle(stage_reg, reg, scale)
        l1 = min(l1, max(run.problem.grain, tol)) if thorough else l1
        g = run.approach(cost, a, b, stage_reg, path.guess(stage_reg), l1).whole_g
        if run.stop is Stop.DIVERGED:
            break
        path.add(stage_reg, g)
        if run.stop is Stop.STALLED and not thorough:  # A smaller reg is no easier.
            break
    return path.guess(reg)


def _hint(run: Run, reg: float, init: Any) -> Array | None:
    """The column potential of a warm start, unless it is of no use at all."""
    if init is None:
        return None
    problem, pair = run.problem, getattr(init, "potentials", init)
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError("A warm start must be a result, or a pair of potentials (log_u, log_v).")
    f, g = (to_host("the warm start", potential) for potential in pair)
    if (f.shape, g.shape) != (shapes := ((problem.a.size,), (problem.b.size,))):
        raise ValueError(f"The warm start must have shapes {shapes}, got {(f.shape, g.shape)}.")
    g = g[problem.b.support].astype(np.float64)
    known = np.isfinite(g)
    if problem.b.lift is not None:
        g -= problem.b.lift
    if not known.any():
        return None
    low, high = g[known].min(), g[known].max()
    if (
        high - low > _WILDEST_HINT
        and high - low > _WILDEST_HINT * annealing.spread(problem.cost) / reg
    ):
        return None
    return run.xp.asarray(np.where(known, g, low) - high)
