"""Costs between points, computed tile by tile."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from ..arrays.blocks import ALL, Index, contiguous, row_blocks, spread_out
from ..compiled import core
from ..guards import heartbeat, memory
from ..guards.errors import InputError
from ..kernels.choice import choose
from ..kernels.storage import Anchor, Potentials, Storage, Tile
from . import reserve
from .coarse import Clusters, Coarse
from .cost import LazyCost, Measurement, Merged, Priced
from .order import count_distinct, distinct, spatial_order
from .points import Points
from .products import TALLEST, Products, centre_of
from .reserve import Reserve
from .sparse import SparseCost
from .tiled import TiledCost
from .tilers import LEAF, Boxes, Panels, runs

Metric = str | Callable[[np.ndarray, np.ndarray], np.ndarray]

_BOX_DIMENSION = 6  # above this boxes around points are too loose to skip anything by
_DIRECT_DIMENSION = 15  # above this a matrix product gives a block faster than SciPy's loop
_PANEL_DIMENSION = 64  # above this BLAS screens faster than a panel does
_PARTS_PER_THREAD = 8  # because skipping leaves some rows far more work than others
_TILE_ENTRIES = 2**20  # of a tile that is a matrix: tall enough for BLAS, small enough for cache
TILE_SHARE = 0.25  # the share of `max_memory` that such a tile and its temporaries may take
TILE_ENTRY_BYTES = 32  # an entry and three temporaries
_ORDER_ABOVE = 2**21  # pairs: for fewer, putting the points in order takes longer than it saves
_COARSEN_ABOVE = 2**24  # pairs: smaller problems anneal faster than they cluster
_RESERVED_FROM = 8  # columns for each that a reserve keeps
_MERGE_BELOW = 0.7  # merge equal points if that leaves less than this share of the pairs
_NEGLIGIBLE = 1e-17  # the final check skips entries below this share of their row
_SHORTLIST_ACCURACY = 0.1
_LARGEST_COST = 1e306  # It leaves room for the sum of two squared norms.
_LARGEST_SQUARE = 1e280  # A squared norm within this factor of 1 has all its digits.
_LEAST_HEIGHT = 64  # rows of a tile by BLAS, which then takes half a kilobyte for each column
_COMPARED, _RESOLVED = 8, 1e-4  # cheapest pairs, and their least range over the squared radius
_NEAR_ORIGIN = 5.0  # times a cloud's variance: with smaller squared norms, centring gains little
_CANCELLED = 1e-6  # squared distances below this share of the squared norm are computed directly
_BARELY_CANCELLED = 1 / 8  # the same for the simplex, which needs nearly all of their digits


class CloudCost(TiledCost, LazyCost):
    """A metric between points, within ``max_memory``; if infinite, within what is free."""

    _is_rounded = False
    """Whether its tiles may be in float32."""
    _reserve: Reserve | None = None
    """What the last pass of `price` has left for the next."""

    def __init__(
        self,
        X: Points | np.ndarray,
        Y: Points | np.ndarray,
        metric: Metric,
        max_memory: float,
        blas: bool = True,
    ) -> None:
        """Without ``blas``, no cost comes from a matrix product, which may cancel."""
        self.metric, self.max_memory, self.shape = metric, max_memory, (len(X), len(Y))
        self._tile_entries = int(min(_TILE_ENTRIES, TILE_SHARE * max_memory / TILE_ENTRY_BYTES))
        dimension, is_named = X.shape[1], not callable(metric)
        self._direct = is_named and (dimension <= _DIRECT_DIMENSION or metric == "cityblock")
        self.in_boxes = self._direct and dimension <= _BOX_DIMENSION
        self._is_compiled = self._direct or (is_named and dimension <= _PANEL_DIMENSION)
        self._blas = blas
        self._by_products = is_named and not self._direct and dimension > _PANEL_DIMENSION
        self.has_dear_passes = self._by_products
        # Only products read points in any form. The other loops need one array in float64.
        self.X, self.Y = (_as_points(x, is_plain=not self._by_products) for x in (X, Y))
        if is_named:
            may_cancel = blas and not self._direct
            self.rounding = (dimension + 2) * self.xp.eps / (_CANCELLED if may_cancel else 1)

    @classmethod
    def between(
        cls, X: np.ndarray, Y: np.ndarray, metric: Metric, max_memory: float
    ) -> "CloudCost":
        """The cost between the user's points, which it borrows until it is `released`."""
        if metric == "cosine":  # It is the squared distance on a sphere of radius 1 / sqrt(2).
            return cls(_on_sphere("X", X), _on_sphere("Y", Y), "sqeuclidean", max_memory)
        if not callable(metric):
            _require_finite_costs(X, Y, metric)
        return cls(X, Y, metric, max_memory)

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        if not (self._direct or callable(self.metric)):
            return self._by_blas(rows, columns, _CANCELLED)
        X, Y = self.X[rows], self.Y[columns]
        if not (len(X) and len(Y)):
            return np.zeros((len(X), len(Y)))
        if callable(self.metric):
            return self.metric(X, Y)
        if self.metric == "cityblock" and not self.in_boxes:
            costs = np.empty((len(X), len(Y)))
            core.l1_distances(X, Y, costs)
            return costs
        return np.asarray(cdist(X, Y, self.metric))

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if callable(self.metric):
            return diagonals(self.block, rows, columns)
        i, j = (np.ascontiguousarray(x, np.int64) for x in (rows, columns))
        is_l1 = self.metric == "cityblock"
        costs = core.paired_distances(self.X.compiled, self.Y.compiled, i, j, is_l1)
        return np.sqrt(costs) if self.metric == "euclidean" else costs

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        n, m = self.shape
        is_large = m >= _RESERVED_FROM * reserve.KEPT and n * m >= _ORDER_ABOVE
        if not (self._by_products and is_large and tolerance >= 0 and self._products.is_moderate):
            return TiledCost.price(self._without_blas, duals, tolerance)
        rounding = self._without_blas.rounding
        self._reserve = self._reserve or Reserve(self._products, duals.whole_g, rounding)
        return self._reserve.price(duals, tolerance, self._scan)

    def whole(self) -> np.ndarray:
        if self._direct or callable(self.metric):
            return super().whole()
        costs = np.empty(self.shape)
        for rows in row_blocks(self.X.shape, max(self._tile_entries // 2, costs.size // 4)):
            self.write_rows(rows, costs[rows], is_accurate=True)
        return costs

    def write_rows(self, rows: slice, out: np.ndarray, is_accurate: bool) -> None:
        """Their costs with every column: as `block` has them, or about as accurate as `pairs`."""
        if self._direct or callable(self.metric):
            out[:] = self.block(rows, ALL)
        elif self.X.shape[1] > _PANEL_DIMENSION or not is_accurate:
            self._by_blas(rows, ALL, _BARELY_CANCELLED if is_accurate else _CANCELLED, out)
        else:
            every = np.arange(self.shape[1], dtype=np.int64)
            core.squared_distances(self.X[rows], self.Y[ALL], every, out)
            if self.metric == "euclidean":
                np.sqrt(out, out=out)

    def restrict(self, rows: Index, columns: Index) -> "CloudCost":
        return self._with(self.X.take(rows), self.Y.take(columns))

    def released(self) -> "CloudCost":
        return self._with(self.X.private(), self.Y.private())

    def validate(self) -> bool:
        return callable(self.metric) and super().validate()

    def shared_by(self, count: int) -> "CloudCost":
        return CloudCost(self.X, self.Y, self.metric, self.budget(count) / count)

    def budget(self, count: int = 1) -> float:
        """The bytes that ``count`` kernels and their tiles may take at present."""
        return memory.budget(self.max_memory, count * TILE_ENTRY_BYTES * math.prod(self.shape))

    def summands(self) -> list[np.ndarray] | None:
        fits = TILE_ENTRY_BYTES * math.prod(self.shape) <= self.budget()
        return [self.block(ALL, ALL)] if fits else None

    def order(self, axis: int, weights: np.ndarray, reg: float) -> np.ndarray | None:
        # Products skip no tiles.
        if not self._is_screened or self._by_products or math.prod(self.shape) < _ORDER_ABOVE:
            return None
        support = np.flatnonzero(weights)
        return np.asarray(support[spatial_order((self.X, self.Y)[axis][support])])

    def parts(self) -> list[slice]:
        whole = slice(0, self.shape[0])
        # BLAS, or the user's function, brings its own threads.
        if not self._is_compiled or (count := len(super().parts())) == 1:
            return [whole]
        leaves = max(1, whole.stop // (LEAF * _PARTS_PER_THREAD * count))
        return list(runs(whole, LEAF << (leaves - 1).bit_length()))  # Each is a box of the order.

    def tiles(self, rows: slice, anchor: Anchor | None = None) -> Iterator[Tile]:
        if self._is_compiled:
            tiles = self._tiler.tiles(rows, anchor if self._is_screened else None)
        elif self._is_rounded:
            tiles = self._products.rounded(rows)
        elif self._by_products and anchor and anchor.gamma > 0:
            tiles = self._products.sifted(rows, anchor, self._blocks if self._blas else None)
        else:
            tiles = self._blocks(rows)
        for tile in tiles:
            heartbeat.beat()
            yield tile

    def build(self, anchor: Anchor) -> Storage:
        return choose(self._precise_enough(anchor), anchor, (1 - TILE_SHARE) * self.budget())

    def shortlist(self, reg: float, g: np.ndarray) -> SparseCost | None:
        anchor = self._even_anchor(1 / reg, g, _SHORTLIST_ACCURACY)
        rows, columns = self._precise_enough(anchor).best_pairs(anchor)
        if (len(np.unique(rows)), len(np.unique(columns))) != self.shape:
            return None
        entries = self.pairs(rows, columns), (rows, columns)
        return SparseCost(scipy.sparse.csr_array(entries, self.shape))

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        if axis == 0 and self._is_screened:  # Only rows can skip.
            return self._with(self.Y, self.X).max_logits(gamma, potential, 1)
        return super().max_logits(gamma, potential, axis)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        anchor = self._even_anchor(gamma, potentials.whole_g, _NEGLIGIBLE)
        return self.measure_into(None, gamma, potentials, anchor)

    def merge(self, a: np.ndarray, b: np.ndarray) -> Merged | None:
        is_large = self.in_boxes and math.prod(self.shape) >= _COARSEN_ABOVE
        return self.distinct(a, b) if is_large else None

    def distinct(self, a: np.ndarray, b: np.ndarray) -> Merged | None:
        if count_distinct(self.X) * count_distinct(self.Y) > _MERGE_BELOW * math.prod(self.shape):
            return None
        (i, rows), (j, columns) = distinct(self.X), distinct(self.Y)
        if (len(i), len(j)) == self.shape:  # Their projections were equal only by rounding.
            return None
        merged = self._with(self.X.take(i), self.Y.take(j))
        return Merged(merged, np.bincount(rows, a), np.bincount(columns, b), rows, columns)

    def on_a_line(self) -> tuple[np.ndarray, np.ndarray] | None:
        is_line = self.X.shape[1] == 1 and not callable(self.metric)
        return (self.X[ALL][:, 0], self.Y[ALL][:, 0]) if is_line else None

    def coarsen(self, a: np.ndarray, b: np.ndarray, reg: float) -> Coarse | None:
        if not self._is_screened or math.prod(self.shape) < _COARSEN_ABOVE:
            return None
        if self._by_products and not self.suits_float32:  # A sample would stand for no scale.
            return None
        sides = (self.X, a), (self.Y, b)
        clusters: Callable[..., Clusters] = Clusters.of
        if not self.in_boxes:
            clusters = partial(Clusters.sampled, is_ordered=not self._by_products)
        return Coarse(self._with, *sides, *(clusters(*side, str(self.metric)) for side in sides))

    def _by_blas(
        self, rows: Index, columns: Index, cancelled: float, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Squared distances below that share of a row's squared norm are computed directly."""
        X, (centre, y_norms) = self.X[rows], self._centred_columns
        y_norms = contiguous(y_norms[columns])
        squares = np.empty((len(X), len(y_norms))) if out is None else out
        if not squares.size:
            return squares
        Y, centred = self.Y.take(columns), X if centre is None else X - centre
        norms = np.einsum("ij,ij->i", centred, centred)
        Y.multiply(centred, centre, 1.0, squares)
        core.products_to_distances(norms, y_norms, False, squares)
        core.mend_cancelled(X, Y.compiled, cancelled * norms, squares)
        return np.asarray(np.sqrt(squares, out=squares) if self.metric == "euclidean" else squares)

    def _scan(self, rows: Index, columns: Index, duals: Potentials, tolerance: float) -> Priced:
        X, Y = self.X.take(rows), self.Y.take(columns)
        part = CloudCost(X, Y, self.metric, self.max_memory, blas=False)
        return TiledCost.price(part, duals, tolerance)

    def _precise_enough(self, anchor: Anchor) -> "CloudCost":
        """The same cost, with tiles in float32 if a kernel at this anchor allows that."""
        if not (self._by_products and abs(anchor.gamma) * self._products.noise <= anchor.accuracy):
            return self
        rounded = copy.copy(self)
        rounded._is_rounded = True
        return rounded

    def _blocks(self, rows: slice) -> Iterator[Tile]:
        height = max(1, self._tile_entries // self.shape[1])
        if self._by_products:
            room = TILE_SHARE * self.budget() / (2 * 8 * self.shape[1])  # for two tiles
            height = max(_LEAST_HEIGHT, int(min(room, TALLEST)))
        return (Tile(i, ALL, contiguous(self.block(i, ALL))) for i in runs(rows, height))

    def _with(self, X: Points, Y: Points) -> "CloudCost":
        return CloudCost(X, Y, self.metric, self.max_memory)

    @property
    def _is_screened(self) -> bool:
        by_panels = self._is_compiled and self.metric == "sqeuclidean"
        return self.in_boxes or self._by_products or by_panels

    @cached_property
    def suits_float32(self) -> bool:
        """Whether float32 products can tell most rows' cheapest pairs apart."""
        X, Y = self.X[spread_out(len(self.X), LEAF)], self.Y.take(spread_out(len(self.Y), 4 * LEAF))
        squares = np.sort(cdist(X, Y[ALL], "sqeuclidean"))[:, :_COMPARED]
        radius = np.quantile(np.sqrt(Y.squared_norms(centre_of(Y))), 0.9)
        return bool(np.quantile(squares[:, -1] - squares[:, 0], 0.25) > _RESOLVED * radius**2)

    @cached_property
    def _tiler(self) -> Boxes | Panels:
        if self.in_boxes or self.metric == "cityblock":
            return Boxes(self.X[ALL], self.Y[ALL], str(self.metric))
        return Panels(self.X[ALL], self.Y[ALL], str(self.metric), self._tile_entries)

    @cached_property
    def _products(self) -> Products:
        return Products(self.X, self.Y, str(self.metric), False, TILE_SHARE * self.budget())

    @cached_property
    def _centred_columns(self) -> tuple[np.ndarray | None, np.ndarray]:
        """A centre, and the squared norms of ``Y`` less that. Near the origin it needs none."""
        sample = self.Y[spread_out(len(self.Y), LEAF)]
        mean = sample.sum(0) / len(sample)
        squares = np.einsum("ij,ij->i", sample, sample)
        is_near = squares.max() <= _NEAR_ORIGIN * (squares.mean() - mean @ mean)
        centre = None if is_near else centre_of(self.Y)
        return centre, self.Y.squared_norms(centre)

    @cached_property
    def _without_blas(self) -> "CloudCost":
        exact = CloudCost(self.X, self.Y, self.metric, self.max_memory, blas=False)
        if self._by_products:
            exact._products = self._products
        return exact


def diagonals(
    block: Callable[[Index, Index], np.ndarray], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Single costs from a function that gives only whole blocks: the diagonals of small ones."""
    parts = row_blocks((len(rows), 1), LEAF)
    return np.concatenate([np.zeros(0), *(block(rows[k], columns[k]).diagonal() for k in parts)])


def _require_finite_costs(X: np.ndarray, Y: np.ndarray, metric: str) -> None:
    low, high = min(X.min(), Y.min()), max(X.max(), Y.max())
    side = float(high) - float(low)
    if not X.shape[1] * side * (1 if metric == "cityblock" else side) < _LARGEST_COST:
        raise InputError(
            f"The coordinates of `X` and `Y` span [{low:.3g}, {high:.3g}], so their {metric} "
            "distances overflow. Scale them down."
        )


def _as_points(points: Points | np.ndarray, is_plain: bool) -> Points:
    points = points if isinstance(points, Points) else Points(points)
    return points.plain() if is_plain else points


def _on_sphere(name: str, points: np.ndarray) -> Points:
    own = Points(points)
    squares = own.squared_norms()
    if squares.min() > 1 / _LARGEST_SQUARE and squares.max() < _LARGEST_SQUARE:
        return Points(own.array, 1 / np.sqrt(2 * squares), is_private=own.is_private)
    sizes = np.maximum(points.max(1), -points.min(1))[:, None]
    if not sizes.all():
        raise InputError(
            f"The cosine metric is not defined at the origin, but {name}[{sizes.argmin()}] is 0."
        )
    return _on_sphere(name, np.ldexp(own[ALL], -np.frexp(sizes)[1]))
