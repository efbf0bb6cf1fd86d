"""How a solve went: its status, its log and its warning."""

import warnings
from typing import Any

from ..guards.errors import ConvergenceWarning, warn
from ..plans.solution import Solution
from .loop import Run, Stop

_POTS_WARNING = (
    "Sinkhorn did not converge. You might want to increase the number of iterations `numItermax` "
    "or the regularization parameter `reg`."
)


def report(run: Run, solution: Solution, name: str) -> dict[str, Any]:
    """The fields of a result that are not arrays. Warns if the solve did not converge."""
    status, n_sweeps = "Converged", run.counts["n_sweeps"]
    if solution.shortfall:
        start, advice = f"Sinkhorn did not converge: method {name!r}", _advice(run)
        status = f"{start} {solution.shortfall}. {advice}"
        if run.settings.warn and not _is_silenced(run.settings.warning_source):
            missed = "marginal error" if run.problem.reg else "relative gap"
            warn(f"{start} reached a {missed} above its tolerance. {advice}", ConvergenceWarning)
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


def _is_silenced(module: str | None) -> bool:
    """Whether the program's filters would ignore the warning that this module of POT gives."""

    def matches(pattern: Any, text: str) -> bool:
        return pattern is None or (
            pattern == text if isinstance(pattern, str) else pattern.match(text)
        )

    for action, message, category, source, _ in warnings.filters if module else ():
        if (
            issubclass(UserWarning, category)
            and matches(message, _POTS_WARNING)
            and matches(source, str(module))
        ):
            return action == "ignore" and bool(message or source)
    return False


def _advice(run: Run) -> str:
    if run.stop is Stop.CALLBACK:
        return "The callback stopped it."
    if run.stop is Stop.BUDGET:
        advice = "It used all its iterations: raise `numItermax` (`max_iter`)."
    elif run.stop is Stop.DIVERGED:
        advice = "The iterates diverged: turn the method's `safeguard` on."
    else:
        looser = "`stopThr` (`tol`) or `reg`" if run.problem.reg else "`rtol`"
        advice = f"The error stopped falling: try method='newton', float64, or a larger {looser}."
    if run.problem.forbids:
        advice += " A likely cause is that the forbidden pairs make the problem infeasible."
    return advice
