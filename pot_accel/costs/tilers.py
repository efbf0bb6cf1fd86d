"""The ways to compute a cloud's tiles, and to skip the columns that their rows cannot reach."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import ALL, read_only, row_blocks
from ..compiled import panels, screens, sources
from ..kernels.storage import Anchor, Tile

LEAF = panels.PANEL_BYTES // 4  # rows that are screened together
_BRANCHES = 4  # the boxes of rows within a box of the next larger size
_TRIED_ONE_IN = 16  # columns, which tell whether screening them all is worth its time
_WORTH_SCREENING = 0.7  # it is if it keeps less than this share

_CODES = {
    "sqeuclidean": sources.SQEUCLIDEAN,
    "euclidean": sources.EUCLIDEAN,
    "cityblock": sources.CITYBLOCK,
}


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
        padding = ((0, 0), (0, -X.shape[1] % 3))
        self._X, self._Yt = np.pad(X, padding), np.pad(Y, padding).T.copy()
        self._code = _CODES[metric]

    def tiles(self, rows: slice, anchor: Anchor | None, entries: int) -> Iterator[Tile]:
        """Tiles that cover ``rows``. They take no memory, whatever ``entries`` allows."""
        if anchor is None:
            return (Tile(i, ALL, (self._X[i], self._Yt, self._code)) for i in runs(rows, LEAF))
        size = LEAF
        while size < rows.stop - rows.start:
            size *= _BRANCHES
        columns = _Columns(np.arange(len(anchor.g)), self._Yt, anchor.g, anchor.log_b)
        return self._descend(rows, size, columns, anchor)

    def _descend(self, rows: slice, size: int, columns: _Columns, anchor: Anchor) -> Iterator[Tile]:
        numbers, Yt, g, log_b = columns
        for box in runs(rows, size):
            X, log_a = self._X[box], anchor.log_a[box].max()
            near = screens.by_box((X, Yt, self._code), anchor.gamma, g, log_a, log_b, anchor.depth)
            if size == LEAF:
                yield Tile(box, numbers[near], (X, Yt.take(near, 1), self._code))
            else:
                kept = _Columns(numbers[near], Yt.take(near, 1), g[near], log_b[near])
                yield from self._descend(box, size // _BRANCHES, kept, anchor)


class Panels:
    """For Euclidean distances in tens of dimensions, where a box is too loose to skip anything.

    Squared distances are screened pair by pair in float32, and those kept are computed in float64.
    """

    def __init__(self, X: np.ndarray, Y: np.ndarray, metric: str) -> None:
        self._X, self._Y = np.ascontiguousarray(X), np.ascontiguousarray(Y)
        self._squared, centre = metric == "sqeuclidean", Y.mean(0)
        norms = [np.linalg.norm(points - centre, axis=1) for points in (X, Y)]
        self._radius = max(norms[0].max(), norms[1].max()) or 1.0
        self._norms = norms[1] / self._radius
        self._rough_X, self._rough_Y = (
            ((points - centre) / self._radius).astype(np.float32, order="C") for points in (X, Y)
        )

    def tiles(self, rows: slice, anchor: Anchor | None, entries: int) -> Iterator[Tile]:
        """Tiles that cover ``rows``, each a matrix of about ``entries`` at most."""
        every = np.arange(len(self._Y))
        for leaf in runs(rows, LEAF):
            near = every
            if anchor and self._squared and anchor.gamma > 0:
                tried = self._screen(leaf, _TRIED_ONE_IN, anchor)
                if _TRIED_ONE_IN * len(tried) < _WORTH_SCREENING * len(every):
                    near = self._screen(leaf, 1, anchor)
            for k in row_blocks((leaf.stop - leaf.start, len(near)), entries):
                part = slice(leaf.start + k.start, leaf.start + k.stop)
                costs = np.empty((k.stop - k.start, len(near)))
                panels.squared_distances(self._X[part], self._Y, near, costs)
                if not self._squared:
                    np.sqrt(costs, out=costs)
                yield Tile(part, ALL if len(near) == len(every) else near, read_only(costs))

    def _screen(self, leaf: slice, stride: int, anchor: Anchor) -> np.ndarray:
        columns = self._rough_Y, self._norms, anchor.g, anchor.log_b
        Y, norms, g, log_b = (np.ascontiguousarray(x[::stride]) for x in columns)
        gamma, log_a = anchor.gamma * self._radius**2, anchor.log_a[leaf].max()
        X = self._rough_X[leaf]
        return np.asarray(screens.by_float32(X, Y, norms, gamma, g, log_a, log_b, anchor.depth))
