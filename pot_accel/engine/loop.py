"""The one loop: the budget, the stages' iterations, and the check against the full cost."""

import itertools
import math
import time
from collections import Counter

from ..arrays.ops import Array
from ..compiled import tuning
from ..costs.cost import Cost
from ..kernels.storage import Potentials
from ..plans.solution import Solution
from .method import Context, Method
from .monitor import Monitor
from .objective import Objective, Point
from .problem import Problem
from .settings import Progress, Settings
from .stopping import Stop, StoppingRule

_NEAR_FLOOR = 30  # within this factor of the floor, a lack of progress is put down to rounding
# Nats: a method whose potentials move this far has not stalled, whatever its error.
_STILL_MOVING = 100.0
_SWEEPS_PER_BUILD = 10  # that take as long as building a kernel
_TRANSLATE_AFTER = 800  # sweeps, after which the clusters of a slow solve are translated
_BALANCED = 0.01  # the share of the error by which a cluster may then stay out of balance
_CHECKS = 4  # the most checks against the full cost; after a failed one the kernel is built again
_REFINEMENT = 1e-2  # and is then more accurate by this factor


class Run:
    """One method on one problem, through however many stages."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        monitor: Monitor,
        warm_start: tuple[Array, Array] | None = None,
    ) -> None:
        self.problem, self.method, self.xp = problem, method, problem.cost.xp
        self.context = Context()
        self.counts: Counter[str] = Counter()
        self.errors: list[float] = []
        self.sweeps: list[int] = []
        self.seconds: list[float] = []
        self._began = time.perf_counter()
        self.regs: list[float] = []
        self.stop = Stop.CONVERGED
        self.may_restart = False
        """Whether a stall leads to annealing again, which beats waiting for far potentials."""
        self.most_work = math.inf
        """A limit in sweeps, for a problem that needs only a start from the iterations."""
        self.settings, self.warm_start, self._monitor = settings, warm_start, monitor
        self._budget = method.budget if settings.max_iter is None else settings.max_iter
        self._norm = problem.norm(problem.a.weights, problem.b.weights)
        if monitor.active:
            monitor.begin(problem.reg, self.counts)

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def for_problem(self, problem: Problem) -> "Run":
        """A run with the same method and settings, for a problem that serves this one's."""
        return Run(problem, self.method, self.settings, self._monitor)

    @property
    def floor(self) -> float:
        """The l2 error that rounding alone may leave in the returned plan."""
        return self._norm * self.problem.least_error

    @property
    def noise(self) -> float:
        """The l2 error below which a lack of progress is put down to rounding."""
        return self._norm * _NEAR_FLOOR * tuning.FLOOR * self.xp.eps

    @property
    def tol(self) -> float:
        """The l2 error to reach, for a plan of mass one."""
        mass = self.problem.mass if self.settings.absolute_tol else 1
        return max(self.settings.tol / max(mass, 1), self.floor)

    @property
    def interrupted(self) -> bool:
        """Whether no more iterations may be made."""
        return self.stop in (Stop.BUDGET, Stop.CALLBACK)

    @property
    def stalled(self) -> bool:
        """Whether the latest stage ended because its error stopped falling."""
        return self.stop is Stop.STALLED

    @property
    def work(self) -> int:
        """That so far, in sweeps."""
        return self.counts["n_sweeps"] + _SWEEPS_PER_BUILD * self.counts["n_builds"]

    def _has_budget(self) -> bool:
        return len(self.errors) < self._budget and self.work < self.most_work

    def approach(
        self, cost: Cost, a: Array, b: Array, reg: float, g: Array, error: float, norm: str = "l1"
    ) -> Potentials:
        """An early stage: from ``g`` to an error in the given norm, unchecked."""
        size = 1.0 if norm == "l1" else self._norm
        accuracy = max(min(error / size, 1.0), _NEAR_FLOOR * tuning.FLOOR * self.xp.eps)
        objective = self._objective(cost, a, b, reg, g, accuracy)
        self.regs.append(reg)
        self.context.warm = False
        point = self._converge(objective, objective.start, accuracy * size, norm)
        # A last step in the columns is free, and removes noise that extrapolation would magnify.
        return objective.potentials(point._replace(g=point.g + point.step))

    def finish(self, reg: float, g: Array, tol: float, on_trial: bool = False) -> Solution | None:
        """The last stage: from ``g`` until the plan, measured against the full cost, meets ``tol``.

        With ``on_trial``, returns None at once if ``g`` proves to be a poor start.
        """
        problem, extra = self.problem, self.settings.extra_iterations
        accuracy = (min(tol, max(tuning.TIGHT, self.floor)) if extra else tol) / self._norm
        self.regs.append(reg)
        self.context.warm = on_trial
        for check in itertools.count(1):
            weights = problem.a.floored, problem.b.floored
            objective = self._objective(problem.cost, *weights, reg, g, accuracy)
            start = self._judge_start(objective) if on_trial and check == 1 else objective.start
            if start is None:
                break
            # A warm start that already meets the tolerance needs no iteration.
            target = tol if check == 1 and start.l2 <= tol else tuning.AIM * tol
            point = self._converge(objective, start, target, "l2")
            if extra and check == 1:
                is_warm = self.warm_start is not None and not self.errors
                point = self._overshoot(objective, point, tuning.WARM_EXTRA if is_warm else extra)
            potentials = objective.potentials(point)
            del objective  # Its memory is about to hold the plan.
            solution = self.measure(reg, potentials)
            # Building again helps only if the error comes from truncation or rounding.
            fixable = self.stop is Stop.CONVERGED or solution.error < self.noise
            is_last = self.interrupted or not fixable or check == _CHECKS
            if solution.error <= max(tol, self.floor) or is_last:
                return solution
            del solution
            g, accuracy = potentials.whole_g, accuracy * _REFINEMENT
        return None

    def measure(self, reg: float, potentials: Potentials) -> Solution:
        """The plan of these potentials, for the true weights and the full cost."""
        xp, a, b = self.xp, self.problem.a, self.problem.b
        if a.floor_offset is not None:
            potentials = potentials._replace(df=potentials.df + xp.asarray(a.floor_offset))
        if b.floor_offset is not None:
            potentials = potentials._replace(dg=potentials.dg + xp.asarray(b.floor_offset))
        sums = self.problem.cost.measure(1 / reg, potentials)
        rows, columns = self.problem.targets(reg, potentials, sums)
        self._norm = max(self._norm, self.problem.norm(rows, columns))
        found = xp.to_float64(sums.rows, sums.columns)
        error = self.problem.norm(found[0] - rows, found[1] - columns)
        further = self.problem.error_beyond_marginals(reg, potentials, sums)
        return Solution(reg, potentials, sums, math.hypot(error, further))

    def _objective(
        self, cost: Cost, a: Array, b: Array, reg: float, g: Array | None, accuracy: float
    ) -> Objective:
        """The dual of one stage. With None for ``g`` it sets out from the method's own start."""
        ones = g is None and self.method.start == "ones"
        if g is None:
            g = self.xp.zeros(len(b)) if ones else self.problem.at_infinite_reg(b)
        objective = self.problem.objective(cost, a, b, reg, g, accuracy, self.counts)
        if ones:
            objective.start = objective.at_ones(balance_rows=not self.method._moves_rows)
        return objective

    def _judge_start(self, objective: Objective) -> Point | None:
        point = objective.start
        for _ in range(tuning.TRIAL_SWEEPS):
            if point.l1 <= tuning.TRIAL_ERROR:
                break
            point = objective.sweep(point.g + point.step)
        return point if point.l1 <= tuning.TRIAL_ERROR else None

    def _converge(self, objective: Objective, point: Point, target: float, norm: str) -> Point:
        """Iterate until the error in the given norm meets the target. Returns the best point."""
        self.heed_callback()  # It may have been heard while the kernel was built.
        if self.interrupted:
            return point
        context, method, self.stop = self.context, self.method, Stop.CONVERGED
        context.target, context.norm = target, norm
        points, error = method.iterate(objective, point, context), context.error(point)
        rule = StoppingRule(point, error, target, method.patience, self.noise, self._is_moving)
        while not (stop := rule.verdict(self._has_budget())):
            if (following := next(points, None)) is None:
                stop = Stop.STALLED
                break
            error, moved = context.error(following), None
            if rule.is_slow(error):
                if self._is_limited_by_rounding(following):
                    self._record(following.l2, error, target)
                    return rule.best  # The check will fail, and build again from here.
                if moved := self._translated(objective, following, error):
                    following, error = moved, context.error(moved)
                    points = method.iterate(objective, moved, context)
            rule.record(following, error, is_fresh=moved is not None)
            self._record(following.l2, error, target)
            if self._monitor.stopped:
                return rule.best
        self.stop = stop
        return rule.best

    def _overshoot(self, objective: Objective, point: Point, count: int) -> Point:
        """Go on from a point that meets the tolerance, for at most this many iterations."""
        if self.stop is not Stop.CONVERGED:
            return point
        budget, self._budget = self._budget, min(self._budget, len(self.errors) + count)
        target = max(tuning.TIGHT, self.floor / self._norm)
        further = self._converge(objective, point, target, "l1")
        self._budget, self.stop = budget, Stop.CONVERGED
        return further if further.l2 < point.l2 else point

    def _translated(self, objective: Objective, point: Point, error: float) -> Point | None:
        """`Objective.translated`, once the solve is so long that restarting the method pays."""
        if self.counts["n_sweeps"] < _TRANSLATE_AFTER:
            return None
        if moved := objective.translated(point, _BALANCED * error):
            self.context.log["n_translations"] = self.context.log.get("n_translations", 0) + 1
        return moved

    def _is_limited_by_rounding(self, point: Point) -> bool:
        """Whether ``g`` is so far from the first guess that its rounding explains the error."""
        distance = float(abs(point.g).max()) if self.xp.on_host else 0.0
        return self._norm * self.xp.eps * distance > max(self.noise, point.l2)

    def _is_moving(self, old: Point, new: Point) -> bool:
        """Whether the potentials are heading for a far solution. An infeasible problem has none."""
        if self.may_restart or self.problem.may_be_infeasible:
            return False
        moves = new.g - old.g
        low, high = self.xp.floats(moves.min(), moves.max())
        return high - low > _STILL_MOVING and new.dual > old.dual

    def _record(self, l2: float, error: float, target: float) -> None:
        self.errors.append(l2)
        self.sweeps.append(self.counts["n_sweeps"])
        self.seconds.append(self.elapsed())
        if self._monitor.active:
            progress = Progress(len(self.errors), self.sweeps[-1], self.regs[-1], error, target)
            self._monitor.report(progress, len(self.regs))
            self.heed_callback()

    def heed_callback(self) -> bool:
        """Stop if the callback has asked for that, and tell whether it has."""
        if self._monitor.stopped:
            self.stop = Stop.CALLBACK
        return self._monitor.stopped
