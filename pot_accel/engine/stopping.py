"""When the iterations of a stage end, and with which point."""

import math
from collections.abc import Callable
from enum import Enum

from .objective import Point

_PROGRESS = 0.98  # the error has made progress once it is below this share of its last such value
_PATIENCE_AT_FLOOR = 50  # iterations without progress, where that is put down to rounding
_PACE_EVERY = 25  # iterations: a stage is slow whenever these do not gain a decade


class Stop(Enum):
    """Why the iterations ended."""

    CONVERGED = "converged"
    BUDGET = "the iteration limit was reached"
    STALLED = "the error stopped falling"
    DIVERGED = "the iterates diverged"
    VERTEX = "the simplex has ended"
    UNSOLVED = "the last of a loop's transport problems was not solved"
    CALLBACK = "the callback stopped it"


class StoppingRule:
    """It is told of each point, and asked whether to go on.

    Below the l2 error ``noise``, a lack of progress is put down to rounding. Above it, that is no
    stall if the iteration ``is_moving`` between two points.
    """

    def __init__(
        self, point: Point, error: float, target: float, patience: int, noise: float,
        is_moving: Callable[[Point, Point], bool],
    ) -> None:  # fmt: skip
        self._target, self._patience, self._noise = target, patience, noise
        self._is_moving = is_moving
        self.best = self._latest = self._milestone = point  # The last is where it made progress.
        self._error = self._least = self._milestone_error = self._earlier_error = error
        self._age = self._milestone_age = 0

    def verdict(self, has_budget: bool) -> Stop | None:
        """Why the stage ends here, if it does."""
        if self._error <= self._target:
            return Stop.CONVERGED
        if not has_budget:
            return Stop.BUDGET
        if not self._error < math.inf:
            return Stop.DIVERGED
        at_floor = self.best.l2 < self._noise
        patience = max(_PATIENCE_AT_FLOOR if at_floor else self._patience, self._milestone_age)
        if self._age - self._milestone_age > patience:
            if at_floor or not self._is_moving(self._milestone, self._latest):
                return Stop.STALLED
            self._milestone, self._milestone_age = self._latest, self._age
        return None

    def is_slow(self, error: float) -> bool:
        """Now and then: whether the error of the next point shows a poor pace."""
        if (self._age + 1) % _PACE_EVERY:
            return False
        earlier, self._earlier_error = self._earlier_error, error
        return error > max(earlier / 10, self._target)

    def record(self, point: Point, error: float, is_fresh: bool) -> None:
        """Take in the next point. If it ``is_fresh``, the earlier ones are no longer valid."""
        self._latest, self._error, self._age = point, error, self._age + 1
        if is_fresh or error < self._least:
            self.best, self._least = point, error
        if error < _PROGRESS * self._milestone_error:
            self._milestone, self._milestone_error, self._milestone_age = point, error, self._age
        elif is_fresh:
            self._milestone = point
