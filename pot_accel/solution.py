"""From a checked problem to its solution in the caller's terms: plain arrays, with no gradients."""

import math
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from .backend import Array
from .coupling import Coupling
from .driver import Outcome, Run, Stop
from .entropic import solve_entropic
from .exact import feasible_duals, solve_exact
from .kernels.interface import ALL, LazyCost
from .monitor import Monitor
from .problem import Problem
from .rounding import Patch, round_outcome
from .settings import Settings
from .solvers.base import Method


class Outputs(NamedTuple):
    """What gradients can flow through."""

    plan: Array | None
    f: Array
    g: Array
    value: Array
    value_linear: Array


class Report(NamedTuple):
    """How a solve went."""

    converged: bool
    error: float
    n_iter: int
    n_sweeps: int
    lower_bound: float | None
    status: str
    log: dict[str, Any]


class Solution(NamedTuple):
    """Everything that a solve found."""

    outputs: Outputs
    report: Report
    coupling: Coupling | None
    """The plan, if the outputs do not hold it."""


def find_solution(
    problem: Problem, reg: float, name: str, method: Method, settings: Settings
) -> Solution:
    """Run the method, and warn if it fails."""
    monitor = Monitor(settings)
    run = Run(problem, method, settings, monitor)
    try:
        outcome, patch, outputs, lower_bound, shortfall = (_entropic if reg else _exact)(
            run, reg, settings
        )
    finally:
        monitor.close()
    status = "Converged"
    if shortfall:
        status = f"Sinkhorn did not converge: method {name!r} {shortfall}. {_advice(run, reg)}"
        if settings.warn:
            warn(status)
    n_iter, n_sweeps = len(run.errors), run.tally["n_sweeps"]
    log = {
        "method": name,
        "err": [*run.errors[:-1], outcome.error],
        "sweeps": [*run.sweeps[:-1], n_sweeps],
        "regs": run.regs,
        "n_builds": run.tally["n_builds"],
        **run.context.log,
    }
    report = Report(not shortfall, outcome.error, n_iter, n_sweeps, lower_bound, status, log)
    lazy = isinstance(problem.cost, LazyCost)
    return Solution(outputs, report, Coupling(problem, outcome, patch) if lazy else None)


class _Found(NamedTuple):
    outcome: Outcome
    patch: Patch | None
    outputs: Outputs
    lower_bound: float | None
    shortfall: str | None


def _entropic(run: Run, reg: float, settings: Settings) -> _Found:
    problem, patch = run.problem, None
    tol = max(settings.tol, run.floor)
    outcome = solve_entropic(run, reg, tol, settings.init)
    shortfall = None
    if not outcome.error <= tol:
        shortfall = f"reached a marginal error of {outcome.error:.2g}, not {tol:.2g}"

    a, b, mass, host = problem.a, problem.b, problem.mass, problem.cost.xp.to_numpy
    f, g, df, dg = (host(part).astype(np.float64, copy=False) for part in outcome.potentials)
    f, g, (rows, columns, *_) = f + df, g + dg, outcome.measurement
    # <P, M> + reg * KL(P | a x b), since log P = f + g - M / reg.
    value = (
        reg
        * mass
        * (
            (host(rows) * (f - np.log(a.unit))).sum()
            + (host(columns) * (g - np.log(b.unit))).sum()
            - math.log(mass)
        )
    )
    # The free constant is shared out so that <a, f> = <b, g>.
    shift = ((b.unit * g).sum() - (a.unit * f).sum()) / 2
    f, g = f + (math.log(mass) / 2 + shift), g + (math.log(mass) / 2 - shift)
    if settings.rounding:
        outcome, patch = round_outcome(problem, outcome)
    linear = mass * float(outcome.measurement.linear)
    outputs = Outputs(
        _plan(problem, outcome), a.expand(f, -np.inf), b.expand(g, -np.inf), value, linear
    )
    return _Found(outcome, patch, outputs, None, shortfall)


def _exact(run: Run, reg: float, settings: Settings) -> _Found:
    problem, xp = run.problem, run.xp
    proof = solve_exact(run, settings.rtol)
    f, g = proof.f, proof.g
    if problem.a.support is not ALL or problem.b.support is not ALL:
        f, g = feasible_duals(
            problem.whole_cost, xp.asarray(problem.b.expand(xp.to_numpy(g), -np.inf))
        )
    f, g = (np.nan_to_num(xp.to_numpy(potential), posinf=0) for potential in (f, g))
    cost = problem.mass * float(proof.outcome.measurement.linear)
    shortfall = None
    if not proof.closed:
        shortfall = (
            f"reached a relative gap of {proof.gap:.2g}, not {settings.rtol:.2g}, "
            f"with a marginal error of {proof.outcome.error:.2g}"
        )
    run.context.log["gap"] = proof.gap
    outputs = Outputs(_plan(problem, proof.outcome), f, g, cost, cost)
    return _Found(proof.outcome, proof.patch, outputs, problem.mass * proof.lower_bound, shortfall)


def _plan(problem: Problem, outcome: Outcome) -> Array | None:
    """The plan at the caller's mass, with the points of zero weight put back."""
    plan, a, b, xp = outcome.measurement.plan, problem.a, problem.b, problem.cost.xp
    if plan is None:
        return None
    if abs(problem.mass - 1) > problem.eps:
        plan *= problem.mass
    if a.support is ALL and b.support is ALL:
        return plan
    full = np.zeros((a.size, b.size), plan.dtype) if xp.on_host else xp.zeros((a.size, b.size))
    rows, columns = (xp.index(np.arange(side.size)[side.support]) for side in (a, b))
    full[rows[:, None], columns] = plan
    return full


def _advice(run: Run, reg: float) -> str:
    if run.stop is Stop.CALLBACK:
        return "The callback stopped it."
    if run.stop is Stop.BUDGET:
        advice = f"It used all its {len(run.errors)} iterations: raise `numItermax` (`max_iter`)."
    elif run.stop is Stop.DIVERGED:
        advice = "The iterates diverged: turn the method's `safeguard` on."
    else:
        looser = "`stopThr` (`tol`) or `reg`" if reg else "`rtol`"
        advice = f"The error stopped falling: try method='newton', float64, or a larger {looser}."
    if run.problem.forbids:
        advice += " A likely cause is that the forbidden pairs make the problem infeasible."
    return advice


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own code."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "pot_accel",
        "ot",
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)
