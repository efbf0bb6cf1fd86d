"""The ways to compute a cloud's tiles, and to skip the columns that their rows cannot reach."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import ALL, contiguous, row_blocks
from ..compiled import core
from ..kernels.storage import Anchor, Tile

LEAF = core.PANEL_WIDTH  # rows that are screened together
_BRANCHES = 4  # the boxes of rows within a box of the next larger size
_TRIED_ONE_IN = 16  # columns, which tell whether screening them all is worth its time
_WORTH_SCREENING = 0.7  # it is if it keeps less than this share


def runs(rows: slice, length: int) -> Iterator[slice]:
    """``rows``, cut at each multiple of ``length``."""
    for start in range(rows.start - rows.start % length, rows.stop, length):
        yield slice(max(start, rows.start), min(start + length, rows.stop))


class _Columns(NamedTuple):
    """The columns that are still in reach."""

    numbers: np.ndarray
    Yt: np.ndarray
    g: np.ndarray
    log_b: np.ndarray


class Boxes:
    """For few dimensions: tiles of points, whose costs the compiled loops compute as they go.

    The rows are taken as a tree of boxes. Each box screens only the columns that its parent kept,
    so a pass takes time in proportion to the entries that matter, times a logarithm.
    """

    def __init__(self, X: np.ndarray, Y: np.ndarray, metric: str) -> None:
        padding = ((0, 0), (0, -X.shape[1] % core.AXES_PER_PASS))
        self._X, self._Yt = contiguous(np.pad(X, padding)), np.pad(Y, padding).T.copy()
        self._metric = core.Metric[metric]

    def tiles(self, rows: slice, anchor: Anchor | None) -> Iterator[Tile]:
        """Tiles that cover ``rows``."""
        if anchor is None:
            return (Tile(i, ALL, (self._X[i], self._Yt, self._metric)) for i in runs(rows, LEAF))
        size = LEAF
        while size < rows.stop - rows.start:
            size *= _BRANCHES
        every = np.arange(len(anchor.g), dtype=np.int64)
        return self._descend(rows, size, _Columns(every, self._Yt, anchor.g, anchor.log_b), anchor)

    def _descend(self, rows: slice, size: int, columns: _Columns, anchor: Anchor) -> Iterator[Tile]:
        numbers, Yt, g, log_b = columns
        for box in runs(rows, size):
            X, log_a = self._X[box], anchor.log_a[box].max()
            source = X, Yt, self._metric
            near = core.screen_by_box(source, anchor.gamma, g, anchor.depth, log_a, log_b)
            if size == LEAF:
                yield Tile(box, numbers[near], (X, Yt.take(near, 1), self._metric))
            else:
                kept = _Columns(numbers[near], Yt.take(near, 1), g[near], log_b[near])
                yield from self._descend(box, size // _BRANCHES, kept, anchor)


class Panels:
    """For Euclidean distances in tens of dimensions, where a box is too loose to skip anything.

    Squared distances are screened pair by pair in float32, and those kept are computed in float64.
    Each tile is a matrix of about ``entries`` at most.
    """

    def __init__(self, X: np.ndarray, Y: np.ndarray, metric: str, entries: int) -> None:
        self._entries = entries
        self._X, self._Y = np.ascontiguousarray(X), np.ascontiguousarray(Y)
        self._squared, centre = metric == "sqeuclidean", Y.mean(0)
        norms = [np.linalg.norm(points - centre, axis=1) for points in (X, Y)]
        self._radius = max(norms[0].max(), norms[1].max()) or 1.0
        self._norms = norms[1] / self._radius
        self._X32, self._Y32 = (
            ((points - centre) / self._radius).astype(np.float32, order="C") for points in (X, Y)
        )

    def tiles(self, rows: slice, anchor: Anchor | None) -> Iterator[Tile]:
        """Tiles that cover ``rows``."""
        every = np.arange(len(self._Y), dtype=np.int64)
        screen = self._screen(anchor) if anchor and self._squared and anchor.gamma > 0 else None
        for leaf in runs(rows, LEAF):
            near = screen(leaf) if screen else every
            for k in row_blocks((leaf.stop - leaf.start, len(near)), self._entries):
                part = slice(leaf.start + k.start, leaf.start + k.stop)
                costs = np.empty((k.stop - k.start, len(near)))
                core.squared_distances(self._X[part], self._Y, near, costs)
                if not self._squared:
                    np.sqrt(costs, out=costs)
                yield Tile(part, ALL if len(near) == len(every) else near, costs)

    def _screen(self, anchor: Anchor) -> Callable[[slice], np.ndarray]:
        """The columns to keep for a leaf: all, if a sample shows that few could be skipped."""
        gamma, m = anchor.gamma * self._radius**2, len(self._Y)
        columns = self._Y32, self._norms, anchor.g, anchor.log_b
        whole = [np.ascontiguousarray(x) for x in columns]
        sample = [np.ascontiguousarray(x[::_TRIED_ONE_IN]) for x in columns]

        def kept(leaf: slice, among: list[np.ndarray]) -> np.ndarray:
            Y, norms, g, log_b = among
            X, log_a = self._X32[leaf], anchor.log_a[leaf].max()
            return core.screen_in_float32(X, Y, norms, gamma, g, anchor.depth, log_a, log_b)

        def screen(leaf: slice) -> np.ndarray:
            pays = _TRIED_ONE_IN * len(kept(leaf, sample)) < _WORTH_SCREENING * m
            return kept(leaf, whole) if pays else np.arange(m, dtype=np.int64)

        return screen
