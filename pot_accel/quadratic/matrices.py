"""The gradient of the entropic iteration as a matrix. See `quadratic.loss` for the notation."""

import math

import numpy as np

from ..compiled import core
from ..result import Result
from .entropic import ACCURACY
from .loss import Loss

_PLAIN_SIDE = 128  # points: up to this many, the plain product costs less than any way round it
_PROBES_PER_POINT, _MOST_PROBES = 1 / 8, 128
_SPARE_PROBES = 4  # beyond the rank, without which a probe may miss a direction
_ZERO = 1e-13  # a singular value below this share of the largest is rounding
FLOAT32_ERROR = 2e-7  # of a product, relative to the change that is multiplied
_NOTHING = np.empty(0, np.float32)


class MatrixGradient:
    """``L0 + A(G)``, by the plain product."""

    def __init__(self, loss: Loss, start: np.ndarray | None) -> None:
        self._loss, spaces = loss, loss.spaces
        self._plan = spaces.a[:, None] * (spaces.b / spaces.mass) if start is None else start
        self._gradient = loss.linear.copy() if start is None else loss.gradient(start)
        self._next, self._change, self._difference = self._plan, 0.0, _NOTHING

    def cost(self) -> tuple[np.ndarray, float]:
        return self._gradient, 0.0

    def change_to(self, result: Result) -> float:
        self._next, factor = result.plan, 1 / self._loss.spaces.mass
        self._change = core.write_difference(
            self._next.ravel(), self._plan.ravel(), factor, self._difference.ravel()
        )
        return self._change

    def accept(self) -> None:
        self._plan = self._next
        self._update()

    def values(self) -> tuple[float, float]:
        return self._loss.value(self._plan, self._gradient), self._loss.spaces.linear(self._plan)

    def _update(self) -> None:
        self._gradient = self._loss.gradient(self._plan)


class RoundedGradient(MatrixGradient):
    """It multiplies only the plan's change, in float32, for as long as the rounding is harmless."""

    def __init__(self, loss: Loss, start: np.ndarray | None) -> None:
        super().__init__(loss, start)
        self._difference, self._drift = np.empty(self._plan.shape, np.float32), 0.0
        sizes = [math.sqrt(side.variance) or 1.0 for side in (loss.first, loss.second)]
        self._factor = loss.weight * loss.spaces.mass * sizes[0] * sizes[1]
        self._first, self._second = (
            np.divide(side.parts, size, out=np.empty(side.parts.shape, np.float32))
            for side, size in zip((loss.first, loss.second), sizes, strict=True)
        )

    def values(self) -> tuple[float, float]:
        if self._drift > FLOAT32_ERROR**2:
            super()._update()
        return super().values()

    def _update(self) -> None:
        self._drift += FLOAT32_ERROR * self._change
        if self._drift > ACCURACY * self._change:
            self._drift = 0.0
            super()._update()
            return
        for Da, Db in zip(self._first, self._second, strict=True):
            step = Da.T @ self._difference @ Db
            core.add_multiple(self._factor, step.ravel(), self._gradient.ravel())


class LowRankGradient(MatrixGradient):
    """For one side whose ``D`` has the range of a few columns, as with squared distances."""

    def __init__(self, loss: Loss, start: np.ndarray | None, side: int, basis: np.ndarray) -> None:
        super().__init__(loss, start)
        self._side, self._basis = side, basis
        own, self._other = (loss.first.parts[0], loss.second.parts[0])[:: 1 - 2 * side]
        self._coordinates = loss.weight * (basis.T @ own)

    def _update(self) -> None:
        plan = self._plan.T if self._side else self._plan
        rows = self._coordinates @ plan @ self._other
        left, right = (rows.T, self._basis.T) if self._side else (self._basis, rows)
        np.matmul(left, right, self._gradient)
        self._gradient += self._loss.linear


class ProximalGradient:
    """The cost of the proximal point method, ``L - reg * log(G)``: the sum of all ``L`` so far."""

    def __init__(self, gradient: MatrixGradient, start: np.ndarray | None, reg: float) -> None:
        self.change_to, self.accept = gradient.change_to, gradient.accept
        self.values = gradient.values
        self._gradient, self._sum = gradient, 0.0 if start is None else -reg * np.log(start)

    def cost(self) -> tuple[np.ndarray, float]:
        self._sum += self._gradient.cost()[0]
        return self._sum, 0.0


def quickest_gradient(loss: Loss, start: np.ndarray | None) -> MatrixGradient:
    if max(loss.spaces.shape) <= _PLAIN_SIDE:
        return MatrixGradient(loss, start)
    for side, structure in enumerate((loss.first, loss.second)):
        if len(structure.parts) == 1 and (basis := _narrow_range(structure.parts[0])) is not None:
            return LowRankGradient(loss, start, side, basis)
    return RoundedGradient(loss, start)


def _narrow_range(D: np.ndarray) -> np.ndarray | None:
    """An orthonormal basis of the range, if a random probe finds all of it.

    Only a rank that is low to rounding will do. Approximate factors lead to other optima.
    """
    count = int(min(_PROBES_PER_POINT * len(D), _MOST_PROBES))
    if count <= _SPARE_PROBES:
        return None
    probes = np.random.default_rng(0).standard_normal((len(D), count))
    basis, values, _ = np.linalg.svd(D @ probes, full_matrices=False)
    rank = np.count_nonzero(values > _ZERO * values[0])
    return np.ascontiguousarray(basis[:, :rank]) if rank + _SPARE_PROBES <= count else None
