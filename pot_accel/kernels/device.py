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

    def __init__(self, xp: Ops, logits: Array) -> None:
        self.row_max = xp.max(logits, 1)
        logits -= self.row_max[:, None]
        self._matrix = flushed_exp(xp, logits)
        self.depth = -0.4 * math.log(xp.tiny)  # The rest of the range is for the weights.
        self.max_drift = self.depth / 2

    def product(self, x: Array, w: Array, power: float, rough: bool = False) -> tuple[Array, Array]:
        s = self._matrix @ x
        return s, (w * s**power if power else w) @ self._matrix
