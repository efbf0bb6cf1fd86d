"""Costs in host memory, read tile by tile by the compiled loops."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays.blocks import ALL
from ..compiled import core, threads
from ..kernels.storage import Anchor, Potentials, Storage, Tile, Value
from ..kernels.truncated import truncate_all
from .cost import HostCost, Measurement, Priced, invalid_cost

_PRICING_MARGIN = 1e-9  # the share of the duals' size that one nat stands for in `price`
_CANDIDATES, _VIOLATIONS = 32, 2  # the pairs that `price` picks for each row and each column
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

        def of_part(rows: slice) -> list[Value]:
            return [function(tile) for tile in self.tiles(rows, anchor)]

        return [value for values in threads.run(of_part, self.parts()) for value in values]

    def validate(self) -> bool:
        def survey(tile: Tile) -> bool:
            invalid, forbidden = core.survey(costs := np.asarray(tile.source))
            if invalid:
                i, j = np.argwhere(~(costs > -np.inf))[0]
                raise invalid_cost((tile.rows.start + i, j), costs[i, j])
            return forbidden

        return any(self.each_tile(survey))

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        if axis == 1:
            top = np.empty(self.shape[0])
            self.each_tile(
                lambda t: core.row_tops(t.source, gamma, potential[t.columns], top[t.rows]),
                self._even_anchor(gamma, potential, 1.0),
            )
            return top

        def column_tops(rows: slice) -> np.ndarray:
            top = np.full(self.shape[1], -np.inf)
            for tile in self.tiles(rows):
                core.column_tops(tile.source, gamma, potential[tile.rows], top)
            return top

        return np.max(threads.run(column_tops, self.parts()), axis=0)

    def row_means(self, gamma: float, g: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each row, the mean of ``values`` under the odds ``exp(g - gamma * M)``."""
        sums = np.empty((self.shape[0], values.shape[1] + 1))
        with_ones = np.column_stack([values, np.ones(len(values))])

        def add_up(tile: Tile) -> None:
            K = np.empty((tile.rows.stop - tile.rows.start, len(g)))
            core.fill_kernel(tile.source, gamma, g, np.empty(len(K)), K)
            sums[tile.rows] = K @ with_ones

        self.each_tile(add_up)
        return np.asarray(sums[:, :-1] / sums[:, -1:])

    def truncated(self, anchor: Anchor) -> Storage:
        return truncate_all(self, anchor)

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        # Tiles may leave out the columns that are no row's cheapest, by a margin for rounding.
        margin = _PRICING_MARGIN * (abs(duals.f).max() + abs(duals.g).max())
        gamma = 1 / (max(margin, -tolerance) or 1.0)
        anchor = self._even_anchor(gamma, gamma * duals.g, 1.0)
        picks = _CANDIDATES if tolerance < 0 else _VIOLATIONS
        return self._search(anchor, -tolerance, picks, self.rounding, lambda t: duals.at(*t[:2]))

    def best_pairs(self, anchor: Anchor) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the largest entries in each line of a kernel."""
        g, zeros = anchor.g / anchor.gamma, np.zeros(max(self.shape))

        def duals_of(tile: Tile) -> Potentials:
            tops, own = np.empty(tile.rows.stop - tile.rows.start), g[tile.columns]
            core.row_tops(tile.source, 1.0, own, tops)
            return Potentials(-tops, own, zeros[: len(tops)], zeros[: len(own)])

        return self._search(anchor, anchor.depth / anchor.gamma, _CANDIDATES, 0.0, duals_of)[1:]

    def _search(
        self,
        anchor: Anchor,
        limit: float,
        picks: int,
        rounding: float,
        duals_of: Callable[[Tile], Potentials],
    ) -> Priced:
        least, every, parts = np.empty(self.shape[0]), np.empty(0, np.int64), self.parts()
        count = min(threads.available(), len(parts))

        def search(first: int) -> tuple[np.ndarray, np.ndarray]:
            pricing = core.Pricing(self.shape[1], limit, rounding, picks)
            for part in parts[first::count]:
                for tile in self.tiles(part, anchor):
                    i, j = tile.rows, every if tile.columns is ALL else tile.columns
                    pricing.scan(tile.source, i.start, j, duals_of(tile), least[i])
            return pricing.finish()

        rows, columns = map(np.concatenate, zip(*threads.run(search, range(count)), strict=True))
        return Priced(least, rows, columns)

    def measure_into(
        self,
        plan: np.ndarray | None,
        gamma: float,
        potentials: Potentials,
        anchor: Anchor | None = None,
    ) -> Measurement:
        """`Cost.measure`, with the plan written to ``plan`` if that is given."""
        rows = np.empty(self.shape[0])

        def measure(part: slice) -> tuple[np.ndarray, float]:
            columns, linear = np.zeros(self.shape[1]), 0.0
            for i, j, source in self.tiles(part, anchor):
                sums = columns if j is ALL else np.zeros(len(j))
                out = np.empty((1, len(sums))) if plan is None else plan[i]
                linear += core.measure(source, gamma, potentials.at(i, j), out, rows[i], sums)
                if j is not ALL:
                    columns[j] += sums
            return columns, linear

        columns, linear = zip(*threads.run(measure, self.parts()), strict=True)
        return Measurement(rows, sum(columns[1:], columns[0]), sum(linear), plan)

    def _even_anchor(self, gamma: float, g: np.ndarray, accuracy: float) -> Anchor:
        """An anchor at which an entry is judged against its row alone."""
        return Anchor(gamma, g, np.zeros(self.shape[0]), np.zeros(self.shape[1]), accuracy)
