"""Unregularised transport, certified: anneal until a feasible plan meets a dual bound."""

import math
from typing import NamedTuple

import numpy as np

from .backend import Array
from .driver import Outcome, Run, Stop
from .kernels.interface import Cost
from .rounding import Patch, round_outcome
from .solvers import annealing

_ERROR_SHARE = 0.02  # of the gap that the next stage's marginal error may cost
_LOOSEST = 0.02  # in l1, as in any early stage
_ROUNDINGS = 256  # of the costs' scale: a smaller cost cannot be told from zero
_COLDEST = 64  # roundings of the costs' scale: a smaller reg sees only their rounding errors


class Certificate(NamedTuple):
    """A feasible plan of mass one, and potentials that bound the optimal cost from below."""

    outcome: Outcome
    patch: Patch | None
    f: Array
    g: Array
    lower_bound: float
    gap: float
    """The plan's cost less the bound, relative to the cost."""
    closed: bool


def solve_exact(run: Run, rtol: float) -> Certificate:
    """Anneal until the gap is ``rtol``, or as far as the method and the arithmetic go."""
    problem, method, xp = run.problem, run.method, run.xp
    cost, a, b = problem.cost, problem.a.working, problem.b.working
    scale = (
        annealing.spread(cost) or float(abs(np.nan_to_num(cost.sample(), posinf=0)).max()) or 1.0
    )
    resolution = _ROUNDINGS * xp.eps * scale
    path = annealing.Path(xp.log(b), "linear")
    guesses = annealing.Path(xp.log(b), method.extrapolation)
    lower, duals, l1 = -math.inf, (a, b), _LOOSEST
    for reg in annealing.endless_regs(method, annealing.first_reg(method, scale)):
        potentials = run.approach(cost, a, b, reg, guesses.guess(reg), l1)
        for each in (path, guesses):
            each.add(reg, potentials.whole_g)
        # The potentials are affine in 1 / reg but for terms that vanish exponentially, so their
        # slope is a far better dual solution than they are themselves.
        f, g = feasible_duals(cost, path.slope())
        if (bound := float(xp.dot(a, f) + xp.dot(b, g))) > lower:
            lower, duals = bound, (f, g)
        outcome = run.measure(reg, potentials)
        last = run.stop is not Stop.CONVERGED or reg < _COLDEST * xp.eps * scale
        upper = float(outcome.measurement.linear)
        size = max(abs(upper), abs(lower))
        allowed = resolution if size <= resolution else rtol * min(abs(upper), abs(lower))
        if last or upper - lower <= allowed:
            outcome, patch = _feasible(run, outcome)
            upper = float(outcome.measurement.linear)
            closed = upper - lower <= allowed and outcome.error <= 4 * run.floor
            if closed or last:
                gap = max(upper - lower, 0.0) / abs(upper) if upper else 0.0
                return Certificate(outcome, patch, *duals, lower, gap, closed)
        del outcome
        l1 = min(l1, _ERROR_SHARE * max(upper - lower, allowed) / scale)
        if annealing.must_settle(reg / method.ratio, 0, scale):
            l1 = min(l1, max(problem.grain, _ERROR_SHARE * allowed / scale))
    raise AssertionError("the sequence of stages has no end")


def feasible_duals(cost: Cost, g: Array) -> tuple[Array, Array]:
    """The largest ``f`` with ``f + g <= M``, and then the largest such ``g``."""
    f = -cost.tops(1.0, g, 1)
    return f, -cost.tops(1.0, f, 0)


def _feasible(run: Run, outcome: Outcome) -> tuple[Outcome, Patch | None]:
    if not run.problem.forbids:
        return round_outcome(run.problem, outcome)
    # Rounding would use forbidden pairs, so iterate until there is nothing left to round.
    finished = run.finish(outcome.reg, outcome.potentials.whole_g, 4 * run.floor)
    assert finished
    return finished, None
