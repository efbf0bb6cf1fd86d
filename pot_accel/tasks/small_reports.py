"""What the compiled solver is told of the settings, and what it tells of a solve."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import core, tuning
from ..engine.loop import Stop
from ..engine.method import Method
from ..engine.report import fail
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..solvers.auto import Auto
from .results import Report

_DEFAULT = Auto()
_NO_LIMIT = 2**62


class Figures(NamedTuple):
    """The row of numbers that the compiled solver writes for a problem."""

    end: float
    error: float
    tol: float
    mass: float
    value: float
    value_linear: float
    n_iter: float
    n_sweeps: float
    n_stages: float
    n_rna: float
    n_rejected: float
    n_newton: float
    in_newton: float
    plain_sinkhorn: float


class Reports(NamedTuple):
    """The `Figures` of each problem of a batch, and the errors on the way if those are kept."""

    figures: np.ndarray
    histories: np.ndarray

    @classmethod
    def empty(cls, count: int, with_histories: bool) -> "Reports":
        histories = np.empty((count * with_histories, core.MOST_ITERATIONS, 2))
        return cls(np.empty((count, len(Figures._fields))), histories)

    def of_problem(self, k: int) -> Figures:
        return Figures._make(self.figures[k].tolist())

    def report(self, k: int, figures: Figures, reg: float, name: str, settings: Settings) -> Report:
        """`engine.report.report` for one problem. It warns if that did not converge."""
        n_iter, n_sweeps, stages = int(figures.n_iter), int(figures.n_sweeps), int(figures.n_stages)
        errors, sweeps = [], []
        if n_iter > 1 and len(self.histories):
            errors, sweeps = self.histories[k, : n_iter - 1].T.tolist()
        log = {
            "method": "newton" if figures.in_newton else "rna" if n_iter else name,
            "err": [*errors, figures.error],
            "sweeps": [*map(int, sweeps), n_sweeps],
            "regs": [reg * tuning.RATIO**step for step in range(stages - 1, -1, -1)],
            "n_builds": stages,
        }
        if n_iter:
            log["n_rna"], log["n_rejected"] = int(figures.n_rna), int(figures.n_rejected)
        if figures.in_newton:  # With the exact factor, CG takes one iteration.
            log["n_newton"] = log["n_cg"] = int(figures.n_newton)
        if figures.plain_sinkhorn:
            log["plain_sinkhorn"] = True
        converged, status = figures.end == core.CONVERGED, "Converged"
        if not converged:
            status = fail(name, shortfall(figures.error, figures.tol), Stop.BUDGET, settings)
        return {
            "converged": converged,
            "error": figures.error,
            "n_iter": n_iter,
            "n_sweeps": n_sweeps,
            "lower_bound": None,
            "status": status,
            "log": log,
        }


def can_compile(method: Method, settings: Settings) -> bool:
    """Whether the compiled solver has this method and these options."""
    usual = settings.compiled and not (settings.is_watched or settings.rounding)
    return usual and (method is _DEFAULT or method == _DEFAULT)


def compiled_options(settings: Settings, reg: float, mass_slack: float, dtype: str) -> Any:
    """In the order of ``Options`` in ``compiled/src/small/batch.hpp``."""
    limit = math.inf if settings.max_iter is None else settings.max_iter
    return (
        reg, float(settings.tol), settings.absolute_tol, mass_slack, int(min(limit, _NO_LIMIT)),
        settings.extra_iterations, settings.rows_first, dtype == "float32",
    )  # fmt: skip
