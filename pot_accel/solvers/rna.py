"""Regularised nonlinear acceleration: Thibault, Chizat, Dossal and Papadakis, section 3."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays.ops import Array, Ops
from ..compiled import core, tuning
from ..engine.method import Context, Method
from ..engine.objective import Objective, Point
from ..guards import checks

# Iterations between tests for a plateau; healthy extrapolation pauses for fewer.
_PLATEAU_LENGTH = 50
_PLATEAU_CHANGE = 0.01  # on a plateau the error changes by less than this share


@dataclass(frozen=True, kw_only=True)
class Rna(Method):
    """Sinkhorn's iteration, extrapolated from its last few steps (Anderson mixing).

    Parameters
    ----------
    order : int, default 8
        The number of steps remembered. With 1, and ``relaxation=1``, this is Sinkhorn.
    relaxation : float, default 1
        The paper's omega, in (0, 2).
    ridge : float, default 1e-10
        The paper's lambda, relative to the trace of the residuals' Gram matrix.
    absolute_ridge : bool, default False
        Add ``ridge`` as the paper does: as it is, to the Gram matrix of unweighted residuals in
        the units of the cost.
    safeguard : bool, default True
        Keep an extrapolation only if the dual objective does not fall, and take long steps over
        plateaus.
    """

    order: int = tuning.ORDER
    relaxation: float = 1.0
    ridge: float = tuning.RIDGE
    absolute_ridge: bool = False
    safeguard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("order", self.order)
        checks.number("relaxation", self.relaxation, 0, 2)
        checks.number("ridge", self.ridge, closed=True)
        checks.flag("absolute_ridge", self.absolute_ridge)
        checks.flag("safeguard", self.safeguard)

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        xp = objective.xp
        memory = _Memory(xp, int(self.order), len(point.g), self.ridge, self.absolute_ridge)
        # In this norm the linearised iteration is symmetric, and light columns cannot dominate.
        weights, weighed_at = objective.column_weights(point), point.l1
        scale = objective.reg if self.absolute_ridge else xp.sqrt(weights)
        reweighs = not (self.absolute_ridge or weights is objective.b)
        context.log.setdefault("n_rejected", 0)
        earlier, crosses = point, self.safeguard and self.order > 1
        for n_iter in itertools.count(1):
            step = self._step(objective, point)
            image = point.g + (step if self.relaxation == 1 else self.relaxation * step)
            mixed = memory.mix(image, scale * step)
            is_wild = self.safeguard and objective._overshoots(point, mixed)
            trial = point if is_wild else objective.sweep(mixed)
            if is_wild or (self.safeguard and not objective.gain(point, trial) >= 0):
                trial = objective.sweep(point.g + point.step)
                memory.clear()
                context.log["n_rejected"] += 1
            point = trial
            if crosses and n_iter % _PLATEAU_LENGTH == 0:
                if abs(point.l2 - earlier.l2) < _PLATEAU_CHANGE * point.l2:
                    point = _cross_plateau(objective, point, point.g - earlier.g)
                    memory.clear()
                earlier = point
            if reweighs and point.l1 < tuning.REWEIGH * weighed_at:
                scale, weighed_at = xp.sqrt(objective.column_weights(point)), point.l1
                memory.clear()
            yield point

    def _step(self, objective: Objective, point: Point) -> Array:
        """The step of the fixed-point map that is extrapolated."""
        return point.step


def _cross_plateau(objective: Objective, point: Point, direction: Array) -> Point:
    """Go on in doubling steps while the dual rises.

    On a plateau the residuals are all equal, and mixing them tells nothing of how far to go.
    """
    (size,) = objective.xp.floats(abs(direction).max())
    while 0 < size <= objective.longest_step:
        trial = objective.sweep(point.g + direction)
        if not (trial.dual > point.dual and objective.gain(point, trial) >= 0):
            break
        point, direction, size = trial, 2 * direction, 2 * size
    return point


class _Memory:
    """The last few steps of a fixed-point map, in a ring, with their residuals' Gram matrix."""

    def __init__(self, xp: Ops, order: int, size: int, ridge: float, absolute: bool) -> None:
        self._xp, self._ridge, self._absolute, self._count = xp, float(ridge), absolute, 0
        # Differences of images, because the large weights would magnify the rounding of images.
        self._changes, self._residuals = xp.zeros((order, size)), xp.zeros((order, size))
        self._image, self._gram = xp.zeros(size), np.zeros((order, order))

    def clear(self) -> None:
        self._count = 0

    def mix(self, image: Array, residual: Array) -> Array:
        """Remember a step, and combine the images so that the residuals cancel best (eq. 14)."""
        xp, order = self._xp, len(self._gram)
        slot, weights = self._count % order, np.empty(order)
        self._changes[slot], self._residuals[slot] = image - self._image, residual
        self._image, self._count = image, self._count + 1
        self._gram[slot] = self._gram[:, slot] = xp.to_numpy(xp.matmul(self._residuals, residual))
        if (count := min(self._count, order)) == 1:
            return image
        ridge = self._ridge / self._gram.diagonal()[:count].sum() if self._absolute else self._ridge
        core.mixing_weights(self._gram, slot, count, ridge, weights)
        return image - xp.matmul(self._changes.T, xp.asarray(weights))
