"""One call of Gromov-Wasserstein, from the caller's arrays to the plan and its loss."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..compiled import tuning
from ..engine.monitor import Monitor
from ..engine.report import warn_unless_silenced
from ..engine.settings import Progress, Settings, configure
from ..engine.stopping import Stop
from ..geometry import PointCloud
from ..guards import checks, memory
from ..guards.errors import InputError, Unsupported
from ..inputs.scalars import regularisation
from ..inputs.weights import bounds_and_mass
from ..plans.lazy import LazyPlan
from ..problems.formulations import BALANCED, Formulation, Partial, Unbalanced, take_formulation
from ..result import Result
from ..tasks.task import Task
from . import duals
from .clouds import CloudGradient, are_squared_distances
from .conditional_gradient import descend
from .entropic import Linearisation, Solver, iterate
from .loss import Loss
from .matrices import ProximalGradient, quickest_gradient
from .partial import BorderedLoss, PartialGradient, first_plan
from .spaces import Spaces
from .unbalanced import Alternation

_MOST_STEPS, _MOST_ENTROPIC_STEPS = 10_000, 1000  # POT's defaults
_MATRIX_SIDE = 2048  # points: for clouds of no more, matrices are the quicker
_MATRICES = 8  # about how many a solve then holds
_LEAST_SHARE = 1e-9  # of the weights: a smaller `partial` is lost in the rounding of the rest
_LEAST_CHANGE = 1e-11  # of an unbalanced plan, over its mass: its solves are no more accurate
_OUTER = ("tol", "max_iter", "callback", "progress", "verbose", "init")
_ADVICE = {
    Stop.BUDGET: "It used all its steps: raise `max_iter`, or `reg` if entropic steps cycle.",
    Stop.CALLBACK: "The callback stopped it.",
    Stop.UNSOLVED: "Its last transport problem was not solved to the tolerance.",
    Stop.DIVERGED: "Its two plans settled apart, as they may for graphs or asymmetric costs. "
    "A larger `reg` brings them together.",
    Stop.STALLED: "Its loss stopped falling at a plan that is not stationary.",
}

Test = Callable[[float, float, float], bool]
"""From the size of the loss's changes, an amount of the loss, and the loss."""


class Alignment(NamedTuple):
    """The answer, on the host."""

    plan: np.ndarray | LazyPlan
    loss: float
    linear: float
    """The loss's linear term, ``(1 - alpha) <M, plan>``."""
    stop: Stop
    error: float
    history: list[float]
    """The loss at the start and after each step; or if entropic, the plan's change in each."""
    n_sweeps: int = 0
    duals: tuple[np.ndarray, np.ndarray] | None = None
    """If it is partial, they include those of a spare point on each side."""
    penalties: float = 0.0
    """Those of an unbalanced plan, which are not part of ``loss``."""


class GromovTask:
    """The arguments of `pot_accel.gromov`, checked. ``arrays`` are ``Ca, Cb, M, a, b``."""

    def __init__(
        self, arrays: tuple[Any, ...], alpha: Any, reg: Any, method: str, options: dict[str, Any]
    ) -> None:
        options = dict(options)
        self.formulation = take_formulation(options)
        loss, init = options.pop("loss", "square"), options.get("init")
        checks.choice("loss", loss, ("square", "kl"))
        if self.formulation.penalties() == (math.inf, math.inf):
            self.formulation = BALANCED
        configured, self.settings = configure(method, options | {"init": None})
        self.name, self.reg = method.lower(), 0.0 if reg is None else regularisation(reg)
        self._options = {k: v for k, v in options.items() if k not in _OUTER} | {"warn": False}
        if not (self.reg or configured._ends_on_a_vertex):
            raise InputError(
                f"Method {method!r} solves entropic steps, and needs a positive `reg`. "
                "With reg=0 the steps are exact: omit `method`."
            )
        if self.settings.rounding:
            raise Unsupported("`rounding` is not for Gromov-Wasserstein. Use round_plan.")
        if self.settings.max_iter == 0:
            raise InputError("`max_iter` must be at least 1.")
        self.kind = ArrayKind.of(*[x.X if isinstance(x, PointCloud) else x for x in arrays])
        self.formulation.check(self.reg, configured, self.settings)
        spaces = Spaces.checked(arrays, alpha, self.kind, self.formulation.is_balanced)
        self.kl_scale: float | None
        spaces, self.kl_scale = spaces.with_kl_loss() if loss == "kl" else (spaces, None)
        self.spaces, self._is_forbidden = spaces.with_priced_prohibitions()
        self.mass = spaces.mass
        """That of the plan, unless it is unbalanced."""
        if isinstance(self.formulation, Partial):
            *_, a, b = arrays
            *_, self.mass = bounds_and_mass(a, b, spaces.shape, self.formulation.mass)
            if not self.mass > _LEAST_SHARE * max(spaces.mass, spaces.b.sum()):
                raise InputError(f"`partial` is {self.mass:g}, which is next to nothing.")
        self._start = None if init is None else self.spaces.checked_start(init, self.formulation)

    def start_from(self, init: Any) -> None:
        """Give the option ``init`` later."""
        self._start = self.spaces.checked_start(init, self.formulation)

    def run(self, with_duals: bool = False) -> tuple[Result, Alignment]:
        """Solve to the stopping tests of `pot_accel.gromov`."""
        tol, convert = self.settings.tol, self.kind.convert
        if isinstance(self.formulation, Unbalanced):
            found = self._unbalanced()
        elif self.reg:
            found = self.entropic(lambda _, change: change <= tol)
        else:
            found = self.exact(self._is_within_tol, self._is_within_tol, with_duals)
        plan, loss, linear, stop, error, history, n_sweeps, _, penalties = found
        has_losses = not (self.reg or isinstance(self.formulation, Unbalanced))
        result = Result(
            self.kind,
            plan if isinstance(plan, LazyPlan) else convert(plan),
            value=convert(loss + penalties),
            value_linear=convert(linear),
            value_quad=convert(loss - linear),
            converged=stop is Stop.CONVERGED,
            status=status(stop, self.settings),
            error=error,
            n_iter=len(history) - has_losses,
            n_sweeps=n_sweeps,
            lower_bound=None,
            log={"method": self.name, "loss" if has_losses else "err": history},
        )
        return result, found

    def exact(self, is_small: Test, is_stationary: Test, with_duals: bool) -> Alignment:
        """Conditional gradient, until the loss's fall ``is_small`` and the gap ``is_stationary``.

        As in POT, the duals are those of the last step's linear problem.
        """
        spaces, supports = self.spaces.as_matrices(), self.spaces.supports()
        own = spaces.restricted(*supports) if supports else spaces
        start, budget = self._start_matrix(supports), self._budget(_MOST_STEPS)
        loss = Loss(own) if self.formulation.is_balanced else BorderedLoss(own, self.mass)
        if isinstance(loss, BorderedLoss):
            start = loss.bordered(first_plan(own, self.mass) if start is None else start)
        tests = partial(is_small, loss.scale), partial(is_stationary, loss.scale)
        run = partial(descend, loss, start, budget, *tests, with_duals)
        if self.settings.is_watched:
            with Monitor(self.settings).watching() as monitor:
                found = run(lambda n, *gap: self._watch(monitor, n, _relative(loss.scale, *gap), 0))
        else:
            found = run()
        plan = np.ascontiguousarray(found.plan[: own.shape[0], : own.shape[1]])
        plan = self._allowed(self.with_all_points(plan, supports))
        vertex, stop = found.vertex, found.stop
        if stop is Stop.CONVERGED and not vertex.is_closed(self.settings.rtol):
            stop = Stop.UNSOLVED
        linear, pair = spaces.linear(plan), None
        value = max(found.losses[-1], linear)  # Rounding must not make a square negative.
        if with_duals and isinstance(loss, BorderedLoss):
            pair = duals.with_spares(spaces, plan, vertex.f, vertex.g)
        elif with_duals:
            earlier = self.with_all_points(found.earlier_plan, supports)
            # The product of a plan with its gradient, less the gap, is that of the vertex.
            total = 2 * found.losses[-2] - spaces.linear(earlier) - found.earlier_gap
            pair = duals.duals(spaces, earlier, vertex.f, vertex.g, total)
        error = _relative(loss.scale, found.gap, found.losses[-1])
        return Alignment(plan, value, linear, stop, error, found.losses, 0, pair)

    def entropic(self, is_small: Callable[[int, float], bool], proximal: bool = False) -> Alignment:
        """The entropic iteration, until a step ``is_small(n_iter, change)``."""
        spaces, supports = self.spaces, None
        gradient: Linearisation
        with np.errstate(all="ignore"), Monitor(self.settings).watching() as monitor:
            if self.formulation.is_balanced and (budget := self._memory_for_clouds()):
                gradient = CloudGradient(spaces, self._start, budget)
            else:
                spaces, supports = self._supported()
                start = self._start_matrix(supports)
                if self.formulation.is_balanced:
                    matrix = quickest_gradient(Loss(spaces), start)
                    gradient = ProximalGradient(matrix, start, self.reg) if proximal else matrix
                else:
                    gradient = PartialGradient(spaces, self.mass, start)
            watch = partial(self._watch, monitor) if monitor.active else None
            solve, limit = self._solver(spaces), self._budget(_MOST_ENTROPIC_STEPS)
            found = iterate(gradient, solve, self.reg, limit, is_small, watch)
            result, changes, n_sweeps, stop = found
            loss, linear = gradient.values()
        if stop is Stop.CONVERGED and not (result.converged or result.error <= Settings.tol):
            stop = Stop.UNSOLVED
        plan: Any = result._lazy or self._allowed(self.with_all_points(result.plan, supports))
        return Alignment(plan, max(loss, linear), linear, stop, changes[-1], changes, n_sweeps)

    def alternation(self) -> tuple[Alternation, Any]:
        """The loop of the unbalanced problem, and the supports to which it is restricted."""
        (spaces, supports), rho = self._supported(), self.formulation.penalties()
        assert rho
        solve, start = partial(self._solve, spaces), self._start_matrix(supports)
        return Alternation(spaces, rho, self.reg, solve, start), supports

    def _unbalanced(self) -> Alignment:
        (loop, supports), tol = self.alternation(), max(self.settings.tol, _LEAST_CHANGE)
        with np.errstate(all="ignore"), Monitor(self.settings).watching() as monitor:
            watch = partial(self._watch, monitor, n_sweeps=0) if monitor.active else None
            limit = self._budget(_MOST_ENTROPIC_STEPS)
            stop = loop.run(limit, lambda change, mass: change <= tol * mass, watch)
        first, second = loop.plans
        mass = float(first.matrix.sum())
        if stop is Stop.CONVERGED and abs(first.matrix - second.matrix).sum() > tol**0.5 * mass:
            stop = Stop.DIVERGED
        quadratic, linear, penalties, _ = loop.terms(first, first)
        plan = self._allowed(self.with_all_points(first.matrix, supports))
        loss, error = max(quadratic, 0) + linear, loop.changes[-1] / mass
        return Alignment(plan, loss, linear, stop, error, loop.changes, penalties=penalties)

    def _supported(self) -> tuple[Spaces, Any]:
        """The matrices between the points of positive weight, and which those are."""
        spaces, supports = self.spaces.as_matrices(), self.spaces.supports()
        return spaces.restricted(*supports) if supports else spaces, supports

    def _allowed(self, plan: np.ndarray) -> np.ndarray:
        if self._is_forbidden is not None and plan[self._is_forbidden].any():
            raise InputError("The problem is infeasible: its plan needs pairs that `M` forbids.")
        return plan

    def _is_within_tol(self, scale: float, amount: float, loss: float) -> bool:
        return _relative(scale, amount, loss) <= self.settings.tol

    def _budget(self, default: int) -> float:
        return default if self.settings.max_iter is None else self.settings.max_iter

    def _memory_for_clouds(self) -> float | None:
        """What the kernels of a solve without matrices may take; None if it should use matrices."""
        spaces = self.spaces
        if not are_squared_distances(spaces):
            return None
        limit = self.settings.max_memory or min(x.max_memory for x in spaces[:3] if x is not None)
        if (side := max(spaces.shape)) <= _MATRIX_SIDE and 8 * _MATRICES * side * side <= limit:
            return None
        entries = math.prod(spaces.shape)  # A byte for each leaves room for a sparse kernel only.
        return limit if limit < math.inf else min(entries, memory.budget(limit, entries))

    def _solver(self, spaces: Spaces) -> Solver:
        rows = np.zeros(len(spaces.a))  # Only the columns of a warm start are used.
        formulation = self.formulation if self.formulation.is_balanced else Partial(self.mass)

        def solve(cost: Any, tol: float, g: np.ndarray | None) -> Result:
            own = {"tol": tol, "init": None if g is None else (rows, g)}
            return self._solve(spaces, cost, self.reg, formulation, own)

        return solve

    def _solve(
        self, spaces: Spaces, cost: Any, reg: float, formulation: Formulation, own: dict[str, Any]
    ) -> Result:
        options = self._options | own
        task = Task(cost, spaces.a, spaces.b, reg, self.name, options, formulation=formulation)
        return task.run(task.inputs)

    def _start_matrix(self, supports: Any) -> np.ndarray | None:
        if (start := self._start) is None:
            return None
        start = to_host("init", start.plan if isinstance(start, Result) else start)
        return np.ascontiguousarray(start[supports] if supports else start, np.float64)

    def with_all_points(self, plan: np.ndarray, supports: Any) -> np.ndarray:
        if not supports:
            return plan
        whole = np.zeros(self.spaces.shape)
        whole[supports] = plan
        return whole

    def _watch(self, monitor: Monitor, n_iter: int, error: float, n_sweeps: int) -> bool:
        monitor.report(Progress(n_iter, n_sweeps, self.reg, error, self.settings.tol), 1)
        return monitor.stopped


def status(stop: Stop, settings: Settings) -> str:
    """It warns unless the solve has converged."""
    if stop is Stop.CONVERGED:
        return "Converged"
    message = f"Gromov-Wasserstein did not converge. {_ADVICE[stop]}"
    warn_unless_silenced(message, settings)
    return message


def _relative(scale: float, amount: float, loss: float) -> float:
    """An offset of the costs enlarges only the loss, and a pair of outliers only its scale."""
    size = min(scale or math.inf, abs(loss) + tuning.LEAST_LOSS * scale)
    return amount / size if size else 0.0
