"""The one loop: budget, stopping, best iterate, and the check against the full cost."""

import itertools
import math
from collections import Counter
from enum import Enum
from typing import NamedTuple

from .backend import Array
from .kernels.interface import Cost, Measurement, Potentials
from .kernels.kernel import Kernel, Point
from .monitor import Monitor
from .problem import Problem
from .settings import Progress, Settings
from .solvers.base import Context, Method

_AIM = 0.7  # of the tolerance: the rest is for what the storage drops or rounds
_FLOOR = 16  # roundings of a marginal: below this, arithmetic cannot tell better from worse
_PROGRESS = 0.98  # of the error at the last advance: anything more counts as standing still
_NEAR_FLOOR = 30  # times the floor, within which standing still is put down to rounding
_PATIENCE_AT_FLOOR = 50  # iterations
_JOURNEY = 100.0  # nats: potentials that move this far while the error stands are on their way
_CHECKS = 4  # against the full cost, each failed one followed by a more faithful storage
_REFINEMENT = 1e-2  # the factor in accuracy between those storages
_TRIAL_SWEEPS = 3  # that a warm start gets to mend what is merely local
_TRIAL_ERROR = 0.25  # in l1: a warm start still worse than this is slower than annealing


class Stop(Enum):
    """Why the iterations ended."""

    CONVERGED = "converged"
    BUDGET = "the iteration limit was reached"
    STALLED = "the error stopped falling"
    DIVERGED = "the iterates diverged"
    CALLBACK = "the callback stopped it"


class Outcome(NamedTuple):
    """A plan of mass one, and the l2 distance of its marginals from the weights."""

    reg: float
    potentials: Potentials
    measurement: Measurement
    error: float


class Run:
    """One method on one problem, through however many stages."""

    def __init__(
        self, problem: Problem, method: Method, settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.method, self.xp = problem, method, problem.cost.xp
        self.context = Context()
        self.tally: Counter[str] = Counter()
        self.errors: list[float] = []
        self.sweeps: list[int] = []
        self.regs: list[float] = []
        self.stop = Stop.CONVERGED
        self._monitor = monitor
        self._budget = method.budget if settings.max_iter is None else settings.max_iter
        self._norm = math.sqrt((problem.a.unit**2).sum() + (problem.b.unit**2).sum())
        self.floor = self._norm * max(_FLOOR * self.xp.eps, problem.eps)
        self._noise = self._norm * _NEAR_FLOOR * _FLOOR * self.xp.eps

    @property
    def interrupted(self) -> bool:
        """Whether no more iterations may be made."""
        return self.stop in (Stop.BUDGET, Stop.CALLBACK)

    def approach(
        self, cost: Cost, a: Array, b: Array, reg: float, g: Array, error: float, norm: str = "l1"
    ) -> Potentials:
        """An early stage: from ``g`` to an error in the given norm, unchecked."""
        size = 1.0 if norm == "l1" else self._norm
        accuracy = max(min(error / size, 1.0), _NEAR_FLOOR * _FLOOR * self.xp.eps)
        kernel = self._kernel(cost, a, b, reg, g, accuracy)
        self.regs.append(reg)
        self.context.warm = False
        point = self._converge(kernel, kernel.start, accuracy * size, norm)
        # Balancing the columns is free, and removes noise that extrapolation would magnify.
        return kernel.potentials(point._replace(g=point.g + point.step))

    def finish(self, reg: float, g: Array, tol: float, on_trial: bool = False) -> Outcome | None:
        """The last stage: from ``g`` until the plan, measured against the full cost, meets ``tol``.

        A ``g`` that is on trial is given up, for None, if it proves to be a poor start.
        """
        problem, accuracy = self.problem, tol / self._norm
        self.regs.append(reg)
        self.context.warm = on_trial
        for check in itertools.count(1):
            kernel = self._kernel(
                problem.cost, problem.a.working, problem.b.working, reg, g, accuracy
            )
            start = self._try(kernel) if on_trial and check == 1 else kernel.start
            if start is None:
                break
            # A warm start that is right as it stands deserves no iteration.
            target = tol if check == 1 and start.l2 <= tol else _AIM * tol
            potentials = kernel.potentials(self._converge(kernel, start, target, "l2"))
            del kernel  # Its memory is about to hold the plan.
            outcome = self.measure(reg, potentials)
            # A fresh storage can mend what was dropped or rounded, and nothing else.
            mendable = self.stop is Stop.CONVERGED or outcome.error < self._noise
            if outcome.error <= tol or self.interrupted or not mendable or check == _CHECKS:
                return outcome
            del outcome
            g, accuracy = potentials.whole_g, accuracy * _REFINEMENT
        return None

    def measure(self, reg: float, potentials: Potentials) -> Outcome:
        """The plan of these potentials, for the true weights and the full cost."""
        xp, a, b = self.xp, self.problem.a, self.problem.b
        if a.lift is not None:
            potentials = potentials._replace(df=potentials.df + xp.asarray(a.lift))
        if b.lift is not None:
            potentials = potentials._replace(dg=potentials.dg + xp.asarray(b.lift))
        measurement = self.problem.cost.measure(1 / reg, potentials)
        return Outcome(reg, potentials, measurement, self.problem.error(measurement))

    def _kernel(
        self, cost: Cost, a: Array, b: Array, reg: float, g: Array, accuracy: float
    ) -> Kernel:
        # Left alone, the free constant would grow from stage to stage and take all the digits.
        return Kernel(cost, a, b, reg, g - g.max(), accuracy, self.tally)

    def _try(self, kernel: Kernel) -> Point | None:
        point = kernel.start
        for _ in range(_TRIAL_SWEEPS):
            if point.l1 <= _TRIAL_ERROR:
                break
            point = kernel.sweep(point.g + point.step)
        return point if point.l1 <= _TRIAL_ERROR else None

    def _converge(self, kernel: Kernel, point: Point, target: float, norm: str) -> Point:
        """Iterate until the error in the given norm meets the target. Returns the best point."""
        if self.interrupted:
            return point
        context, self.stop = self.context, Stop.CONVERGED
        context.target, context.norm = target, norm
        error = least = marked = context.error(point)
        best, latest, milestone, age, advanced = point, point, point, 0, 0
        points = self.method.iterate(kernel, point, context)
        while self.stop is Stop.CONVERGED and not error <= target:
            at_floor = best.l2 < self._noise
            patience = max(_PATIENCE_AT_FLOOR if at_floor else self.method.patience, advanced)
            if age - advanced > patience and not at_floor and self._travels(milestone, latest):
                milestone, advanced = latest, age
            if len(self.errors) >= self._budget:
                self.stop = Stop.BUDGET
            elif not error < math.inf:
                self.stop = Stop.DIVERGED
            elif age - advanced > patience or (following := next(points, None)) is None:
                self.stop = Stop.STALLED
            else:
                latest, error, age = following, context.error(following), age + 1
                if error < least:
                    best, least = following, error
                if error < _PROGRESS * marked:
                    milestone, marked, advanced = following, error, age
                self._record(following.l2, error, target)
        return best

    def _travels(self, old: Point, new: Point) -> bool:
        """Whether the potentials are heading for a far solution. An infeasible problem has none."""
        moves = new.g - old.g
        low, high = self.xp.floats(moves.min(), moves.max())
        return not self.problem.forbids and new.dual > old.dual and high - low > _JOURNEY

    def _record(self, l2: float, error: float, target: float) -> None:
        self.errors.append(l2)
        self.sweeps.append(self.tally["n_sweeps"])
        if self._monitor.active:
            progress = Progress(len(self.errors), self.sweeps[-1], self.regs[-1], error, target)
            if self._monitor.report(progress, len(self.regs)):
                self.stop = Stop.CALLBACK
