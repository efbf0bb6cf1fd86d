"""The Hessians of several plans whose columns are to agree."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.ops import Array, Ops
from .hessian import Hessian

_LIGHT = 1e-3  # of its plan's error, which is the radius times the sum of the damping

DensePlans = Callable[[], list[np.ndarray]]
"""A function that computes each plan as a matrix."""


class _Blocks(Hessian):
    """A block for each plan. ``weights`` has an entry for each, and the rest is `Hessian`'s."""

    def __init__(
        self, xp: Ops, weights: Array, dense_plans: DensePlans | None, *hessian: Any
    ) -> None:
        super().__init__(*hessian)
        self._xp, self.weights, self.dense_plans = xp, weights[:, None], dense_plans
        self._by_plan = len(weights), -1

    def shortened(self, xp: Ops, step: Array, radius: float) -> Array:
        """As a whole, because the blocks must move together. Light columns are only clipped."""
        columns, damping = (x.reshape(self._by_plan) for x in (self.columns, self.column_extra))
        heavy = (columns > _LIGHT * radius * xp.sum(damping, 1)[:, None]).reshape(-1)
        step = step * (radius / xp.clip((abs(step) * heavy).max(), radius, None))
        return super().shortened(xp, step, radius)


class Coupled(_Blocks):
    """On the potentials whose weighted sum is zero.

    Products and right sides lose the part that this constraint takes up, chosen so that dividing
    by the diagonal gives potentials that meet it. So conjugate gradients never leave the subspace.
    """

    def __init__(self, xp: Ops, *blocks: Any) -> None:
        super().__init__(xp, *blocks)
        shares = self.weights / self.diagonal.reshape(self._by_plan)
        self._shares = shares / xp.sum(self.weights * shares, 0)

    def reduced(self, rhs: Array) -> Array:
        lines = rhs.reshape(self._by_plan)
        return (lines - self.weights * self._xp.sum(self._shares * lines, 0)).reshape(-1)

    def dot(self, x: Array, in_float32: bool = False) -> Array:
        return self.reduced(super().dot(x, in_float32))


class Debiased(_Blocks):
    """The same where the weighted sum ``h`` is the potential of a last, symmetric plan.

    That plan is ``exp(h + h' - M / reg)`` at mass one, and enters the objective with the opposite
    sign. Its entries in solutions and right sides are zero, and so is its weight in ``weights``.
    """

    definite = False

    def __init__(self, xp: Ops, *blocks: Any) -> None:
        super().__init__(xp, *blocks)
        self._last = xp.asarray(self.weights == 0)
        # At the solution the last plan's columns are the sum of the others'. Taking that sum here
        # keeps the curvature in h negative on the way there, whatever the damping.
        others = xp.sum(self.diagonal.reshape(self._by_plan)[:-1], 0)
        self.own_diagonal = others + self.column_extra.reshape(self._by_plan)[-1]

    def reduced(self, rhs: Array) -> Array:
        lines = rhs.reshape(self._by_plan)
        return ((1 - self._last) * lines - self.weights * lines[-1]).reshape(-1)

    def dot(self, x: Array, in_float32: bool = False) -> Array:
        xp, u, v = self._xp, self.plan.u, self.plan.v
        lines = x.reshape(self._by_plan)
        h = xp.sum(self.weights * lines, 0)
        x, m = ((1 - self._last) * lines + self._last * h).reshape(-1), len(h)
        s, t = self.plan.product(v * x, self.row_weights, 1, in_float32)
        image, own = self.diagonal * x - v * t, self.columns[-m:]
        mean = xp.dot(own, h) / own.sum()
        image[-m:] = self.own_diagonal * h + (u * s)[-m:] - 2 * mean * own
        return self.reduced(image)

    def symmetric_block(self, P: np.ndarray) -> np.ndarray:
        """What `dot` multiplies ``h`` by, as a matrix, if the last plan is ``P``."""
        own = self.columns[-len(P) :]
        return np.asarray(np.diag(self.own_diagonal) + P - np.outer(own, 2 * own / own.sum()))
