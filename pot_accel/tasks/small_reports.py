"""What the compiled solver is told of the settings, and what it tells of a solve."""

import math

from ..compiled import core, tuning
from ..engine.method import Method
from ..engine.problem import least_error
from ..engine.report import Report, fail
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..engine.stopping import Stop
from ..solvers.auto import Auto

CONVERGED, UNFINISHED = int(core.Outcome.converged), int(core.Outcome.unfinished)
_DEFAULT = Auto()
_NO_LIMIT = 2**62


def can_compile(method: Method, settings: Settings) -> bool:
    """Whether the compiled solver has this method and these options."""
    usual = settings.compiled and not (settings.is_watched or settings.rounding)
    return usual and (method is _DEFAULT or method == _DEFAULT)


def compiled_options(settings: Settings, reg: float, dtype: str) -> core.Options:
    limit = math.inf if settings.max_iter is None else settings.max_iter
    return core.Options(
        reg=reg,
        tol=float(settings.tol),
        absolute_tol=settings.absolute_tol,
        least_error=least_error(dtype),
        budget=int(min(limit, _NO_LIMIT)),
        extra=settings.extra_iterations,
        rows_first=settings.rows_first,
        single=dtype == "float32",
    )


def report_of(found: core.Report, reg: float, name: str, settings: Settings) -> Report:
    """It warns if the solve did not converge."""
    stages, n_iter, in_newton, failure = found.n_stages, found.n_iter, found.in_newton, None
    log = {
        "method": "newton" if in_newton else "rna" if n_iter else name,
        "regs": [reg * tuning.RATIO**step for step in range(stages - 1, -1, -1)],
        "n_builds": stages,
    }
    if n_iter:
        log["n_rna"], log["n_rejected"] = found.n_rna, found.n_rejected
    if in_newton:  # With the exact factor, CG takes one iteration.
        log["n_newton"] = log["n_cg"] = found.n_newton
    if found.plain_sinkhorn:
        log["plain_sinkhorn"] = True
    if found.outcome != CONVERGED:
        failure = fail(name, shortfall(found.error, found.tol), Stop.BUDGET, settings)
    return Report.of(found.error, found.n_sweeps, found.history, log, failure)
