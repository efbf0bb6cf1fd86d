"""A cost matrix on a device."""

import math

import numpy as np

from ..arrays.blocks import Index
from ..arrays.ops import Array, Ops
from ..kernels.device import DeviceStorage, flushed_exp
from ..kernels.storage import Anchor, Potentials, Storage
from .cost import Cost, Measurement, invalid_cost


class DeviceCost(Cost):
    """A matrix that never leaves its device."""

    def __init__(self, matrix: Array, xp: Ops) -> None:
        self._matrix, self.xp = matrix, xp
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def block(self, rows: Index, columns: Index) -> Array:
        return self._matrix[self.xp.index(rows)][:, self.xp.index(columns)]

    def restrict(self, rows: Index, columns: Index) -> "DeviceCost":
        return DeviceCost(self.block(rows, columns), self.xp)

    def validate(self) -> bool:
        xp, M = self.xp, self._matrix
        low, high = xp.floats(M.min(), M.max())
        if not low > -math.inf:
            i = int(np.argmin(xp.to_numpy(xp.max(-M, 1)) < np.inf))
            row = xp.to_numpy(M[i])
            j = int(np.argmin(row > -np.inf))
            raise invalid_cost((i, j), row[j])
        return high == math.inf

    def build(self, anchor: Anchor) -> Storage:
        logits = self._logits(anchor.gamma, anchor.g[None, :])
        row_max = self.xp.max(logits, 1)
        logits -= row_max[:, None]
        return DeviceStorage(self.xp, flushed_exp(self.xp, logits), row_max)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        xp, (f, g, df, dg) = self.xp, potentials
        logs = self._logits(gamma, g[None, :])
        logs += f[:, None]
        # As factors, the corrections keep the digits that a float32 exponent would lose.
        plan = flushed_exp(xp, logs) * xp.exp(df)[:, None] * xp.exp(dg)[None, :]
        linear = (plan * xp.where(plan > 0, self._matrix, plan)).sum()
        return Measurement(xp.sum(plan, 1), xp.sum(plan, 0), linear, plan)

    def max_logits(self, gamma: float, potential: Array, axis: int) -> Array:
        laid = potential[None, :] if axis == 1 else potential[:, None]
        return self.xp.max(self._logits(gamma, laid), axis)

    def _logits(self, gamma: float, potential: Array) -> Array:
        logits = self._matrix * -gamma
        logits += potential
        return logits
