"""The stages of a regularised solve: a warm start, or annealing, and then the last stage."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from ..arrays.blocks import ALL, spread_out
from ..arrays.kind import to_host
from ..arrays.ops import Array
from ..costs.coarse import Coarse
from ..costs.cost import Cost
from ..guards.errors import InputError
from ..plans.solution import Solution
from . import annealing
from .baseline import no_worse_than_sinkhorn
from .loop import Run
from .problem import Problem
from .stopping import Stop

_COARSE_ERROR = 1e-3  # the l1 error to which a coarse problem is solved; its sweeps are cheap
_SHORTLIST_ERROR, _SHORTLIST_WORK = 1e-2, 400  # in l1, and the sweeps within which it must be met
_SHORTLIST_WARMTH = 4.0
_SHORTLIST_WIDTH = 4.0  # A rough potential makes rows look several times narrower than they are.
_PROBED_ROWS = 32
_HARMLESS = 1e-10  # a rounding error in the plan's exponents that is too small to matter
# Potentials this many times the costs that the plan uses are larger than they need be.
_INFLATED = 100.0
_RESTART_FACTOR = 1e4  # after a stall, annealing starts again from at most this much higher
_WORTH_RESTARTING = 4.0  # and only if some costs are this many times the scale that stalled
_WILDEST_HINT = 1e4  # a warm start this many times the spread of the costs is ignored


def solve_regularised(run: Run) -> Solution:
    """Solve to the run's tolerance, or say by how much that is missed."""
    solution = _best_start(run, run.problem.reg, run.tol)
    tol = run.tol  # The floor may have risen, if the marginals are sharper than the weights.
    is_cut_off = run.stop is Stop.BUDGET and solution.error > tol
    if is_cut_off and run.method.anneal and run.settings.max_iter:
        solution = no_worse_than_sinkhorn(run, solution)
    return _judged(solution, tol)


def solve_from(run: Run, g: Array) -> Solution:
    """The same by the last stage alone, from a column potential that is nearly right."""
    return _judged(_finish(run, run.problem.reg, g, run.tol), run.tol)


def _judged(solution: Solution, tol: float) -> Solution:
    if solution.error <= tol:
        return solution
    return solution._replace(shortfall=shortfall(solution.error, tol))


def shortfall(error: float, tol: float) -> str:
    """How a status tells of a missed tolerance."""
    return f"reached a marginal error of {error:.2g}, not {tol:.2g}"


def _best_start(run: Run, reg: float, tol: float) -> Solution:
    """Solve from the warm start if that helps, and else by annealing."""
    if (hint := _warm_start(run, reg)) is not None:
        solution = run.finish(reg, hint, tol, on_trial=run.method.anneal)
        if solution and (run.interrupted or not run.method.anneal):
            return solution
        if solution and solution.error <= tol and not _potentials_hide_costs(run, solution):
            return solution
        del solution
    if not run.method.anneal:
        return _finish(run, reg, None, tol)
    solution = _anneal(run, reg, tol)
    if _potentials_hide_costs(run, solution):
        scale = abs(float(solution.sums.linear))
        del solution
        solution = _finish(run, reg, cold_start(run, reg, tol, scale), tol)
    return solution


def _anneal(run: Run, reg: float, tol: float) -> Solution:
    """Anneal from the scale of a sample of the costs and, if that stalls, from larger ones.

    The sample misses outliers and leaves out huge costs. If the plan has to pay those, potentials
    must move by their size, which is quick only at a ``reg`` of that size.
    """
    scale, run.may_restart = annealing.spread(run.problem.cost), True
    widest = 0.0
    while True:
        g = cold_start(run, reg, tol, scale)
        if not run.stalled:
            solution = _finish(run, reg, g, tol)
            if not run.stalled or solution.error <= max(tol, run.noise):
                return solution
            g = solution.potentials.whole_g
            del solution
        widest = widest or max(run.problem.cost.widest_row(), run.problem.forced_cost)
        is_prescribed = run.method.schedule is not None or run.method.first_reg
        if widest < _WORTH_RESTARTING * max(scale, reg) or is_prescribed:
            run.may_restart = False
            return _finish(run, reg, g, tol)
        scale, run.stop = min(_RESTART_FACTOR * max(scale, reg), widest), Stop.CONVERGED


def _finish(run: Run, reg: float, g: Array | None, tol: float) -> Solution:
    solution = run.finish(reg, g, tol)
    assert solution
    return solution


def _potentials_hide_costs(run: Run, solution: Solution) -> bool:
    """Whether the potentials are so much larger than the costs in use that rounding hides those.

    Annealing from the scale of huge costs that the plan avoids can leave them so. The marginals
    would not show it.
    """
    size = float(run.xp.dot(run.problem.b.floored, abs(solution.potentials.g)))
    if size * run.xp.eps <= _HARMLESS or size <= _INFLATED:
        return False
    paid = abs(float(solution.sums.linear)) + run.problem.forced_cost
    return size > _INFLATED * (1 + paid / solution.reg)


def cold_start(run: Run, reg: float, tol: float, scale: float) -> Array:
    """The column potential from which the last stage sets out."""
    cost, a, b = run.problem.cost, run.problem.a.floored, run.problem.b.floored
    if (listed := start_on_a_shortlist(run, reg, scale)) is not None:
        return listed.g
    if not (merged := cost.merge(a, b)):
        return _guess(run, cost, a, b, reg, tol, scale)
    g = _guess(run, merged.cost, merged.a, merged.b, reg, tol, scale)
    for _ in range(2):  # The second kernel, built at the solution, has what the first truncated.
        g = run.approach(merged.cost, merged.a, merged.b, reg, g, tol / 2, "l2").whole_g
    origin = run.problem.at_infinite_reg
    return (g - origin(merged.b))[merged.columns] + origin(b)


class Shortlisted(NamedTuple):
    """Some pairs as a cost, and the column potential on them at some ``reg``."""

    cost: Cost
    reg: float
    g: Array


def start_on_a_shortlist(
    run: Run, reg: float, scale: float, is_exact: bool = False
) -> Shortlisted | None:
    """Anneal down to ``reg`` among the pairs that a coarse solution favours, after a single pass.

    A wider kernel than they can hold gets None. For the simplex, which adds the pairs that it
    lacks, an earlier stage will do.
    """
    problem, method = run.problem, run.method
    a, b, first = problem.a.floored, problem.b.floored, annealing.first_reg(method, scale, 1)
    if not (problem.cost.has_dear_passes and (coarse := problem.cost.coarsen(a, b, reg))):
        return None
    first = max(min(first, coarse.resolution), reg)
    if not (is_exact or (first >= 2 * reg and method.schedule is None)):
        return None
    warm = _SHORTLIST_WARMTH * first  # A column's potential then rests on many of the sampled rows.
    g = _from_coarse(run, coarse, warm, _COARSE_ERROR, scale)
    origin = problem.at_infinite_reg(b)
    if not is_exact:
        guess = origin + warm / reg * (g - origin)
        if not width(problem, problem.cost, reg, guess) <= _SHORTLIST_WIDTH:
            return None
    if run.interrupted or (listed := problem.cost.shortlist(warm, g)) is None:
        return None
    g = origin + _SHORTLIST_WARMTH * (g - origin)
    path = annealing.Path(origin, method.extrapolation)
    most_work = run.most_work
    run.most_work = min(most_work, run.work + _SHORTLIST_WORK)
    found = Shortlisted(listed, first, g)
    for stage_reg in [*annealing.early_regs(method, first, reg), reg]:
        start = found.g if stage_reg >= found.reg else path.guess(stage_reg)
        g = run.approach(listed, a, b, stage_reg, start, _SHORTLIST_ERROR).whole_g
        if run.stop is not Stop.CONVERGED:  # The pairs may not be able to carry the mass.
            break
        path.add(stage_reg, g)
        found = Shortlisted(listed, stage_reg, g)
    has_failed, run.most_work = run.stop is not Stop.CONVERGED, most_work
    if has_failed:
        run.stop = Stop.CONVERGED
        run.heed_callback()
    return None if has_failed and not is_exact else found


def width(problem: Problem, cost: Cost, reg: float, g: np.ndarray) -> float:
    """The perplexity of a typical row of the plan, over the least that its weight allows."""
    rows = spread_out(cost.shape[0], _PROBED_ROWS)
    shares = scipy.special.softmax(g - cost.block(rows, ALL) / reg, 1)
    a = problem.a.weights[rows]
    needed = np.maximum(a / (shares @ problem.b.weights), 1)
    return math.exp(a @ (scipy.special.entr(shares).sum(1) - np.log(needed)) / a.sum())


def _guess(run: Run, cost: Cost, a: Array, b: Array, reg: float, tol: float, scale: float) -> Array:
    """A column potential near the solution at ``reg``, by annealing costs of the given scale."""
    xp, method = run.xp, run.method
    path = annealing.Path(run.problem.at_infinite_reg(b), method.extrapolation)
    first = annealing.first_reg(method, scale, xp.stride)
    if first > reg and (coarse := cost.coarsen(a, b, reg)) and coarse.resolution < first:
        first = max(reg, coarse.resolution)
        l1 = min(_COARSE_ERROR, annealing.early_error(method, reg, scale, run.problem.entropy))
        path.add(first, _from_coarse(run, coarse, first, l1, scale))
        first /= method.ratio  # That stage is done.
    for stage_reg in annealing.early_regs(method, first, reg):
        if run.interrupted:
            break
        l1 = annealing.early_error(method, stage_reg, scale, run.problem.entropy)
        to_lightest = run.problem.lightest < l1 and annealing.needs_lightest(stage_reg, reg, scale)
        l1 = min(l1, max(run.problem.lightest, tol)) if to_lightest else l1
        l1 = max(l1, run.problem.least_early_error)
        g = run.approach(cost, a, b, stage_reg, path.guess(stage_reg), l1).whole_g
        if run.stop is Stop.DIVERGED:
            break
        path.add(stage_reg, g)
        if run.stalled and not to_lightest:  # A smaller reg is no easier.
            break
    return path.guess(reg)


def _from_coarse(run: Run, coarse: Coarse, reg: float, l1: float, scale: float) -> Array:
    """The potential of the columns that the solution between their clusters gives."""
    problem = coarse.problem
    f = run.approach(*problem, reg, _guess(run, *problem, reg, l1, scale), l1).whole_f
    if not run.interrupted and (finer := coarse.refined(f, reg)):
        g = coarse.interpolate(f, reg, finer.columns.centres, finer.columns.masses)
        coarse, f = finer, run.approach(*finer.problem, reg, g, l1).whole_f
    return coarse.interpolate(f, reg, *coarse.Y)


def _warm_start(run: Run, reg: float) -> Array | None:
    """The column potential of a warm start, unless it is of no use at all."""
    if run.warm_start is None:
        return None
    problem, (f, g) = run.problem, (to_host("the warm start", x) for x in run.warm_start)
    if (f.shape, g.shape) != (shapes := ((problem.a.size,), (problem.b.size,))):
        raise InputError(f"The warm start must have shapes {shapes}, got {(f.shape, g.shape)}.")
    g = g[problem.b.support].astype(np.float64)
    known = np.isfinite(g)
    if problem.b.floor_offset is not None:
        g -= problem.b.floor_offset
    if not known.any():
        return None
    low, high = g[known].min(), g[known].max()
    wildness = (high - low) / _WILDEST_HINT
    if wildness > 1 and wildness > annealing.spread(problem.cost) / reg:
        return None
    return run.xp.asarray(np.where(known, g, low) - high)
