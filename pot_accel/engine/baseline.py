"""Plain Sinkhorn from POT's own start: what a solve that runs out of iterations must not trail.

A few iterations may all go to the early stages of annealing, and leave a worse plan than as many
plain sweeps at the final ``reg`` would.
"""

import numpy as np

from ..arrays.kind import to_host
from ..arrays.ops import Array
from ..kernels.storage import Potentials
from ..plans.solution import Solution
from .loop import Run

_ACCURACY = 1e-13  # of the kernel, so that these are the iterates of exact arithmetic


def no_worse_than_sinkhorn(run: Run, solution: Solution) -> Solution:
    """The solution, unless Sinkhorn is closer to the marginals, in l1 or l2, at the same count."""
    problem, xp = run.problem, run.xp
    a, b = problem.a.floored, problem.b.floored
    g = _first_half_steps(run) if problem.is_balanced else problem.at_infinite_reg(b)
    objective = problem.objective(problem.cost, a, b, problem.reg, g, _ACCURACY, run.counts)
    point = objective.start
    for _ in run.errors:
        point = objective.sweep(point.g + point.step)
    sums = solution.sums
    targets = problem.targets(problem.reg, solution.potentials, sums)
    pairs = zip((sums.rows, sums.columns), targets, strict=True)
    l1 = sum(abs(xp.to_numpy(found) - target).sum() for found, target in pairs)
    if not (l1 <= point.l1 and solution.error <= point.l2):
        run.context.log["plain_sinkhorn"] = True
        solution = run.measure(problem.reg, objective.potentials(point))
    return _with_columns_balanced(run, solution) if run.settings.rows_first else solution


def _with_columns_balanced(run: Run, solution: Solution) -> Solution:
    """An iteration that starts with the rows ends on exact columns."""
    f = solution.potentials.whole_f
    g, zeros = _balance(run, f, axis=0), run.xp.zeros
    return run.measure(run.problem.reg, Potentials(f, g, zeros(len(f)), zeros(len(g))))


def _first_half_steps(run: Run) -> Array:
    """The column potential after POT's balanced iteration has first moved it."""
    rows_first = run.settings.rows_first
    potential = _pots_start(run, int(rows_first))
    f = _balance(run, potential, axis=1) if rows_first else potential
    return _balance(run, f, axis=0)


def _pots_start(run: Run, side: int) -> Array:
    """The potential of the rows (side 0) or the columns: zero, or the warm start's."""
    marginal = (run.problem.a, run.problem.b)[side]
    if run.warm_start is not None:
        given = to_host("the warm start", run.warm_start[side])[marginal.support]
        if np.isfinite(given).all() and np.ptp(given) * run.xp.eps < 1:
            return run.xp.asarray(given - given.max())
    return run.xp.zeros(len(marginal.weights))


def _balance(run: Run, potential: Array, axis: int) -> Array:
    """The other potential, for which the plan's sums along ``axis`` are the weights."""
    problem = run.problem
    weights = (problem.a if axis else problem.b).floored
    return run.xp.log(weights) - problem.cost.log_sums(1 / problem.reg, potential, axis)
