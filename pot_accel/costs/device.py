"""A cost matrix on a device, and a batch of them."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import ALL, Index, spread_out
from ..arrays.device import DeviceOps
from ..arrays.ops import Array
from ..compiled import tuning
from ..kernels.device import DeviceStorage
from ..kernels.storage import Anchor, Potentials, Storage
from .cost import Cost, Measurement, invalid_cost


class Exponents(NamedTuple):
    """Computes ``f + g - gamma * M`` without the rounding errors of its large terms.

    Those are about ``eps * M / reg``: in float32, 0.01 nats for costs of 100 at a ``reg``
    of 0.001. A check that repeated them would pass the plan of another cost. So each potential is
    split into a coarse part in the units of the cost, and a small rest. Coarse parts have so few
    digits that their sum is exact, and subtracting ``M`` from it rounds only the small difference.
    """

    gamma: float
    f_coarse: Array
    g_coarse: Array
    f_rest: Array
    g_rest: Array

    @classmethod
    def at(
        cls, xp: DeviceOps, gamma: float, f: np.ndarray, g: np.ndarray, batch: tuple[int, ...] = ()
    ) -> "Exponents":
        """For potentials on the host, and costs in the precision of ``xp``."""
        both = np.concatenate([f, g])
        costs = np.nan_to_num(both / gamma, nan=0, posinf=0, neginf=0)
        unit = max(math.ldexp(xp.eps, math.frexp(abs(costs).max())[1]), xp.tiny)
        coarse = unit * np.round(costs / unit)
        parts = xp.asarray(np.stack([coarse, both - gamma * coarse]))
        f_parts = parts[:, : len(f)].reshape((2, *batch, -1, 1))
        g_parts = parts[:, len(f) :].reshape((2, *batch, 1, -1))
        return cls(gamma, f_parts[0], g_parts[0], f_parts[1], g_parts[1])

    def of(self, M: Array, rows: slice = ALL) -> Array:
        """The exponents for these rows' costs, in a new array."""
        logs = self.f_coarse[rows] + self.g_coarse
        logs -= M
        logs *= self.gamma
        logs += self.f_rest[rows]
        logs += self.g_rest
        return logs


class DeviceCost(Cost):
    """A matrix that never leaves its device. At most one more of its size exists at a time."""

    xp: DeviceOps

    def __init__(self, matrix: Array, xp: DeviceOps) -> None:
        self._matrix, self.xp, self._batch = matrix, xp, tuple(matrix.shape[:-2])
        n, m = (math.prod(self._batch) * int(size) for size in matrix.shape[-2:])
        self.shape = (n, m)

    def block(self, rows: Index, columns: Index) -> Array:
        i, j = self.xp.index(rows), self.xp.index(columns)
        return self._matrix[i if slice in (type(i), type(j)) else i[:, None], j]

    def restrict(self, rows: Index, columns: Index) -> "DeviceCost":
        return DeviceCost(self.block(rows, columns), self.xp)

    def summands(self) -> list[Array]:
        return [self._matrix]

    def validate(self) -> bool:
        return survey(self.xp, self._matrix)

    def build(self, anchor: Anchor) -> Storage:
        row_max = self.max_logits(anchor.gamma, anchor.g, 1)
        top, g = self.xp.to_float64(row_max, anchor.g)
        return DeviceStorage(self.xp, self._kernel(anchor.gamma, -top, g), row_max)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        xp, (f, g, df, dg) = self.xp, potentials
        plan = self._kernel(gamma, *xp.to_float64(f, g))
        # As factors, the corrections keep the digits that a float32 exponent would lose.
        plan *= self._laid(xp.exp(df), 0)
        plan *= self._laid(xp.exp(dg), 1)
        rows, columns = (xp.sum(plan, axis).reshape(-1) for axis in (-1, -2))
        return Measurement(rows, columns, self.row_costs(plan).sum(), plan)

    def row_costs(self, plan: Array) -> Array:
        """``(plan * M).sum(-1)``."""
        xp, M = self.xp, self._matrix
        return xp.concatenate([paid(xp, plan[k], M[k]) for k in xp.blocks(M.shape)])

    def max_logits(self, gamma: float, potential: Array, axis: int) -> Array:
        logits = self._matrix * -gamma
        logits += self._laid(potential, axis)
        return self.xp.max(logits, axis - 2).reshape(-1)

    def _kernel(self, gamma: float, f: np.ndarray, g: np.ndarray) -> Array:
        exponents = Exponents.at(self.xp, gamma, f, g, self._batch)
        return self.xp.exp_in_place(exponents.of(self._matrix))

    def _laid(self, vector: Array, axis: int) -> Array:
        """A value for each row (axis 0) or column, shaped to broadcast against the matrix."""
        return vector.reshape((*self._batch, 1, -1) if axis else (*self._batch, -1, 1))


class DeviceStack(DeviceCost):
    """A stack of matrices as one cost, which has them on its diagonal and forbids other pairs.

    Its kernel and its plan are stacks too.
    """

    def block(self, rows: Index, columns: Index) -> Array:
        xp, (_, n, m) = self.xp, self._matrix.shape
        i, j = np.arange(self.shape[0])[rows, None], np.arange(self.shape[1])[columns]
        costs = self._matrix[xp.index(i // n), xp.index(i % n), xp.index(j % m)]
        return xp.where(xp.index(i // n == j // m), costs, xp.zeros(1) + math.inf)

    def widest_row(self) -> float:
        return DeviceCost(self._matrix.reshape(self.shape[0], -1), self.xp).widest_row()

    def sample(self) -> np.ndarray:
        rows, columns = (spread_out(size, tuning.SAMPLE_SIDE) for size in self._matrix.shape[1:])
        return self.xp.to_numpy(self._matrix[0, rows, columns])


def paid(xp: DeviceOps, plan: Array, M: Array) -> Array:
    """``(plan * M).sum(-1)``, where a forbidden pair costs nothing because it has no mass."""
    terms = xp.clip(M, None, xp.huge)
    terms *= plan
    return xp.sum(terms, -1)


def survey(xp: DeviceOps, M: Array, first_row: int = 0) -> bool:
    """`Cost.validate` for some rows of a cost."""
    low, high = xp.floats(*xp.extremes(M))
    if not low > -math.inf:
        costs = xp.to_numpy(M)
        first, *others = position = tuple(np.argwhere(~(costs > -np.inf))[0])
        raise invalid_cost((first_row + first, *others), costs[position])
    return high == math.inf
