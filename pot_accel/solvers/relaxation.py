"""The target of overrelaxation: Lehmann, von Renesse, Sambale and Uschmajew, section 4."""

import math

from .. import theory
from ..kernels.entries import as_matrix
from ..kernels.kernel import Kernel, Point
from .base import Context

RULES = ("adaptive", "once", "spectral", "a_priori")

_BOLDEST = 3.0  # the most that one estimate may shrink 2 - omega: early ones are often far off
_INSIDE = 0.99  # of the a priori range, which is open


class Target:
    """The relaxation to aim for, as the iterations reveal Sinkhorn's rate."""

    def __init__(self, rule: float | str, period: int, kernel: Kernel, context: Context) -> None:
        self._rule, self._period, self._kernel, self._context = rule, period, kernel, context
        self._count, self._marked = 0, math.nan
        self._value = 1.0
        if not isinstance(rule, str):
            self._value = float(rule)
        elif rule == "a_priori":
            self._value += _INSIDE * (self._guaranteed() - 1)
        elif rule == "adaptive":  # A smaller reg needs at least the relaxation of the stage before.
            self._value = context.log.get("relaxation", 1.0)

    def update(self, point: Point) -> float:
        """The target for the iteration that starts at ``point``."""
        count, period = self._count, self._period
        self._count += 1
        if self._rule == "spectral" and count == period:
            self._value = theory.optimal_relaxation(self._spectral_rate(point))
        elif self._rule == "adaptive" or (self._rule == "once" and count <= period):
            # The end of a period shows the slow modes best.
            span = 2 if self._rule == "once" else period // 2
            if count and count % period == 0:
                self._learn((self._marked / self._context.reduction) ** (1 / span))
            if (count + span) % period == 0:
                self._marked = self._context.reduction
        return self._value

    def _learn(self, contraction: float) -> None:
        omega = self._value
        if not omega - 1 < contraction < 1:
            return
        rate = (contraction + omega - 1) ** 2 / (contraction * omega**2)  # Young's relation
        best = theory.optimal_relaxation(min(rate, 1.0))
        self._value = best if self._rule == "once" else min(best, 2 - (2 - omega) / _BOLDEST)

    def _spectral_rate(self, point: Point) -> float:
        xp, plan = self._kernel.xp, self._kernel.plan(point)
        return theory.second_eigenvalue(
            lambda x: xp.to_numpy(plan.gram(xp.asarray(x))), xp.to_numpy(point.columns)
        )

    def _guaranteed(self) -> float:
        kernel = self._kernel
        K = as_matrix(kernel.plan(kernel.start).storage, len(kernel.b))
        return theory.kernel_range(K, kernel.a, kernel.b)
