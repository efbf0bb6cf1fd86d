"""How a solve went: its status, its log and its warning."""

import warnings
from typing import Any

from ..guards.errors import ConvergenceWarning, warn
from ..plans.solution import Solution
from .loop import Run, Stop
from .settings import Settings

_POTS_WARNING = (
    "Sinkhorn did not converge. You might want to increase the number of iterations `numItermax` "
    "or the regularization parameter `reg`."
)


def report(run: Run, solution: Solution, name: str) -> dict[str, Any]:
    """The fields of a result that are not arrays. Warns if the solve did not converge."""
    status, n_sweeps, problem = "Converged", run.counts["n_sweeps"], run.problem
    if solution.shortfall:
        causes = bool(problem.reg), problem.may_be_infeasible
        status = fail(name, solution.shortfall, run.stop, run.settings, *causes)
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


def fail(
    name: str,
    shortfall: str,
    stop: Stop,
    settings: Settings,
    regularised: bool = True,
    forbids: bool = False,
) -> str:
    """Warn that a solve did not converge, and return its status, which has the figures too."""
    start = f"Sinkhorn did not converge: method {name!r}"
    advice = _advice(stop, regularised, forbids)
    missed = "marginal error" if regularised else "relative gap"
    warn_unless_silenced(f"{start} reached a {missed} above its tolerance. {advice}", settings)
    return f"{start} {shortfall}. {advice}"


def warn_unless_silenced(message: str, settings: Settings) -> None:
    """Give a warning of non-convergence, unless the caller has asked for none."""
    if settings.warn and not _is_silenced(settings.warning_source):
        warn(message, ConvergenceWarning)


def _is_silenced(module: str | None) -> bool:
    """Whether the program's filters would ignore the warning that this module of POT gives."""

    def matches(pattern: Any, text: str) -> bool:
        return pattern is None or (
            pattern == text if isinstance(pattern, str) else pattern.match(text)
        )

    # Where warnings are aware of contexts, as in free-threaded Python, a block has its own list.
    filters = getattr(warnings, "_get_filters", lambda: warnings.filters)()
    for action, message, category, source, _ in filters if module else ():
        if (
            issubclass(UserWarning, category)
            and matches(message, _POTS_WARNING)
            and matches(source, str(module))
        ):
            return action == "ignore" and bool(message or source)
    return False


def _advice(stop: Stop, regularised: bool, forbids: bool) -> str:
    if stop is Stop.CALLBACK:
        return "The callback stopped it."
    if stop is Stop.BUDGET:
        advice = "It used all its iterations: raise `numItermax` (`max_iter`)."
    elif stop is Stop.VERTEX:
        advice = "The simplex could not prove its plan optimal, and that may even lack mass."
    elif stop is Stop.DIVERGED:
        advice = "The iterates diverged: turn the method's `safeguard` on."
    else:
        looser = "`stopThr` (`tol`) or `reg`" if regularised else "`rtol`"
        advice = f"The error stopped falling: try method='newton', float64, or a larger {looser}."
    if forbids:
        advice += " A likely cause is that the forbidden pairs make the problem infeasible."
    return advice
