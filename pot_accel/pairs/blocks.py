"""The pairs of a few rows of the answer, which is the unit of work for memory and for Dask."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .solvers import PairSolver, Tally

_BOUND_SLACK = 1e-4  # of a bound: more than the difference of the masses can take from it
_CANCELLED = 1e-6  # of its terms: a divergence that is below zero by less is zero


class Entries(NamedTuple):
    """Some entries of the answer."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    has_failed: np.ndarray


class Bias(NamedTuple):
    """What a Sinkhorn divergence takes from the value of a pair, and adds to it."""

    own_values: tuple[np.ndarray, np.ndarray]
    """That of each set with itself."""
    masses: tuple[np.ndarray, np.ndarray]
    """Times ``sqrt(reg / 2)``. See Séjourné et al., "Sinkhorn Divergences for Unbalanced Optimal
    Transport"."""

    def removed(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        own, other = self.own_values[0][rows], self.own_values[1][columns]
        values = values - (own + other) / 2 + (self.masses[0][rows] - self.masses[1][columns]) ** 2
        return np.where((values < 0) & (-values <= _CANCELLED * abs(own + other)), 0, values)


@dataclass
class Blocks:
    solver: PairSolver
    first_diagonal: int | None
    """If the answer is symmetric, only the pairs from this diagonal upwards are solved."""
    nearest: int | None
    """If given, pairs that bounds prove not to be among so many nearest are skipped."""
    bias: Bias | None

    def counts(self) -> np.ndarray:
        """The number of pairs in each row."""
        n, m = len(self.solver.first.sizes), len(self.solver.second.sizes)
        diagonal = self.first_diagonal
        return np.full(n, m) if diagonal is None else m - diagonal - np.arange(n)

    def split(self, most: int) -> list[slice]:
        """Runs of rows with about so many pairs each."""
        numbers = (self.counts().cumsum() - 1) // most
        starts = np.flatnonzero(np.diff(numbers, prepend=-2)).tolist()
        return list(map(slice, starts, [*starts[1:], len(numbers)]))

    def solve(self, part: slice, tally: Tally = int) -> Entries:
        counts, m = self.counts()[part], len(self.solver.second.sizes)
        rows = np.repeat(np.arange(part.start, part.stop), counts)
        columns = np.arange(len(rows)) + np.repeat(m - counts.cumsum(), counts)
        if self.nearest:
            bounds = self.solver.bounds(rows, columns, tally).reshape(-1, m)
            return self._search(part.start, bounds, self.nearest)
        values, has_failed = self.solver.solve(rows, columns, tally)
        kept = self.bias.removed(rows, columns, values[:, 1]) if self.bias else values[:, 0]
        return Entries(rows, columns, kept, has_failed)

    def _search(self, first_row: int, bounds: np.ndarray, k: int) -> Entries:
        """Solve each row's pairs in the order of their bounds, a few at a time."""
        bounds -= _BOUND_SLACK * abs(bounds)
        order = bounds.argsort(1)
        bounds = np.take_along_axis(bounds, order, 1)
        best, found, start, stop = np.full((len(bounds), k), np.inf), [], 0, k
        while (is_open := bounds[:, start:stop] < best[:, -1:]).any():
            rows, ranks = is_open.nonzero()
            columns, new = order[rows, start + ranks], np.full(is_open.shape, np.inf)
            values, has_failed = self.solver.solve(first_row + rows, columns)
            found.append(Entries(first_row + rows, columns, values[:, 0], has_failed))
            new[rows, ranks] = values[:, 0]
            best = np.sort(np.hstack([best, new]))[:, :k]
            start, stop = stop, stop + 1 + stop // 4
        return Entries(*map(np.concatenate, zip(*found, strict=True)))
