"""One call of `barycenter`."""

from typing import Any

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..compiled import threads, tuning
from ..engine.loop import Run
from ..engine.monitor import Monitor
from ..engine.report import Report
from ..engine.settings import Settings, configure
from ..geometry import Grid, PointCloud
from ..guards import checks
from ..guards.errors import InputError, InputTypeError
from ..inputs.costs import make_cost
from ..inputs.histograms import checked_histograms, checked_shares, is_stack
from ..inputs.scalars import regularisation
from ..plans.solution import Solution
from ..problems.barycenter import Barycenter
from ..problems.barycenter_adjoint import pull_back
from ..problems.debiased import DebiasedBarycenter
from ..result import BarycenterResult
from ..solvers.auto import Auto
from . import small_barycenter
from .small_reports import AUTO, compiled_steps
from .task import Task

# Removing the blur is a deconvolution, and each further digit takes several times the iterations.
_DEBIASED_TOL = 1e-5
# Where the barycenter is below `_EMPTY`, rounding decides the slope at a histogram's zeros. It is
# then taken after spreading the mass `_FILL`, at a tolerance that resolves that.
_EMPTY, _FILL, _FILL_TOL = 1e-100, 1e-9, 1e-13


class BarycenterTask:
    """The checked arguments, with a configured method."""

    def __init__(
        self,
        cost: Any,
        A: Any,
        weights: Any,
        reg: Any,
        method: str,
        debiased: bool,
        options: dict[str, Any],
        **conventions: Any,
    ) -> None:
        checks.flag("debiased", debiased)
        options = {"tol": _DEBIASED_TOL} | options if debiased else options
        self.method, self.settings = configure(method, options | {"init": None}, **conventions)
        self.name, self.debiased, self._init = method.lower(), debiased, options.get("init")
        points = [cost.X, cost.Y] if isinstance(cost, PointCloud) else []
        arrays = points or ([] if isinstance(cost, Grid) else [cost])
        self.A, self.weights, self.constants = A, weights, [*arrays, reg]
        self.kind = ArrayKind.of(*arrays, A, weights, at_least=self.settings.least_dtype)
        self._given_cost, self._stacked = cost, is_stack(cost, A)

    def run(self, for_derivatives: bool = False) -> BarycenterResult:
        """Solve. The result has no derivatives, but `pull_back` can give them if asked for."""
        kind, settings, found = self.kind, self.settings, None
        if not (reg := regularisation(self.constants[-1])):
            raise InputError("A barycenter needs a positive `reg`.")
        is_usual = not (for_derivatives or kind.on_device) and self._init is None
        if is_usual and compiled_steps(self.method, settings) == AUTO:
            given = self._given_cost, self.A, self._stacked, self.weights
            problem = *given, reg, settings, kind.dtype
            if settings.is_unasked or not self.debiased:
                found = small_barycenter.solve_together(*problem, self.debiased)
            if not (found or self.debiased):
                found = small_barycenter.solve(*problem)
        mean, f, g, report = found or self._run_engine(reg)
        return BarycenterResult(
            kind.convert(mean.reshape(self._given_cost.shape) if self._stacked else mean),
            (kind.convert(self.laid_out(f)), kind.convert(self.laid_out(g))),
            **{name: x for name, x in report._asdict().items() if name != "lower_bound"},
        )

    def _run_engine(self, reg: float) -> small_barycenter.Solved:
        kind, settings = self.kind, self.settings
        with (
            kind.plain_arithmetic(),
            threads.limited(settings.n_threads),
            Monitor(settings).watching() as monitor,
        ):
            cost = make_cost(
                self._given_cost, kind, reg, settings.compiled, settings.max_memory, settings.client
            )
            self.histograms, self.masses = checked_histograms(self.A, cost.shape[0], self._stacked)
            self.shares, self.total = checked_shares(self.weights, len(self.masses))
            self.used = used = self.shares > tuning.NEGLIGIBLE_SHARE
            given = cost, self.histograms[used], self.shares[used], reg, kind.dtype
            self.problem = problem = (DebiasedBarycenter if self.debiased else Barycenter)(*given)
            run = Run(problem, self.method, settings, monitor, self._warm_start(cost.shape[1]))
            self.solution = solution = problem.solve(run)
            mass = self.masses.mean()
            f, g = (np.full((len(used), size), np.nan) for size in cost.shape)
            f[used], g[used] = solution.duals[0] + np.log(mass), solution.duals[1]
            mean = mass * problem.mean(solution.sums)
            return small_barycenter.Solved(mean, f, g, Report.of_run(run, solution, self.name))

    def pull_back(self, p_bar: np.ndarray, in_A: bool) -> tuple[np.ndarray, np.ndarray]:
        """The cotangents of ``A`` and ``weights``, after `run`, for that of the barycenter.

        Unless it is wanted ``in_A``, the first is of no use at zeros.
        """
        problem, used, p_bar = self.problem, self.used, p_bar.ravel().astype(np.float64)
        p, A_bar = problem.mean(self.solution.sums), np.zeros(self.histograms.shape)
        g = np.zeros((len(used), len(p)))
        with self.kind.plain_arithmetic(), threads.limited(self.settings.n_threads):
            filled = self._with_zeros_filled(p) if in_A else None
            solved = filled or (problem, self.solution)
            A_bar[used], shared = pull_back(*solved, p_bar - p_bar @ p)
            g[used] = self.solution.duals[1]
            for k in np.flatnonzero(~used):  # It was left out, so it has no plan yet.
                task = Task(self._given_cost, self.histograms[k], p, problem.reg, "auto", {})
                g[k] = np.nan_to_num(to_host("g", task.run(task.inputs).potentials[1]), neginf=0)
        # The rest is the chain rule for scaling the histograms and the weights to a sum of one.
        mass, weights_bar = self.masses.mean(), -g @ shared
        A_bar -= (A_bar * self.histograms).sum(1, keepdims=True)
        A_bar = mass / self.masses[:, None] * A_bar + p_bar @ p / len(used)
        return self.laid_out(A_bar), mass / self.total * (weights_bar - weights_bar @ self.shares)

    def laid_out(self, rows: np.ndarray) -> np.ndarray:
        """A row for each histogram, in the layout of ``A``."""
        return rows.reshape(len(rows), *self._given_cost.shape) if self._stacked else rows.T

    def _with_zeros_filled(self, p: np.ndarray) -> tuple[Barycenter, Solution] | None:
        """The problem and its solution with a trace of mass at the zeros, if that changes slopes.

        The slope at a zero holds only until as much is added as the barycenter has where that goes.
        """
        histograms, cost = self.histograms[self.used], self.problem.cost.base
        if self.debiased or histograms.all() or p.min() > _EMPTY or cost.xp.eps > _FILL_TOL:
            return None
        histograms = (1 - _FILL) * histograms + _FILL / histograms.shape[1]
        problem = Barycenter(cost, histograms, self.problem.weights, self.problem.reg, "float64")
        settings = Settings(tol=_FILL_TOL)
        solution = problem.solve(Run(problem, Auto(), settings, Monitor(settings)))
        return None if solution.error > 100 * _FILL_TOL else (problem, solution)

    def _warm_start(self, m: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self._init is None:
            return None
        pair = getattr(self._init, "potentials", self._init)
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputTypeError("A warm start must be a result, or its pair of potentials.")
        g = to_host("the warm start", pair[1])
        expected = self.laid_out(np.empty((len(self.used), m))).shape
        if g.shape != expected:
            raise InputError(
                f"The warm start's second potential must have shape {expected}, got {g.shape}."
            )
        g = (g.reshape(len(g), m) if self._stacked else g.T)[self.used]
        g = np.vstack([g, g[:1]]) if self.debiased else g  # The last follows from the others.
        return np.zeros(self.problem.a.size), g.ravel()
