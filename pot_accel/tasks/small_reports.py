"""What the compiled solver is told of the settings, and what it tells of a solve."""

from ..compiled import core, tuning
from ..engine.method import Method
from ..engine.problem import least_error
from ..engine.report import Report, fail
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..engine.stopping import Stop
from ..solvers.auto import Auto
from ..solvers.newton import Newton
from ..solvers.rna import Rna

CONVERGED, OUT_OF_ITERATIONS, UNFINISHED = map(int, core.Outcome)
AUTO = core.Steps.auto
_COMPILED: dict[type, tuple[Method, core.Steps]] = {
    Auto: (Auto(), AUTO),
    Rna: (Rna(), core.Steps.rna),
    Newton: (Newton(), core.Steps.newton),
}
_NO_LIMIT = 2**62


def compiled_steps(method: Method, settings: Settings) -> core.Steps | None:
    """The compiled solver's form of this method with these options, if it has one."""
    if not settings.compiled or settings.is_watched or settings.rounding:
        return None
    default, steps = _COMPILED.get(type(method), (None, None))
    return steps if method is default or method == default else None


def compiled_options(settings: Settings, reg: float, dtype: str, steps: core.Steps) -> core.Options:
    return core.Options(
        reg=reg,
        tol=float(settings.tol),
        absolute_tol=settings.absolute_tol,
        least_error=least_error(dtype),
        budget=int(min(settings.limit, _NO_LIMIT)),
        extra=settings.extra_iterations,
        rows_first=settings.rows_first,
        single=dtype == "float32",
        steps=steps,
    )


def report_of(found: core.Report, reg: float, name: str, settings: Settings) -> Report:
    """It warns if the solve did not converge."""
    stages, n_iter, failure = found.n_stages, found.n_iter, None
    regs = [reg * tuning.RATIO**step for step in range(stages - 1, -1, -1)]
    log = {"method": name, "regs": regs, "n_builds": stages}
    if n_iter and name == "auto":
        log["method"] = "newton" if found.in_newton else "rna" if found.n_rna else "sinkhorn"
        log["n_rna"] = found.n_rna
    if found.n_rna:
        log["n_rejected"] = found.n_rejected
    if found.in_newton:  # With the exact factor, CG takes one iteration.
        log["n_newton"] = log["n_cg"] = found.n_newton
    if found.plain_sinkhorn:
        log["plain_sinkhorn"] = True
    if found.outcome != CONVERGED:
        failure = fail(name, shortfall(found.error, found.tol), Stop.BUDGET, settings)
    return Report.of(found.error, found.n_sweeps, found.seconds, found.history, log, failure)
