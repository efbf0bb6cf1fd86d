"""How a solve went: its status, its log and its warning."""

import warnings
from typing import Any, NamedTuple

from ..guards.errors import LEDGER, ConvergenceWarning, warn
from ..plans.solution import Solution
from .loop import Run
from .settings import Settings
from .stopping import Stop

_POTS_WARNING = (
    "Sinkhorn did not converge. You might want to increase the number of iterations `numItermax` "
    "or the regularization parameter `reg`."
)


History = tuple[list[float], list[int], list[float]]
"""The error, the sweeps and the seconds after each iteration."""


class Report(NamedTuple):
    """The fields of a result that are not arrays."""

    converged: bool
    error: float
    n_iter: int
    n_sweeps: int
    lower_bound: float | None
    status: str
    log: dict[str, Any]

    @classmethod
    def of(
        cls,
        error: float,
        n_sweeps: int,
        seconds: float,
        history: History,
        entries: dict[str, Any],
        failure: str | None = None,
        lower_bound: float | None = None,
    ) -> "Report":
        """The log gets the ``entries``. The figures of the final check end its history."""
        errors, sweeps, times = history
        log: dict[str, Any] = {"err": [*errors[:-1], error], "sweeps": [*sweeps[:-1], n_sweeps]}
        log |= {"seconds": [*times[:-1], seconds], **entries}
        if errors and (failure or "plain_sinkhorn" in entries):  # That may not be the method's.
            log["last_iteration"] = {"err": errors[-1], "sweeps": sweeps[-1], "seconds": times[-1]}
        status = failure or "Converged"
        return cls(not failure, error, len(errors), n_sweeps, lower_bound, status, log)

    @classmethod
    def of_run(cls, run: Run, solution: Solution, name: str) -> "Report":
        """It warns if the solve did not converge."""
        causes, missed = (bool(run.problem.reg), run.problem.may_be_infeasible), solution.shortfall
        failure = missed and fail(name, missed, run.stop, run.settings, *causes)
        error, n_sweeps, bound = solution.error, run.counts["n_sweeps"], solution.lower_bound
        log = {"method": name, "regs": run.regs, "n_builds": run.counts["n_builds"]}
        log |= run.context.log
        history = run.errors, run.sweeps, run.seconds
        return cls.of(error, n_sweeps, run.elapsed(), history, log, failure, bound)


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
    if LEDGER and (settings.warn or settings.is_unasked):  # Inner solves may stop short.
        LEDGER.tell_of_failure()
    if settings.warn and not _is_silenced(settings.warning_source):
        warn(message, ConvergenceWarning)


def _is_silenced(module: str | None) -> bool:
    """Whether the program's filters would ignore the warning that this module of POT gives."""

    def matches(pattern: Any, text: str) -> bool:
        is_plain = pattern is None or isinstance(pattern, str)
        return pattern in (None, text) if is_plain else pattern.match(text)

    # Where warnings are aware of contexts, as in free-threaded Python, a block has its own list.
    filters = getattr(warnings, "_get_filters", lambda: warnings.filters)()
    for action, message, category, source, _ in filters if module else ():
        is_pots = matches(message, _POTS_WARNING) and matches(source, str(module))
        if is_pots and issubclass(UserWarning, category):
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
