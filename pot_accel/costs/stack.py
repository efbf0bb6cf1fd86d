"""Many small cost matrices, as the diagonal blocks of one."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..arrays.blocks import ALL, Index
from ..compiled import products, scans, threads
from ..kernels.dense import DEPTHS
from ..kernels.storage import Anchor, Potentials, Storage
from .cost import Cost, Measurement
from .matrix import MatrixCost


class StackCost(Cost):
    """Matrices in host memory. All pairs between one and another are forbidden."""

    def __init__(self, costs: list[MatrixCost]) -> None:
        self._costs = costs
        sizes = [(0, 0, 0), *((*cost.shape, cost.shape[0] * cost.shape[1]) for cost in costs)]
        self.corners = np.cumsum(sizes, axis=0)
        """The row, the column and the entry at which each matrix starts, and the last one ends."""
        self.shape = (int(self.corners[-1, 0]), int(self.corners[-1, 1]))

    def __iter__(self) -> Iterator[tuple[MatrixCost, slice, slice, slice]]:
        """Each matrix, with its rows, columns and entries."""
        for cost, (start, stop) in zip(self._costs, pairwise(self.corners.tolist()), strict=True):
            rows, columns, entries = map(slice, start, stop)
            yield cost, rows, columns, entries

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        chosen = np.arange(self.shape[0])[rows]
        block = np.full((len(chosen), self.shape[1]), np.inf)
        for cost, i, j, _ in self:
            inside = (i.start <= chosen) & (chosen < i.stop)
            block[inside, j] = cost.block(chosen[inside] - i.start, ALL)
        return block[:, columns]

    def restrict(self, rows: Index, columns: Index) -> "StackCost":
        """The order must be ascending."""
        kept_rows, kept_columns = (np.zeros(size, bool) for size in self.shape)
        kept_rows[rows] = kept_columns[columns] = True
        return StackCost([cost.restrict(kept_rows[i], kept_columns[j]) for cost, i, j, _ in self])

    def validate(self) -> bool:
        """Only the pairs within a matrix count."""
        return sum(cost.validate() for cost in self._costs) > 0

    def sample(self) -> np.ndarray:
        return self._costs[0].sample()

    def build(self, anchor: Anchor) -> Storage:
        return StackStorage(self, anchor)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        f, g, df, dg = potentials
        parts = [
            cost.measure(gamma, Potentials(f[i], g[j], df[i], dg[j])) for cost, i, j, _ in self
        ]
        rows, columns, linear, _ = zip(*parts, strict=True)
        return Measurement(np.concatenate(rows), np.concatenate(columns), sum(linear), None)

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        return np.concatenate(
            [cost.max_logits(gamma, potential[j if axis else i], axis) for cost, i, j, _ in self]
        )


class StackStorage(Storage):
    """The kernel of each matrix, one after the other in one vector."""

    depth = max_drift = DEPTHS[np.float64]

    def __init__(self, stack: StackCost, anchor: Anchor) -> None:
        self._corners = stack.corners
        self._values, self.row_max = np.empty(stack.corners[-1, 2]), np.empty(stack.shape[0])
        for cost, i, j, entries in stack:
            K = self._values[entries].reshape(cost.shape)
            scans.fill(cost.block(ALL, ALL), anchor.gamma, anchor.g[j], self.row_max[i], K)
        self._groups = threads.split(len(self._corners) - 1, threads.shares(len(self._values)))

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s, t = np.empty(len(w)), np.zeros(len(x))

        def multiply(group: slice) -> None:
            corners = self._corners[group.start : group.stop + 1]
            products.stacked(corners, self._values, x, w, float(power), s, t)

        threads.run(multiply, self._groups)
        return s, t
