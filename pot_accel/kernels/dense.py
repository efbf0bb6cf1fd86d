"""The whole kernel, stored in float32 or float64."""

import numpy as np

from ..compiled import products, scans, threads
from .interface import Anchor, Storage
from .tiles import TiledCost

# What is left of exp's range in each format after the span of the weights.
_DEPTHS = {np.float32: 40.0, np.float64: 200.0}


class DenseStorage(Storage):
    """Every entry, in a matrix."""

    def __init__(self, cost: TiledCost, anchor: Anchor, dtype: type[np.floating]) -> None:
        n, m = cost.shape
        self.matrix = K = np.empty((n, m), dtype)
        self.top = top = np.empty(n)
        self.depth = _DEPTHS[dtype]
        cost.each_tile(lambda t: scans.fill(t.source, anchor.gamma, anchor.g, top[t.rows], K[t.rows]))
        self._parts = threads.split(n, threads.shares(n * m))

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        K, s = self.matrix, np.empty(len(w))
        if rough:
            x = x.astype(K.dtype, copy=False)

        def multiply(rows: slice) -> np.ndarray:
            t = np.zeros(len(x), x.dtype)
            products.dense(K[rows], x, w[rows], float(power), s[rows], t)
            return t

        first, *others = threads.run(multiply, self._parts)
        return s, sum(others, first)

    def entries(self) -> np.ndarray:
        return self.matrix
