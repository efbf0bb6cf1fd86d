"""Successive overrelaxation: Thibault, Chizat, Dossal and Papadakis, section 4."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ..engine.method import Context, Method
from ..engine.objective import Objective, Point
from ..guards import checks
from .relaxation import RULES, Target

# Newton steps for the root in eq. 28, which leave far less than any security distance.
_ROOT_STEPS = 5
_SERIES_BELOW = 1e-4  # |log ratio| under which eq. 25 cancels, and its expansion is exact enough
_OSCILLATING = 1.9  # the relaxation from which most of the marginal error is oscillation
_SMOOTH_EVERY = 60  # iterations between tests of whether plain sweeps would then meet the target
_SMOOTHING_SWEEPS = 5  # plain sweeps in such a test, enough to damp the fast modes
_LOWEST_LOG_RATIO = -40.0  # below this the largest safe relaxation is taken to be 1


@dataclass(frozen=True, kw_only=True)
class Sor(Method):
    """Sinkhorn's half steps, each overshooting as far as a Lyapunov function allows.

    Parameters
    ----------
    relaxation : float or {"adaptive", "once", "spectral", "a_priori"}, default "adaptive"
        The target, in (0, 2), or how to find it (Lehmann et al.): from the ratio of residuals,
        again and again or once; from the second singular value of the plan; or from the range in
        which convergence is guaranteed.
    estimate_after : int, default 10
        The number of iterations before, and between, estimates of the target.
    safeguard : bool, default True
        False relaxes by the target at every step, whether or not that converges.
    security : float, default 1e-3
        The paper's delta: the distance kept from the largest safe relaxation.
    """

    relaxation: float | str = "adaptive"
    estimate_after: int = 10
    safeguard: bool = True
    security: float = 1e-3

    # Near a relaxation of 2 the error rises for thousands of steps.
    patience: ClassVar[int] = 15_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.relaxation, str):
            checks.choice("relaxation", self.relaxation, RULES)
        else:
            checks.number("relaxation", self.relaxation, 0, 2)
        checks.count("estimate_after", self.estimate_after, 2)
        checks.flag("safeguard", self.safeguard)
        checks.number("security", self.security, 0, 1)

    @property
    def _moves_rows(self) -> bool:
        return True

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        estimator = Target(self.relaxation, int(self.estimate_after), objective, context)
        for n_iter in itertools.count(1):
            context.log["relaxation"] = target = estimator.update(point)
            relaxation = self._allowed(target, -point.highest_step)
            g = point.g + relaxation * point.step
            # The rows' ratios are known only after the sweep that also applies their step. So
            # take the target, and sweep again if eq. 29 gives another.
            trial = objective.sweep(g, point.f, target)
            if self.safeguard and target > 1:
                (least,) = objective.xp.floats((point.f - trial.f).min())
                row_relaxation = self._allowed(target, least / target)
            else:
                row_relaxation = target
            is_kept = row_relaxation == target
            point = trial if is_kept else objective.sweep(g, point.f, row_relaxation)
            yield point
            oscillates = self.relaxation == "adaptive" and target > _OSCILLATING
            if oscillates and n_iter % _SMOOTH_EVERY == 0:
                smoothed = _smoothed(objective, point)
                if context.error(smoothed) <= context.target:
                    yield smoothed

    def _allowed(self, target: float, least_log_ratio: float) -> float:
        """Eq. 29."""
        # The largest safe relaxation is at least 2 + t / 3, which mostly settles the matter.
        if not self.safeguard or target <= max(1, 2 + least_log_ratio / 3 - self.security):
            return target
        return min(max(1.0, largest_safe_relaxation(least_log_ratio) - self.security), target)


def _smoothed(objective: Objective, point: Point) -> Point:
    """The point after a few plain sweeps, whose marginals may be better by orders of magnitude."""
    point = objective.sweep(point.g + point.step / 2)
    for _ in range(_SMOOTHING_SWEEPS):
        point = objective.sweep(point.g + point.step)
    return point


def largest_safe_relaxation(log_ratio: float) -> float:
    """Eq. 28: the largest omega in [1, 2] for which eq. 25 is not negative at this ratio."""
    t = log_ratio
    if t > -_SERIES_BELOW:
        return 2 + min(t, 0) / 3
    if not t > _LOWEST_LOG_RATIO:
        return 1.0
    # With z = -(omega - 1) t, the root solves z = log(exp(t) - t + z). Start to its right.
    offset = math.expm1(t) - t
    z = min(-t, 1 + math.log1p(offset))
    for _ in range(_ROOT_STEPS):
        z -= (math.expm1(z) - z - offset) / math.expm1(z)
    return 1 - z / t
