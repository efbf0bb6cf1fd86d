"""Successive overrelaxation: Thibault, Chizat, Dossal and Papadakis, section 4."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from .. import checks
from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .relaxation import RULES, Target

_ROOT_STEPS = 5  # of Newton's method for eq. 28: far closer than any security distance
_SERIES_BELOW = 1e-4  # |log ratio| under which eq. 25 cancels, and its expansion is exact enough
_RINGING = 1.9  # the relaxation from which most of the marginal error is the overshoot itself
_CALM_EVERY = 60  # iterations between looks beneath it, which then cost a tenth of the time
_CALM_SWEEPS = 5  # enough for the fast modes, which hold most of the overshoot
_HOPELESS = -40.0  # log ratio under which the safe relaxation is 1 for any purpose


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

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        estimator = Target(self.relaxation, int(self.estimate_after), kernel, context)
        row_relaxation, throttled = 1.0, False
        for n_iter in itertools.count(1):
            context.log["relaxation"] = target = estimator.update(point)
            relaxation = self._allowed(target, -point.highest_step)
            g = point.g + relaxation * point.step
            # The rows' ratios are known only after the sweep that also applies their step. So
            # guess the relaxation, and in the rare case that it was not allowed, sweep again.
            guess = min(row_relaxation, relaxation) if throttled else relaxation
            trial = kernel.sweep(g, point.f, guess)
            if self.safeguard and target > 1:
                (least,) = kernel.xp.floats((point.f - trial.f).min())
                row_relaxation = self._allowed(target, least / guess)
            else:
                row_relaxation = target
            throttled = row_relaxation < target
            point = trial if guess <= row_relaxation else kernel.sweep(g, point.f, row_relaxation)
            yield point
            if self.relaxation == "adaptive" and target > _RINGING and n_iter % _CALM_EVERY == 0:
                calm = _calm(kernel, point)
                if context.error(calm) <= context.target:
                    yield calm

    def _allowed(self, target: float, least_log_ratio: float) -> float:
        """Eq. 29."""
        # The largest safe relaxation is at least 2 + t / 3, which mostly settles the matter.
        if not self.safeguard or target <= max(1, 2 + least_log_ratio / 3 - self.security):
            return target
        return min(max(1.0, largest_safe_relaxation(least_log_ratio) - self.security), target)


def _calm(kernel: Kernel, point: Point) -> Point:
    """The point after a few plain sweeps, whose marginals may be better by orders of magnitude."""
    point = kernel.sweep(point.g + point.step / 2)
    for _ in range(_CALM_SWEEPS):
        point = kernel.sweep(point.g + point.step)
    return point


def largest_safe_relaxation(log_ratio: float) -> float:
    """Eq. 28: the largest omega in [1, 2] for which eq. 25 is not negative at this ratio."""
    t = log_ratio
    if t > -_SERIES_BELOW:
        return 2 + min(t, 0) / 3
    if not t > _HOPELESS:
        return 1.0
    # With z = -(omega - 1) t, the root solves z = log(exp(t) - t + z). Start to its right.
    offset = math.expm1(t) - t
    z = min(-t, 1 + math.log1p(offset))
    for _ in range(_ROOT_STEPS):
        z -= (math.expm1(z) - z - offset) / math.expm1(z)
    return 1 - z / t
