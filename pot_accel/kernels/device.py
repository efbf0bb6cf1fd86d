"""The whole kernel on a device, written on POT's backend object."""

import math

from ..arrays.ops import Array, Ops
from .storage import Storage


def flushed_exp(xp: Ops, logs: Array) -> Array:
    """``exp``, with zeros in place of results so small that their products would be subnormal."""
    lowest = 0.8 * math.log(xp.tiny)
    return xp.exp(xp.clip(logs, lowest, None)) * (logs > lowest)


class DeviceStorage(Storage):
    """The whole kernel, beside the cost."""

    def __init__(self, xp: Ops, matrix: Array, row_max: Array) -> None:
        self._matrix, self.row_max = matrix, row_max
        self.depth = -0.4 * math.log(xp.tiny)  # The rest of the range is for the weights.
        self.max_drift = self.depth / 2

    def product(self, x: Array, w: Array, power: float, rough: bool = False) -> tuple[Array, Array]:
        s = self._matrix @ x
        return s, (w * s**power if power else w) @ self._matrix
