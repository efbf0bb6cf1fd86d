"""A separable cost between the cells of a grid."""

import math
from functools import cached_property

import numpy as np

from ..arrays.blocks import ALL, Index, row_blocks, scatter
from ..kernels.choice import truncate_within
from ..kernels.separable import SeparableStorage
from ..kernels.storage import Anchor, Potentials, Storage
from .cloud import CloudCost
from .coarse import Coarse
from .cost import LazyCost, Measurement, Priced
from .order import CLUSTER

_TYPICAL_DEPTH = 20.0  # nats: a cell reaches those whose cost is within this many times reg
_MOST_DENSE = 0.1  # above this density a matrix product beats compressed rows on any grid


class GridCost(LazyCost):
    """A sum of one cost for each axis, between two sets of cells of one grid.

    While a cell reaches many others, the kernel is applied axis by axis. Once it reaches few, the
    cells are taken as a cloud, with its coarse levels, truncation and preconditioner.
    """

    def __init__(
        self,
        axes: list[np.ndarray],
        metric: str,
        supports: tuple[Index, Index] = (ALL, ALL),
        max_memory: float = math.inf,
    ) -> None:
        self._max_memory = max_memory
        self.axes, self.metric, self.supports = axes, metric, supports
        power = 2 if metric == "sqeuclidean" else 1
        self.axis_costs = [abs(x[:, None] - x) ** power for x in axes]
        self.rounding = (len(axes) + 2) * self.xp.eps
        self._cells = math.prod(map(len, axes))
        # The entries of a row that take as long as its share of a product axis by axis.
        self._break_even = min(sum(map(len, axes)), _MOST_DENSE * self._cells)
        n, m = (self._cells if isinstance(support, slice) else len(support) for support in supports)
        self.shape = (n, m)

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        return self._cloud.block(rows, columns)

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._cloud.pairs(rows, columns)

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        return self._cloud.price(duals, tolerance)

    def on_a_line(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._cloud.on_a_line()

    def restrict(self, rows: Index, columns: Index) -> "GridCost":
        return GridCost(self.axes, self.metric, (rows, columns), self._max_memory)

    def summands(self) -> list[np.ndarray] | None:
        return self.axis_costs if all(support is ALL for support in self.supports) else None

    def validate(self) -> bool:
        return False

    def order(self, axis: int, weights: np.ndarray, reg: float) -> np.ndarray | None:
        return self._cloud.order(axis, weights, reg) if self._is_narrow(reg, CLUSTER) else None

    def coarsen(self, a: np.ndarray, b: np.ndarray, reg: float) -> Coarse | None:
        return self._cloud.coarsen(a, b, reg) if self._is_narrow(reg, CLUSTER) else None

    def shared_by(self, count: int) -> "GridCost":
        return GridCost(self.axes, self.metric, self.supports, self._cloud.budget(count) / count)

    def build(self, anchor: Anchor) -> Storage:
        if self._is_narrow(1 / anchor.gamma):
            most = self._break_even * self._cells
            if storage := truncate_within(self._cloud, anchor, self._cloud.budget(), most):
                return storage
        return SeparableStorage(self.axis_costs, self.supports, anchor.gamma, anchor.g)

    def truncated(self, anchor: Anchor) -> Storage:
        return self._cloud.truncated(anchor)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        if self._scans_by_boxes(gamma):
            return self._cloud.measure(gamma, potentials)
        f, g, df, dg = potentials
        storage = SeparableStorage(self.axis_costs, self.supports, gamma, g)
        u, v = np.exp(f + storage.row_max + df), np.exp(dg)
        s, t = storage.product(v, u, 0)
        linear = sum((u * storage.apply(v, axis)).sum() for axis in range(len(self.axes)))
        return Measurement(u * s, v * t, linear, None)

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        if self._scans_by_boxes(gamma):
            return self._cloud.max_logits(gamma, potential, axis)
        h = scatter(potential, self.supports[axis], self._cells, -np.inf)
        for C in self.axis_costs:
            lines = h.reshape(len(C), -1).T
            parts = row_blocks((len(lines), C.size))
            h = np.concatenate([(lines[part, None] - gamma * C).max(2) for part in parts]).ravel()
        return h[self.supports[1 - axis]]

    def bilinear(self, x: np.ndarray, y: np.ndarray) -> float:
        sizes = [len(axis) for axis in self.axes]
        x = scatter(x, self.supports[0], self._cells, 0.0).reshape(sizes)
        y = scatter(y, self.supports[1], self._cells, 0.0).reshape(sizes)

        def along(values: np.ndarray, axis: int) -> np.ndarray:
            return np.asarray(np.moveaxis(values, axis, 0).reshape(sizes[axis], -1).sum(1))

        return float(sum(along(x, k) @ C @ along(y, k) for k, C in enumerate(self.axis_costs)))

    def _is_narrow(self, reg: float, allowance: float = 1.0) -> bool:
        """Whether a cell reaches at most ``allowance`` times the cells at which both ways tie."""
        reaches = (np.count_nonzero(_TYPICAL_DEPTH * reg >= C) / len(C) for C in self.axis_costs)
        return bool(math.prod(reaches) <= allowance * self._break_even) and self._cloud.in_boxes

    def _scans_by_boxes(self, gamma: float) -> bool:
        """With the other metric, whole quadrants may tie, and boxes then skip little."""
        return self.metric == "sqeuclidean" and gamma > 0 and self._is_narrow(1 / gamma)

    @cached_property
    def _cloud(self) -> CloudCost:
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(self._cells, -1)
        X, Y = (points[support] for support in self.supports)
        return CloudCost(X, Y, self.metric, self._max_memory)
