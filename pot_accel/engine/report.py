"""How a solve went: its status, its log and its warning."""

from typing import Any

from ..guards.errors import warn
from ..plans.solution import Solution
from .loop import Run, Stop


def report(run: Run, solution: Solution, name: str) -> dict[str, Any]:
    """The fields of a result that are not arrays. Warns if the solve did not converge."""
    status, n_sweeps = "Converged", run.counts["n_sweeps"]
    if solution.shortfall:
        status = f"Sinkhorn did not converge: method {name!r} {solution.shortfall}. {_advice(run)}"
        if run.settings.warn:
            warn(status)
    log = {
        "method": name,
        "err": [*run.errors[:-1], solution.error],
        "sweeps": [*run.sweeps[:-1], n_sweeps],
        "regs": run.regs,
        "n_builds": run.counts["n_builds"],
        **run.context.log,
    }
    return {
        "converged": not solution.shortfall,
        "error": solution.error,
        "n_iter": len(run.errors),
        "n_sweeps": n_sweeps,
        "lower_bound": solution.lower_bound,
        "status": status,
        "log": log,
    }


def _advice(run: Run) -> str:
    if run.stop is Stop.CALLBACK:
        return "The callback stopped it."
    if run.stop is Stop.BUDGET:
        advice = f"It used all its {len(run.errors)} iterations: raise `numItermax` (`max_iter`)."
    elif run.stop is Stop.DIVERGED:
        advice = "The iterates diverged: turn the method's `safeguard` on."
    else:
        looser = "`stopThr` (`tol`) or `reg`" if run.problem.reg else "`rtol`"
        advice = f"The error stopped falling: try method='newton', float64, or a larger {looser}."
    if run.problem.forbids:
        advice += " A likely cause is that the forbidden pairs make the problem infeasible."
    return advice
