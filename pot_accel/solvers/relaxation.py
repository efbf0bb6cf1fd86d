"""The target of overrelaxation: Lehmann, von Renesse, Sambale and Uschmajew, section 4."""

import math

from .. import theory
from ..engine.method import Context
from ..engine.objective import Objective, Point
from ..kernels.entries import as_matrix

RULES = ("adaptive", "once", "spectral", "a_priori")

_BOLDEST = 3.0  # one estimate may divide 2 - omega by at most this, as early ones are often far off
_SETTLING = 3.0  # transients last about this many times 1 / (2 - omega) iterations
_AFTER_TRANSLATION = 1.6  # a relaxation whose oscillations die down between two translations
_INSIDE = 0.99  # the share of the a priori range to use, as its upper end is excluded


class Target:
    """The relaxation to aim for, as the iterations reveal Sinkhorn's rate."""

    def __init__(
        self, rule: float | str, period: int, objective: Objective, context: Context
    ) -> None:
        self._rule, self._period, self._objective = rule, period, objective
        self._count, self._marked = -1, math.nan
        self._value = 1.0
        if not isinstance(rule, str):
            self._value = float(rule)
        elif rule == "a_priori":
            self._value += _INSIDE * (self._guaranteed() - 1)
        elif rule == "adaptive":  # A smaller reg needs at least the relaxation of the stage before.
            self._value = context.log.get("relaxation", 1.0)
            if "n_translations" in context.log:  # The slow modes that it was learnt on are gone.
                self._value = min(self._value, _AFTER_TRANSLATION)
        self._due = self._wait() if rule == "adaptive" else period

    def update(self, point: Point) -> float:
        """The target for the iteration that starts at ``point``."""
        self._count += 1
        # The paper's estimate looks back two iterations, in l1. Repeated ones must average over
        # oscillations, which are smoother in l2.
        span = 2 if self._rule == "once" else self._due // 2
        error = point.l1 if self._rule == "once" else point.l2
        if self._count == self._due - span:
            self._marked = error
        elif self._count == self._due and self._rule == "spectral":
            self._value = theory.optimal_relaxation(self._spectral_rate(point))
        elif self._count == self._due and self._rule in ("once", "adaptive"):
            self._learn((error / self._marked) ** (1 / span))
            if self._rule == "adaptive":
                self._count, self._due = 0, self._wait()
        return self._value

    def _wait(self) -> int:
        """The iterations after which a change of relaxation has died down."""
        return max(self._period, int(_SETTLING / (2 - self._value)))

    def _learn(self, contraction: float) -> None:
        omega = self._value
        if not omega - 1 < contraction < 1:
            return
        rate = (contraction + omega - 1) ** 2 / (contraction * omega**2)  # Young's relation
        best = theory.optimal_relaxation(min(rate, 1.0))
        self._value = best if self._rule == "once" else min(best, 2 - (2 - omega) / _BOLDEST)

    def _spectral_rate(self, point: Point) -> float:
        xp, hessian = self._objective.xp, self._objective.hessian(point)
        return theory.second_eigenvalue(
            lambda x: xp.to_numpy(hessian.gram(xp.asarray(x))), xp.to_numpy(hessian.diagonal)
        )

    def _guaranteed(self) -> float:
        objective = self._objective
        K = as_matrix(objective.kernel.storage, len(objective.b))
        return theory.kernel_range(K, objective.a, objective.b)
