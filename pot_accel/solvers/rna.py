"""Regularised nonlinear acceleration: Thibault, Chizat, Dossal and Papadakis, section 3."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .. import checks
from ..backend import Array, Ops
from ..kernels.kernel import Kernel, Point
from .base import Context, Method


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
    safeguard : bool, default True
        Keep an extrapolation only if the dual objective does not fall.
    """

    order: int = 8
    relaxation: float = 1.0
    ridge: float = 1e-10
    safeguard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("order", self.order)
        checks.number("relaxation", self.relaxation, 0, 2)
        checks.number("ridge", self.ridge, closed=True)
        checks.flag("safeguard", self.safeguard)

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        xp = kernel.xp
        memory = _Memory(xp, int(self.order), len(kernel.b), self.ridge)
        # In this norm the linearised iteration is symmetric, and light columns cannot dominate.
        scale = xp.sqrt(kernel.b)
        context.log.setdefault("n_rejected", 0)
        while True:
            residual = xp.log(kernel.b / point.columns)
            trial = kernel.sweep(memory.mix(point.g + self.relaxation * residual, scale * residual))
            if self.safeguard:
                gain, noise = xp.floats(*kernel.gain(point, trial))
                if not gain + noise >= 0:
                    trial = kernel.sweep(point.g + residual)
                    memory.clear()
                    context.log["n_rejected"] += 1
            point = trial
            yield point


class _Memory:
    """The last few images and residuals of a fixed-point map, with the residuals' Gram matrix."""

    def __init__(self, xp: Ops, order: int, size: int, ridge: float) -> None:
        self._xp, self._ridge, self._count = xp, ridge, 0
        self._images, self._residuals = xp.zeros((order, size)), xp.zeros((order, size))
        self._gram = np.zeros((order, order))

    def clear(self) -> None:
        self._count = 0

    def mix(self, image: Array, residual: Array) -> Array:
        """Remember a step, and combine the images so that the residuals cancel best (eq. 14, 17)."""
        slot = self._count % len(self._gram)
        self._count += 1
        k = min(self._count, len(self._gram))
        self._images[slot], self._residuals[slot] = image, residual
        self._gram[slot, :k] = self._gram[:k, slot] = self._xp.to_numpy(self._residuals[:k] @ residual)
        gram = self._gram[:k, :k].copy()
        gram.flat[:: k + 1] += self._ridge * gram.trace()
        _, weights, failed = lapack.dposv(gram, np.ones(k))
        if failed or k == 1:
            return image
        # The weights sum to one, so mixing differences is the same, with less rounding.
        return image + self._xp.asarray(weights / weights.sum()) @ (self._images[:k] - image)
