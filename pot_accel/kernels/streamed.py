"""A kernel that is not stored: every product computes its rows anew."""

from collections.abc import Iterator

import numpy as np

from ..compiled import products, scans, threads
from .interface import Anchor, Index, Storage
from .tiles import Tile, TiledCost
from .truncated import REACH

_SKETCH = 1e-2  # the accuracy by which tiles are skipped in Hessian products and preconditioners


class StreamedStorage(Storage):
    """Only the row maxima, and a cost to read tiles from."""

    readable = True

    def __init__(self, cost: TiledCost, anchor: Anchor, dtype: type[np.floating]) -> None:
        self._cost, self._anchor, self._dtype = cost, anchor, dtype
        self._sketch = anchor._replace(accuracy=max(anchor.accuracy, _SKETCH))
        self.top = top = np.empty(cost.shape[0])
        self.depth, self.reach, self.parts = anchor.depth, REACH * anchor.depth, cost.parts()

        def begin(tile: Tile) -> int:
            g = anchor.g[tile.columns]
            scans.row_tops(tile.source, anchor.gamma, g, top[tile.rows])
            return len(g) * len(top[tile.rows])

        self.size = sum(cost.each_tile(begin, anchor))

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        anchor, s = self._sketch if rough else self._anchor, np.empty(len(w))

        def multiply(part: slice) -> np.ndarray:
            t = np.zeros(len(x))
            for i, j, source in self._cost.tiles(part, anchor):
                g = anchor.g[j]
                row, sums = np.empty(len(g), self._dtype), np.zeros(len(g))
                products.streamed(
                    source, anchor.gamma, g, self.top[i], row, x[j], w[i], float(power), s[i], sums
                )
                t[j] += sums
            return t

        return s, threads.total(multiply, self.parts)

    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        anchor = self._sketch
        for i, j, source in self._cost.tiles(rows, anchor):
            g, top = anchor.g[j], np.empty(i.stop - i.start)
            K = np.empty((len(top), len(g)), self._dtype)
            scans.fill(source, anchor.gamma, g, top, K)
            yield i, j, K
