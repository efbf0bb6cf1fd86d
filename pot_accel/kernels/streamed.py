"""A kernel that is not stored: every product computes its rows anew."""

from collections.abc import Iterator

import numpy as np

from ..arrays.blocks import Index
from ..compiled import products, scans, threads
from .storage import Anchor, Tile, TiledStorage, Tiles
from .truncated import DRIFT_PER_DEPTH

_ROUGH_ACCURACY = 1e-2  # Hessian products and preconditioners skip tiles down to this accuracy


class StreamedStorage(TiledStorage):
    """Only the row maxima, and a cost to read tiles from."""

    def __init__(self, cost: Tiles, anchor: Anchor, dtype: type[np.floating]) -> None:
        self._cost, self._anchor, self._dtype = cost, anchor, dtype
        self._rough_anchor = anchor._replace(accuracy=max(anchor.accuracy, _ROUGH_ACCURACY))
        self.row_max = top = np.empty(cost.shape[0])
        self.depth, self.max_drift, self.parts = (
            anchor.depth,
            DRIFT_PER_DEPTH * anchor.depth,
            cost.parts(),
        )

        def begin(tile: Tile) -> int:
            g = anchor.g[tile.columns]
            scans.row_tops(tile.source, anchor.gamma, g, top[tile.rows])
            return len(g) * len(top[tile.rows])

        self.size = sum(cost.each_tile(begin, anchor))

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        anchor, s = self._rough_anchor if rough else self._anchor, np.empty(len(w))

        def multiply(part: slice) -> np.ndarray:
            t = np.zeros(len(x))
            for i, j, source in self._cost.tiles(part, anchor):
                g = anchor.g[j]
                row, sums = np.empty(len(g), self._dtype), np.zeros(len(g))
                products.streamed(
                    source,
                    anchor.gamma,
                    g,
                    self.row_max[i],
                    row,
                    x[j],
                    w[i],
                    float(power),
                    s[i],
                    sums,
                )
                t[j] += sums
            return t

        return s, threads.total(multiply, self.parts)

    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        anchor = self._rough_anchor
        for i, j, source in self._cost.tiles(rows, anchor):
            g, top = anchor.g[j], np.empty(i.stop - i.start)
            K = np.empty((len(top), len(g)), self._dtype)
            scans.fill(source, anchor.gamma, g, top, K)
            yield i, j, K
