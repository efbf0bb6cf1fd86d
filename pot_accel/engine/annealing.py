"""Annealing, which is mirror descent (Kemertas et al., section 3.1): its stages and its guesses."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays.ops import Array
from ..compiled import core, tuning
from ..costs.cost import Cost
from .method import Method

_CLUSTERED = 600.0  # spread / reg from which a plan splits into nearly disconnected clusters
_LONG_WAY = 8.0  # a fall in reg by this factor turns an error of a few nats into too many


def spread(cost: Cost, exact: bool = False) -> float:
    """The scale of the costs, without the row and column offsets that leave the plan unchanged.

    If ``exact``, differences count down to the rounding of float64, and else of float32.
    """
    return core.spread(np.array(cost.sample(), dtype=np.float64, order="C"), exact)


def first_reg(method: Method, scale: float, stride: int) -> float:
    """The ``reg`` at which to start from cold. Where sweeps come in strides, they are cheaper."""
    return method.first_reg or scale / (tuning.FIRST_SHARPNESS * math.sqrt(stride))


def early_regs(method: Method, first: float, last: float) -> list[float]:
    """The ``reg`` of each stage before the one at ``last``."""
    if method.schedule is not None:
        return [float(reg) for reg in method.schedule if reg > last]
    if first <= last:
        return []
    steps = (math.log(first) - math.log(last)) / math.log(method.ratio)
    if method.first_reg:
        return [first / method.ratio**k for k in range(math.ceil(steps - 1e-9))]
    return [last * method.ratio**k for k in range(round(steps), 0, -1)]


def endless_regs(method: Method, first: float) -> Iterator[float]:
    """The ``reg`` of each stage on the way to zero."""
    *earlier, reg = [first] if method.schedule is None else list(method.schedule) or [first]
    yield from earlier
    while True:
        yield reg
        reg /= method.ratio


def early_error(method: Method, reg: float, scale: float, entropy: float) -> float:
    """The l1 error at which an early stage ends. ``entropy`` is that of the sharper marginal."""
    return method.tau * entropy * reg / scale if scale * entropy > 0 else math.inf


def needs_lightest(reg: float, last: float, scale: float) -> bool:
    """Whether this stage's error must fall below the lightest weight.

    Once the plan splits into clusters, the error in the potential of a point that is in the wrong
    one grows like ``1 / reg``, and no method corrects thousands of nats quickly.
    """
    return scale > _CLUSTERED * reg and reg > _LONG_WAY * last


class Path:
    """The column potentials met so far, as a function of ``gamma = 1 / reg``.

    It begins at ``gamma = 0``, where the plan is the product of the weights.
    """

    def __init__(self, log_b: Array, extrapolation: str) -> None:
        self._points: list[tuple[float, Array]] = [(0.0, log_b)]
        self._extrapolation = extrapolation

    def add(self, reg: float, g: Array) -> None:
        self._points = [*(point for point in self._points[-2:] if point[0] < 1 / reg), (1 / reg, g)]

    def guess(self, reg: float) -> Array | None:
        """The potential to start from at ``reg``, or None before the first stage."""
        gamma, g = self._points[-1]
        if not gamma:
            return None
        if self._extrapolation == "scaling":
            return g / (gamma * reg)
        return g + (1 / reg - gamma) * self.slope()

    def slope(self) -> Array:
        """The derivative at the latest point. It tends to the potential of exact transport."""
        (gamma1, g1), (gamma, g) = self._points[-2:]
        slope = (g - g1) / (gamma - gamma1)  # eq. 13
        if self._extrapolation == "quadratic" and len(self._points) == 3:
            gamma2, g2 = self._points[0]
            earlier = (g1 - g2) / (gamma1 - gamma2)
            slope = slope + (slope - earlier) * ((gamma - gamma1) / (gamma - gamma2))  # eq. 15
        return slope
