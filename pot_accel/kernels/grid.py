"""Separable costs on a grid, applied one axis at a time by matrix products."""

import math
from functools import cached_property

import numpy as np

from .cloud import CloudCost
from .interface import ALL, Anchor, Index, LazyCost, Measurement, Potentials, Storage, row_blocks

_TILE_RANGE = 300.0  # nats that a tile's own matrix may span, leaving 300 for its scalings
_LOWEST = -600.0  # nats: scalings below this are zero, so that no product is subnormal
_DEPTH = 60.0  # what is left after the tile's range and the span of the weights


def _exp(logs: np.ndarray) -> np.ndarray:
    return np.where(logs > _LOWEST, np.exp(np.maximum(logs, _LOWEST)), 0.0)


class _Axis:
    """The stochastic matrices ``exp(h[j, r] - C[i, j] - out[i, r])``, one for each line ``r``.

    ``C`` is cut into tiles, each of them a row offset, a column offset and a small remainder. The
    offsets go into scalings of each line, and the remainder is one matrix that all lines share.
    """

    def __init__(self, C: np.ndarray, h: np.ndarray) -> None:
        self._size = len(C)
        self._tiles, row_offsets, column_offsets, remainder = _split(C)
        self._matrices = np.exp(-remainder)
        # Indices: tile of rows, tile of columns, position in the tile, line.
        logs = self._fold(h, -np.inf)[None] - column_offsets
        peaks = logs.max(2, keepdims=True)
        self._before = _exp(logs - np.where(peaks > -np.inf, peaks, 0))
        logs = peaks - row_offsets
        sums = logs + np.log(self._matrices @ self._before)
        out = np.nan_to_num(sums.max(1), neginf=0)
        out += np.log(_exp(sums - out[:, None]).sum(1))
        self._after = _exp(logs - np.where(out > -np.inf, out, np.inf)[:, None])
        self.out = self._unfold(out)

    def apply(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The product, with each entry of the matrices times ``weights[i, j]`` if given."""
        matrices = (
            self._matrices if weights is None else self._matrices * _tiled(weights, self._tiles)
        )
        return self._unfold(
            np.einsum("ijkr,ijkr->ikr", self._after, matrices @ (self._before * self._fold(x)))
        )

    def apply_transposed(self, y: np.ndarray) -> np.ndarray:
        inner = self._matrices.swapaxes(2, 3) @ (self._after * self._fold(y)[:, None])
        return self._unfold(np.einsum("ijkr,ijkr->jkr", self._before, inner))

    def _fold(self, x: np.ndarray, fill: float = 0.0) -> np.ndarray:
        if missing := -self._size % self._tiles:
            x = np.pad(x, ((0, missing), (0, 0)), constant_values=fill)
        return x.reshape(self._tiles, -1, x.shape[1])

    def _unfold(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, x.shape[2])[: self._size]


def _tiled(C: np.ndarray, tiles: int) -> np.ndarray:
    padded = np.pad(C, (0, -len(C) % tiles), mode="edge")
    side = len(padded) // tiles
    return padded.reshape(tiles, side, tiles, side).swapaxes(1, 2)


def _split(C: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The fewest tiles that stay in range, their row and column offsets, and their remainders."""
    tiles = 1
    while True:
        blocks = _tiled(C, tiles)
        rows = blocks.min(3, keepdims=True)
        columns = (blocks - rows).min(2, keepdims=True)
        remainder = blocks - rows - columns
        if remainder.max() <= _TILE_RANGE:
            return tiles, rows, columns.swapaxes(2, 3), remainder
        tiles = min(len(C), max(tiles + 1, int(1.25 * tiles)))


class GridStorage(Storage):
    """The kernel as a product of one factor for each axis.

    Each factor acts on the first axis, which is then moved to the end.
    """

    depth = reach = _DEPTH

    def __init__(self, cost: "GridCost", gamma: float, g: np.ndarray) -> None:
        self._cost, self._axes = cost, []
        h = cost.scatter(g, 1, -np.inf)
        with np.errstate(divide="ignore", under="ignore"):
            for C in cost.axis_costs:
                self._axes.append(_Axis(gamma * C, h.reshape(len(C), -1)))
                h = self._axes[-1].out.T.ravel()
        self.top = h[cost.supports[0]]

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s = self.apply(x)
        y = self._cost.scatter(w * s**power, 0, 0.0)
        for axis, C in zip(self._axes[::-1], self._cost.axis_costs[::-1], strict=True):
            y = axis.apply_transposed(np.ascontiguousarray(y.reshape(-1, len(C)).T)).ravel()
        return s, y[self._cost.supports[1]]

    def apply(self, x: np.ndarray, weighted_axis: int | None = None) -> np.ndarray:
        """``K @ x``, with the entries of ``K`` times their cost along one axis if that is given."""
        x = self._cost.scatter(x, 1, 0.0)
        for k, (axis, C) in enumerate(zip(self._axes, self._cost.axis_costs, strict=True)):
            x = axis.apply(x.reshape(len(C), -1), C if k == weighted_axis else None).T.ravel()
        return x[self._cost.supports[0]]


class GridCost(LazyCost):
    """A sum of one cost for each axis, between two sets of cells of one grid."""

    def __init__(
        self, axes: list[np.ndarray], metric: str, supports: tuple[Index, Index] = (ALL, ALL)
    ) -> None:
        self._axes, self._metric, self.supports = axes, metric, supports
        self.axis_costs = [
            abs(x[:, None] - x) ** (2 if metric == "sqeuclidean" else 1) for x in axes
        ]
        self._cells = math.prod(map(len, axes))
        n, m = (self._cells if support is ALL else len(support) for support in supports)
        self.shape = (n, m)

    def scatter(self, values: np.ndarray, side: int, fill: float) -> np.ndarray:
        """Values of the rows (side 0) or the columns (side 1), over all cells."""
        if self.supports[side] is ALL:
            return values
        full = np.full(self._cells, fill)
        full[self.supports[side]] = values
        return full

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        return self._cloud.block(rows, columns)

    def restrict(self, rows: Index, columns: Index) -> "GridCost":
        return GridCost(self._axes, self._metric, (rows, columns))

    def validate(self) -> bool:
        return False

    def build(self, anchor: Anchor) -> Storage:
        return GridStorage(self, anchor.gamma, anchor.g)

    def truncated(self, anchor: Anchor) -> Storage:
        return self._cloud.truncated(anchor)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        f, g, df, dg = potentials
        storage = GridStorage(self, gamma, g)
        u, v = np.exp(f + storage.top + df), np.exp(dg)
        s, t = storage.product(v, u, 0)
        linear = sum((u * storage.apply(v, axis)).sum() for axis in range(len(self._axes)))
        return Measurement(u * s, v * t, linear, None)

    def tops(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        h = self.scatter(potential, axis, -np.inf)
        for C in self.axis_costs:
            lines = h.reshape(len(C), -1).T
            parts = row_blocks((len(lines), C.size))
            h = np.concatenate([(lines[part, None] - gamma * C).max(2) for part in parts]).ravel()
        return h[self.supports[1 - axis]]

    def bilinear(self, x: np.ndarray, y: np.ndarray) -> float:
        sizes = [len(axis) for axis in self._axes]
        x, y = self.scatter(x, 0, 0.0).reshape(sizes), self.scatter(y, 1, 0.0).reshape(sizes)

        def along(values: np.ndarray, axis: int) -> np.ndarray:
            return np.asarray(np.moveaxis(values, axis, 0).reshape(sizes[axis], -1).sum(1))

        return float(sum(along(x, k) @ C @ along(y, k) for k, C in enumerate(self.axis_costs)))

    @cached_property
    def _cloud(self) -> CloudCost:
        points = np.stack(np.meshgrid(*self._axes, indexing="ij"), -1).reshape(self._cells, -1)
        return CloudCost(points[self.supports[0]], points[self.supports[1]], self._metric, 2**30)
