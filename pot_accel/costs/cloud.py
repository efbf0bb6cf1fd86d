"""Costs between points, computed tile by tile."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.blocks import ALL, Index, read_only, row_blocks
from ..compiled import sources, threads
from ..guards.errors import InputError
from ..kernels.choice import choose
from ..kernels.storage import Anchor, Potentials, Storage, Tile
from .cost import Coarse, LazyCost, Measurement, Merged
from .tiled import TiledCost

Metric = str | Callable[[np.ndarray, np.ndarray], np.ndarray]

_CODES = {
    "sqeuclidean": sources.SQEUCLIDEAN,
    "euclidean": sources.EUCLIDEAN,
    "cityblock": sources.CITYBLOCK,
}
_DIRECT_DIMENSION = 15  # above this a matrix product gives squared distances faster than a loop
_SPATIAL_DIMENSION = 6  # above this boxes around points are too loose to skip anything by
_LEAF = 64  # rows of a tile: screening its columns then costs about a tenth of computing them
_PARTS_PER_THREAD = 8  # because skipping leaves some rows far more work than others
_TILE_ENTRIES = 2**20  # of a tile that is a matrix: tall enough for BLAS, small enough for cache
TILE_SHARE = 0.25  # the share of `max_memory` that such a tile and its temporaries may take
TILE_ENTRY_BYTES = 32  # an entry and three temporaries
_CLUSTER = 8  # points to a cluster of the coarse problem, which is then 64 times smaller
_COARSEN_ABOVE = 2**24  # entries: smaller problems anneal faster than they cluster
_MERGE_BELOW = 0.7  # merge equal points if that leaves less than this share of the pairs
_NEGLIGIBLE = 1e-17  # the final check skips entries below this share of their row
_CANCELLED = 1e-6  # squared distances below this share of the squared norm are computed directly


class CloudCost(TiledCost, LazyCost):
    """A metric between float64 points, within a budget of memory."""

    def __init__(self, X: np.ndarray, Y: np.ndarray, metric: Metric, max_memory: float) -> None:
        self.X, self.Y, self.metric, self.max_memory = X, Y, metric, max_memory
        self.shape = (len(X), len(Y))
        dimension = X.shape[1]
        self._direct = not callable(metric) and (
            dimension <= _DIRECT_DIMENSION or metric == "cityblock"
        )
        self._spatial = self._direct and dimension <= _SPATIAL_DIMENSION
        if not callable(metric):
            self.rounding = (dimension + 2) * self.xp.eps / (1 if self._direct else _CANCELLED)

    @classmethod
    def between(
        cls, X: np.ndarray, Y: np.ndarray, metric: Metric, max_memory: float
    ) -> "CloudCost":
        """The cost between the user's points."""
        if metric == "cosine":  # It is the squared distance on a sphere of radius 1 / sqrt(2).
            return cls(_on_sphere("X", X), _on_sphere("Y", Y), "sqeuclidean", max_memory)
        if metric in ("sqeuclidean", "euclidean") and X.shape[1] > _DIRECT_DIMENSION:
            centre = Y.mean(0)  # Squared norms cancel least around the origin.
            return cls(X - centre, Y - centre, metric, max_memory)
        return cls(X, Y, metric, max_memory)

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        X, Y = self.X[rows], self.Y[columns]
        if not (len(X) and len(Y)):
            return np.zeros((len(X), len(Y)))
        if callable(self.metric):
            return self.metric(X, Y)
        if self._direct:
            return np.asarray(cdist(X, Y, self.metric))
        norms, other_norms = np.einsum("ij,ij->i", X, X), self._column_norms[columns]
        squares = (-2 * X) @ Y.T
        squares += norms[:, None]
        squares += other_norms
        for i in np.flatnonzero(squares.min(1) < _CANCELLED * norms):
            close = squares[i] < _CANCELLED * norms[i]
            squares[i, close] = cdist(X[i, None], Y[close], "sqeuclidean")[0]
        return np.asarray(
            squares if self.metric == "sqeuclidean" else np.sqrt(squares, out=squares)
        )

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if callable(self.metric):
            return diagonals(self.block, rows, columns)
        costs = np.empty(len(rows))
        for k in row_blocks((len(rows), self.X.shape[1])):
            offsets = abs(self.X[rows[k]] - self.Y[columns[k]])
            costs[k] = (offsets if self.metric == "cityblock" else offsets * offsets).sum(1)
        return np.sqrt(costs) if self.metric == "euclidean" else costs

    def restrict(self, rows: Index, columns: Index) -> "CloudCost":
        return CloudCost(self.X[rows], self.Y[columns], self.metric, self.max_memory)

    def validate(self) -> bool:
        return callable(self.metric) and super().validate()

    def shared_by(self, count: int) -> "CloudCost":
        return CloudCost(self.X, self.Y, self.metric, self.max_memory / count)

    def summands(self) -> list[np.ndarray] | None:
        fits = TILE_ENTRY_BYTES * math.prod(self.shape) <= self.max_memory
        return [self.block(ALL, ALL)] if fits else None

    def row_order(self) -> np.ndarray | None:
        return spatial_order(self.X, _LEAF) if self._spatial else None

    def parts(self) -> list[slice]:
        if not self._direct:  # BLAS, or the user's function, brings its own threads.
            return [slice(0, self.shape[0])]
        parts = super().parts()
        if len(parts) == 1 or not self._spatial:
            return parts
        leaves = threads.split(math.ceil(self.shape[0] / _LEAF), _PARTS_PER_THREAD * len(parts))
        return [slice(_LEAF * part.start, min(_LEAF * part.stop, self.shape[0])) for part in leaves]

    def tiles(self, rows: slice, anchor: Anchor | None = None) -> Iterator[Tile]:
        entries = min(_TILE_ENTRIES, int(TILE_SHARE * self.max_memory / TILE_ENTRY_BYTES))
        height = _LEAF if self._direct else row_blocks(self.shape, entries)[0].stop
        for start in range(rows.start, rows.stop, height):
            part = slice(start, min(start + height, rows.stop))
            if not self._direct:
                yield Tile(part, ALL, read_only(self.block(part, ALL)))
                continue
            X, Yt, code = self._source
            if anchor and self._spatial:
                cut = np.minimum(0, anchor.log_b - anchor.log_a[part].max()) - anchor.depth
                near = sources.near_columns((X[part], Yt, code), anchor.gamma, anchor.g, cut)
                yield Tile(part, near, (X[part], Yt.take(near, axis=1), code))
            else:
                yield Tile(part, ALL, (X[part], Yt, code))

    def build(self, anchor: Anchor) -> Storage:
        return choose(self, anchor, (1 - TILE_SHARE) * self.max_memory)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        even = np.zeros(self.shape[0]), np.zeros(self.shape[1])
        return self.measure_into(
            None, gamma, potentials, Anchor(gamma, potentials.whole_g, *even, _NEGLIGIBLE)
        )

    def merge(self, a: np.ndarray, b: np.ndarray) -> Merged | None:
        pairs = math.prod(self.shape)
        if not self._spatial or pairs < _COARSEN_ABOVE:
            return None
        (X, rows), (Y, columns) = _distinct(self.X), _distinct(self.Y)
        if len(X) * len(Y) > _MERGE_BELOW * pairs:
            return None
        order = spatial_order(X, _LEAF)
        cost = CloudCost(X[order], Y, self.metric, self.max_memory)
        return Merged(cost, np.bincount(rows, a)[order], np.bincount(columns, b), columns)

    def coarsen(self, a: np.ndarray, b: np.ndarray) -> Coarse | None:
        if not self._spatial or math.prod(self.shape) < _COARSEN_ABOVE:
            return None
        (X, a, x_blur), (Y, b, y_blur) = self._clusters(self.X, a), self._clusters(self.Y, b)
        cost, bridge = (
            CloudCost(*pair, self.metric, self.max_memory) for pair in ((X, Y), (self.Y, X))
        )
        return Coarse(cost, a, b, bridge, x_blur + y_blur)

    def _clusters(
        self, points: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Centres and weights of small clusters, and the mean cost from a point to its centre."""
        order = spatial_order(points, _CLUSTER)
        points, weights, starts = points[order], weights[order], np.arange(0, len(order), _CLUSTER)
        masses = np.add.reduceat(weights, starts)
        centres = np.add.reduceat(weights[:, None] * points, starts) / masses[:, None]
        offsets = points - centres[np.arange(len(order)) // _CLUSTER]
        return centres, masses, float(weights @ cdist(offsets, 0 * offsets[:1], self.metric)[:, 0])

    @cached_property
    def _source(self) -> tuple[np.ndarray, np.ndarray, int]:
        padding = ((0, 0), (0, -self.X.shape[1] % 3))
        return np.pad(self.X, padding), np.pad(self.Y, padding).T.copy(), _CODES[str(self.metric)]

    @cached_property
    def _column_norms(self) -> np.ndarray:
        return np.asarray(np.einsum("ij,ij->i", self.Y, self.Y))


def diagonals(
    block: Callable[[Index, Index], np.ndarray], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Single costs from a function that gives only whole blocks: the diagonals of small ones."""
    parts = row_blocks((len(rows), 1), _LEAF)
    return np.concatenate([np.zeros(0), *(block(rows[k], columns[k]).diagonal() for k in parts)])


def spatial_order(points: np.ndarray, leaf: int) -> np.ndarray:
    """An order in which each run of ``leaf * 2**k`` points is a box of a k-d tree."""
    order = np.arange(len(points))
    size = leaf << max(0, (len(points) - 1) // leaf).bit_length()
    while size > leaf:  # Sort every box of this size along its longest side, all at once.
        placed, starts = points[order], np.arange(0, len(points), size)
        sides = np.maximum.reduceat(placed, starts) - np.minimum.reduceat(placed, starts)
        box = np.arange(len(points)) // size
        order = order[np.lexsort((placed[np.arange(len(points)), sides.argmax(1)[box]], box))]
        size //= 2
    return order


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and which of them each point is. Quantised data repeats itself."""
    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    return distinct, labels.ravel()


def _on_sphere(name: str, points: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(points, axis=1, keepdims=True)
    if not norms.all():
        raise InputError(
            f"The cosine metric is not defined at the origin, but {name}[{norms.argmin()}] is 0."
        )
    return np.asarray(points / (math.sqrt(2) * norms))
