"""A cost matrix on a device, and its kernel, written on POT's backend object."""

import math

import numpy as np

from ..backend import Array, Ops
from .interface import Anchor, Cost, Index, Measurement, Potentials, Storage, invalid_cost


def _exp(xp: Ops, logs: Array) -> Array:
    """``exp``, with zeros in place of results so small that their products would be subnormal."""
    lowest = 0.8 * math.log(xp.tiny)
    return xp.exp(xp.clip(logs, lowest, None)) * (logs > lowest)


class DeviceStorage(Storage):
    """The whole kernel, beside the cost."""

    def __init__(self, xp: Ops, logits: Array) -> None:
        self.top = xp.max(logits, 1)
        logits -= self.top[:, None]
        self._matrix = _exp(xp, logits)
        self.depth = -0.4 * math.log(xp.tiny)  # The rest of the range is for the weights.
        self.reach = self.depth / 2

    def product(self, x: Array, w: Array, power: float, rough: bool = False) -> tuple[Array, Array]:
        s = self._matrix @ x
        return s, (w * s**power if power else w) @ self._matrix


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
        return DeviceStorage(self.xp, self._logits(anchor.gamma, anchor.g[None, :]))

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        xp, (f, g, df, dg) = self.xp, potentials
        logs = self._logits(gamma, g[None, :])
        logs += f[:, None]
        # As factors, the corrections keep the digits that a float32 exponent would lose.
        plan = _exp(xp, logs) * xp.exp(df)[:, None] * xp.exp(dg)[None, :]
        linear = (plan * xp.where(plan > 0, self._matrix, plan)).sum()
        return Measurement(xp.sum(plan, 1), xp.sum(plan, 0), linear, plan)

    def tops(self, gamma: float, potential: Array, axis: int) -> Array:
        laid = potential[None, :] if axis == 1 else potential[:, None]
        return self.xp.max(self._logits(gamma, laid), axis)

    def _logits(self, gamma: float, potential: Array) -> Array:
        logits = self._matrix * -gamma
        logits += potential
        return logits
