"""A kernel that is not stored: every product computes its rows anew."""

from collections.abc import Iterator

import numpy as np

from ..arrays.blocks import Index
from ..compiled import core, threads
from .storage import Anchor, Tile, Tiles
from .tiled import TiledStorage
from .truncated import DRIFT_PER_DEPTH

_SHALLOW_ACCURACY = 1e-2  # Hessian products and preconditioners skip tiles down to this accuracy


class StreamedStorage(TiledStorage):
    """Only the row maxima, and a cost to read tiles from."""

    def __init__(self, cost: Tiles, anchor: Anchor, dtype: type[np.floating]) -> None:
        self._cost, self._anchor, self._dtype = cost, anchor, dtype
        self._shallow_anchor = anchor._replace(accuracy=max(anchor.accuracy, _SHALLOW_ACCURACY))
        self.row_max = top = np.empty(cost.shape[0])
        self.depth = anchor.depth
        self.max_drift = DRIFT_PER_DEPTH * anchor.depth
        self.parts = cost.parts()

        count = min(threads.available(), len(self.parts))
        self._groups = [self.parts[k::count] for k in range(count)]  # Each sums into one vector.

        def begin(tile: Tile) -> int:
            g = anchor.g[tile.columns]
            core.row_tops(tile.source, anchor.gamma, g, top[tile.rows])
            return len(g) * len(top[tile.rows])

        self.size = sum(cost.each_tile(begin, anchor))

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, in_float32: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        anchor, s = self._shallow_anchor if in_float32 else self._anchor, np.empty(len(w))

        def multiply(parts: list[slice]) -> np.ndarray:
            t = np.zeros(len(x))
            for i, j, source in self._sources(parts, anchor):
                g, top, single = anchor.g[j], self.row_max[i], self._dtype is np.float32
                sums = np.zeros(len(g))
                core.streamed_product(
                    source, anchor.gamma, g, top, single, x[j], w[i], power, s[i], sums
                )
                t[j] += sums
            return t

        return s, threads.total(multiply, self._groups)

    def multiply(self, X: np.ndarray, transpose: bool) -> np.ndarray:
        n, m = self._cost.shape
        out = np.empty((0 if transpose else n, X.shape[1]))

        def add(parts: list[slice]) -> np.ndarray:
            total = np.zeros((m if transpose else 0, X.shape[1]))
            for i, j, K in map(self._filled, self._sources(parts, self._anchor)):
                if transpose:
                    total[j] += K.T @ X[i]
                else:
                    out[i] = K @ X[j]
            return total

        total = threads.total(add, self._groups)
        return total if transpose else out

    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        return map(self._filled, self._cost.tiles(rows, self._shallow_anchor))

    def _sources(self, parts: list[slice], anchor: Anchor) -> Iterator[Tile]:
        return (tile for part in parts for tile in self._cost.tiles(part, anchor))

    def _filled(self, tile: Tile) -> tuple[slice, Index, np.ndarray]:
        g, top = self._anchor.g[tile.columns], np.empty(tile.rows.stop - tile.rows.start)
        K = np.empty((len(top), len(g)), self._dtype)
        core.fill_kernel(tile.source, self._anchor.gamma, g, top, K)
        return tile.rows, tile.columns, K
