"""A kernel that is not stored: every product computes its rows anew."""

import numpy as np

from ..compiled import products, scans, threads
from .interface import Anchor, Storage
from .tiles import TiledCost


class StreamedStorage(Storage):
    """Only the row maxima, and a cost to read tiles from."""

    def __init__(self, cost: TiledCost, anchor: Anchor, dtype: type[np.floating]) -> None:
        self._cost, self._anchor, self._dtype = cost, anchor, dtype
        self.top = top = np.empty(cost.shape[0])
        self.depth = anchor.depth
        gamma, g = anchor.gamma, anchor.g
        cost.each_tile(lambda t: scans.row_tops(t.source, gamma, g[t.columns], top[t.rows]), anchor)

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        anchor, s = self._anchor, np.empty(len(w))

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

        first, *others = threads.run(multiply, self._cost.parts())
        return s, sum(others, first)
