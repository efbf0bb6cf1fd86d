"""The whole kernel, stored in float32 or float64."""

from collections.abc import Iterator

import numpy as np

from ..arrays.blocks import ALL, Index
from ..compiled import core, threads, tuning
from .storage import Anchor, Tiles
from .tiled import TiledStorage

# The nats of exp's range in each format that are left once the weights have taken their share.
DEPTHS = {np.float32: 40.0, np.float64: tuning.FLOAT64_DEPTH}


class DenseStorage(TiledStorage):
    """Every entry, in a matrix."""

    def __init__(self, matrix: np.ndarray, row_max: np.ndarray) -> None:
        self.matrix, self.row_max = matrix, row_max
        self.depth = self.max_drift = DEPTHS[matrix.dtype.type]
        self.size, self.nbytes = matrix.size, matrix.nbytes
        self.parts = threads.split(len(matrix), threads.shares(matrix.size))

    @classmethod
    def build(cls, cost: Tiles, anchor: Anchor, dtype: type[np.floating]) -> "DenseStorage":
        K, top = np.empty(cost.shape, dtype), np.empty(cost.shape[0])
        cost.each_tile(
            lambda t: core.fill_kernel(t.source, anchor.gamma, anchor.g, top[t.rows], K[t.rows])
        )
        return cls(K, top)

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, in_float32: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        K, s = self.matrix, np.empty(len(w))
        if in_float32:
            x = x.astype(K.dtype, copy=False)

        if len(self.parts) == 1:
            core.dense_product(K, x, w, power, s, t := np.zeros(len(x), x.dtype))
            return s, t

        def multiply(rows: slice) -> np.ndarray:
            t = np.zeros(len(x), x.dtype)
            core.dense_product(K[rows], x, w[rows], power, s[rows], t)
            return t

        return s, threads.total(multiply, self.parts)

    def multiply(self, X: np.ndarray, transpose: bool) -> np.ndarray:
        return np.asarray((self.matrix.T if transpose else self.matrix) @ X)

    def entries(self) -> np.ndarray:
        return self.matrix

    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        yield rows, ALL, self.matrix[rows]
