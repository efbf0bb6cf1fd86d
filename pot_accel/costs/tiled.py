"""Costs in host memory, read tile by tile by the compiled loops."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays.blocks import ALL
from ..compiled import scans, threads
from ..kernels.storage import Anchor, Potentials, Tile, Value
from .cost import Cost, Measurement, invalid_cost

_SCAN_WORK = 8  # multiplications that take as long as one entry of a pass with `exp`


class TiledCost(Cost):
    """A cost that hands out tiles. A subclass says how, and which storage to build from them."""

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
                lambda tile: scans.row_tops(tile.source, gamma, potential, top[tile.rows])
            )
            return top

        def column_tops(rows: slice) -> np.ndarray:
            top = np.full(self.shape[1], -np.inf)
            for tile in self.tiles(rows):
                scans.column_tops(tile.source, gamma, potential[tile.rows], top)
            return top

        return np.max(threads.run(column_tops, self.parts()), axis=0)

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
