"""Nonlinear conjugate gradients for the Bregman projection: Kemertas et al., algorithm 2."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from ..backend import Array
from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .line_search import approximate_wolfe


@dataclass(frozen=True, kw_only=True)
class Ncg(Method):
    """Polak-Ribiere directions from the Sinkhorn direction or, unpreconditioned, the gradient."""

    preconditioned: bool = True
    semi_dual: bool = True

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        xp = kernel.xp
        weights = kernel.b if self.semi_dual else xp.concatenate([kernel.a, kernel.b])
        sums = self._sums(kernel, point)
        previous, direction, slope = sums - weights, xp.zeros(len(weights)), -1.0
        step = 1.0 if self.preconditioned else 1 / xp.floats(weights.max())[0]
        while True:
            gradient = sums - weights  # eq. 18
            descent = self._sinkhorn(kernel, point) if self.preconditioned else -gradient
            beta = xp.dot(gradient - previous, descent) / slope  # eq. 20, its sign corrected
            direction = descent + beta * direction
            slope, size = xp.floats(xp.dot(gradient, direction), abs(direction).max())
            if not slope < 0:
                direction = descent
                slope, size = xp.floats(xp.dot(gradient, direction), abs(direction).max())
            if not slope < 0:
                return
            evaluate = partial(self._evaluate, kernel, point, direction, weights)
            step, (point, sums) = approximate_wolfe(
                evaluate, slope, step, kernel.longest_step / size
            )
            previous = gradient
            yield point

    def _sinkhorn(self, kernel: Kernel, point: Point) -> Array:
        """Minus eq. 19."""
        xp = kernel.xp
        return (
            point.step
            if self.semi_dual
            else xp.concatenate([xp.log(kernel.a / point.rows), point.step])
        )

    def _sums(self, kernel: Kernel, point: Point) -> Array:
        return (
            point.columns if self.semi_dual else kernel.xp.concatenate([point.rows, point.columns])
        )

    def _evaluate(
        self, kernel: Kernel, point: Point, direction: Array, weights: Array, step: float
    ) -> tuple[float, tuple[Point, Array]]:
        """The slope at a step along the direction (eq. 29), and the point there."""
        move, n = step * direction, len(point.f)
        if self.semi_dual:
            trial = kernel.sweep(point.g + move)
        else:
            trial = kernel.sweep(point.g + move[n:], point.f + move[:n], relaxation=0)
        sums = self._sums(kernel, trial)
        return kernel.xp.floats(kernel.xp.dot(direction, sums - weights))[0], (trial, sums)
