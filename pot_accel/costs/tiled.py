"""Costs in host memory, read tile by tile by the compiled loops."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays.blocks import ALL
from ..compiled import pairs, scans, threads
from ..kernels.storage import Anchor, Potentials, Storage, Tile, Value
from ..kernels.truncated import truncate_all
from .cost import Cheapest, HostCost, Measurement, invalid_cost

_PRICING_MARGIN = 1e-9  # the share of the duals' size that one nat stands for in `cheapest`
_SCAN_WORK = 8  # multiplications that take as long as one entry of a pass with `exp`


class TiledCost(HostCost):
    """A cost that hands out tiles. A subclass says how, and which storage to build from them."""

    in_boxes = False

    @abstractmethod
    def tiles(self, rows: slice, anchor: Anchor | None = None) -> Iterator[Tile]:
        """Tiles that cover ``rows``, less any columns that are negligible at ``anchor``."""

    def parts(self) -> list[slice]:
        """The rows, split for the threads."""
        n, m = self.shape
        return threads.split(n, threads.shares(_SCAN_WORK * n * m))

    def each_tile(
        self, function: Callable[[Tile], Value], anchor: Anchor | None = None
    ) -> list[Value]:
        """Apply a function to every tile, on all threads."""
        done = threads.run(
            lambda rows: [function(t) for t in self.tiles(rows, anchor)], self.parts()
        )
        return [value for values in done for value in values]

    def validate(self) -> bool:
        def survey(tile: Tile) -> bool:
            invalid, forbidden = scans.survey(tile.source)
            if invalid:
                costs = np.asarray(tile.source)
                i, j = np.argwhere(~(costs > -np.inf))[0]
                raise invalid_cost((tile.rows.start + i, j), costs[i, j])
            return bool(forbidden)

        return any(self.each_tile(survey))

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        if axis == 1:
            top = np.empty(self.shape[0])
            self.each_tile(
                lambda t: scans.row_tops(t.source, gamma, potential[t.columns], top[t.rows]),
                self._even_anchor(gamma, potential, 1.0),
            )
            return top

        def column_tops(rows: slice) -> np.ndarray:
            top = np.full(self.shape[1], -np.inf)
            for tile in self.tiles(rows):
                scans.column_tops(tile.source, gamma, potential[tile.rows], top)
            return top

        return np.max(threads.run(column_tops, self.parts()), axis=0)

    def truncated(self, anchor: Anchor) -> Storage:
        return truncate_all(self, anchor)

    def cheapest(self, f: np.ndarray, g: np.ndarray) -> Cheapest:
        n, m = self.shape
        least, choice = np.empty(n), np.empty(n, np.int64)
        # Tiles may leave out the columns that are no row's cheapest, by a margin for rounding.
        gamma = 1 / (_PRICING_MARGIN * (abs(f).max() + abs(g).max()) or 1.0)
        anchor = self._even_anchor(gamma, gamma * g, 1.0)

        def search(part: slice) -> tuple[np.ndarray, np.ndarray]:
            violation, rows = np.zeros(m), np.zeros(m, np.int64)
            for i, j, source in self.tiles(part, anchor):
                found = violation[j], rows[j]
                pairs.cheapest(source, i.start, f[i], g[j], least[i], choice[i], *found)
                if j is not ALL:
                    choice[i], (violation[j], rows[j]) = j[choice[i]], found
            return violation, rows

        violations, rows = map(np.array, zip(*threads.run(search, self.parts()), strict=True))
        j = np.flatnonzero(violations.min(0) < 0)
        i = rows[violations.argmin(0)[j], j]
        return Cheapest(least, np.concatenate([np.arange(n), i]), np.concatenate([choice, j]))

    def measure_into(
        self,
        plan: np.ndarray | None,
        gamma: float,
        potentials: Potentials,
        anchor: Anchor | None = None,
    ) -> Measurement:
        """`Cost.measure`, with the plan written to ``plan`` if that is given."""
        f, g, df, dg = potentials
        rows = np.empty(len(f))

        def measure(part: slice) -> tuple[np.ndarray, float]:
            columns, linear = np.zeros(len(g)), 0.0
            for i, j, source in self.tiles(part, anchor):
                sums = columns if j is ALL else np.zeros(len(j))
                out = np.empty((1, len(sums))) if plan is None else plan[i]
                linear += scans.measure(
                    source, gamma, f[i], g[j], df[i], dg[j], out, rows[i], sums, False
                )
                if j is not ALL:
                    columns[j] += sums
            return columns, linear

        columns, linear = zip(*threads.run(measure, self.parts()), strict=True)
        return Measurement(rows, sum(columns[1:], columns[0]), sum(linear), plan)

    def _even_anchor(self, gamma: float, g: np.ndarray, accuracy: float) -> Anchor:
        """An anchor at which an entry is judged against its row alone."""
        return Anchor(gamma, g, np.zeros(self.shape[0]), np.zeros(self.shape[1]), accuracy)
