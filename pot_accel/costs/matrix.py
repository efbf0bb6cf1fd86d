"""A cost matrix in host memory."""

from collections.abc import Iterator

import numpy as np

from ..arrays.blocks import ALL, Index, contiguous
from ..kernels.choice import choose
from ..kernels.storage import Anchor, Potentials, Storage, Tile
from .cost import Measurement
from .tiled import TiledCost


class MatrixCost(TiledCost):
    """A float32 or float64 matrix, whose plan is a matrix of ``plan_dtype``, or is not kept."""

    def __init__(self, matrix: np.ndarray, plan_dtype: str | None) -> None:
        self._matrix, self._plan_dtype = contiguous(matrix), plan_dtype
        self.shape = matrix.shape

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        if isinstance(rows, slice) or isinstance(columns, slice):
            return self._matrix[rows, columns]
        return self._matrix[np.ix_(rows, columns)]

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[rows, columns].astype(np.float64, copy=False)

    def restrict(self, rows: Index, columns: Index) -> "MatrixCost":
        return MatrixCost(self.block(rows, columns), self._plan_dtype)

    def summands(self) -> list[np.ndarray]:
        return [self._matrix]

    def tiles(self, rows: slice, anchor: Anchor | None = None) -> Iterator[Tile]:
        yield Tile(rows, ALL, self._matrix[rows])

    def build(self, anchor: Anchor) -> Storage:
        return choose(self, anchor)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        plan = np.empty(self.shape, self._plan_dtype) if self._plan_dtype else None
        return self.measure_into(plan, gamma, potentials)
