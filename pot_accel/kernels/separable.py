"""The kernel of a separable cost, applied one axis at a time by matrix products."""

import math

import numpy as np

from ..arrays.blocks import Index, scatter
from .storage import Storage

_TILE_RANGE = 300.0  # nats that a tile's own matrix may span, leaving 300 for its scalings
_LOWEST = -600.0  # nats: scalings below this are zero, so that no product is subnormal
_DEPTH = 60.0  # nats of exp's range that are left after a tile's own and the span of the weights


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
        K = self._matrices if weights is None else self._matrices * _tiled(weights, self._tiles)
        inner = K @ (self._before * self._fold(x))
        return self._unfold(np.einsum("ijkr,ijkr->ikr", self._after, inner))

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


class SeparableStorage(Storage):
    """The kernel as a product of one factor for each axis of a grid.

    Each factor acts on the first axis, which is then moved to the end. ``supports`` are the cells
    that are the kernel's rows and its columns.
    """

    depth = max_drift = _DEPTH

    def __init__(
        self, costs: list[np.ndarray], supports: tuple[Index, Index], gamma: float, g: np.ndarray
    ) -> None:
        self._costs, self._axes, (self._rows, self._columns) = costs, [], supports
        self._cells = math.prod(map(len, costs))
        h = scatter(g, self._columns, self._cells, -np.inf)
        with np.errstate(divide="ignore", under="ignore"):
            for C in costs:
                self._axes.append(_Axis(gamma * C, h.reshape(len(C), -1)))
                h = self._axes[-1].out.T.ravel()
        self.row_max = h[self._rows]

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, in_float32: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s = self.apply(x)
        return s, self._apply_transposed(w * s**power)

    def multiply(self, X: np.ndarray, transpose: bool) -> np.ndarray:
        return np.stack([(self._apply_transposed if transpose else self.apply)(x) for x in X.T], 1)

    def _apply_transposed(self, y: np.ndarray) -> np.ndarray:
        y = scatter(y, self._rows, self._cells, 0.0)
        for axis, C in zip(self._axes[::-1], self._costs[::-1], strict=True):
            y = axis.apply_transposed(np.ascontiguousarray(y.reshape(-1, len(C)).T)).ravel()
        return y[self._columns]

    def apply(self, x: np.ndarray, weighted_axis: int | None = None) -> np.ndarray:
        """``K @ x``, with the entries of ``K`` times their cost along one axis if that is given."""
        x = scatter(x, self._columns, self._cells, 0.0)
        for k, (axis, C) in enumerate(zip(self._axes, self._costs, strict=True)):
            x = axis.apply(x.reshape(len(C), -1), C if k == weighted_axis else None).T.ravel()
        return x[self._rows]
