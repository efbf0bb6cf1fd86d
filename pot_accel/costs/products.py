"""Euclidean costs in hundreds of dimensions, from float32 products by BLAS."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import ALL, row_blocks, spread_out
from ..compiled import core
from ..guards import heartbeat
from ..kernels.storage import Anchor, Tile
from .points import Points
from .tilers import runs

_HEIGHT, TALLEST = 256, 1024  # rows of a product: BLAS packs all the columns anew for each
_STRIP = 2**17  # costs that are handed on at a time, and so stay in cache
_MOST_SIFTED = 1 / 10  # of the pairs: more take longer one by one than all do in float64
_NOISE = 2.5e-7  # the usual error of a float32 squared distance, over the squared radius
_CENTRED_BY = 64  # points, whose median is near enough to that of all


def centre_of(points: Points) -> np.ndarray:
    """One that outliers do not move. Squared norms cancel least around it."""
    return np.asarray(np.median(points[spread_out(len(points), _CENTRED_BY)], axis=0))


class Cheapest(NamedTuple):
    """The same number of pairs from each row."""

    columns: np.ndarray
    costs: np.ndarray
    beyond: np.ndarray
    """For each row, a lower bound on ``cost - g`` of its other pairs."""


class Products:
    """A product takes about ``room`` bytes at a time. With ``keeps``, none is computed twice."""

    def __init__(self, X: Points, Y: Points, metric: str, keeps: bool, room: float = 0) -> None:
        self._X, self._Y, self._take_roots = X, Y, metric == "euclidean"
        self._height = max(_HEIGHT, int(min(room / (4 * len(Y)), TALLEST)))
        self._centre = centre_of(Y)
        norms = [np.sqrt(points.squared_norms(self._centre)) for points in (X, Y)]
        self._radius = float(max(norms[0].max(), norms[1].max())) or 1.0
        self.is_moderate = 1e-15 < self._radius < 1e15
        """Whether float32 has the range for the squared distances."""
        self._norms = [x / self._radius for x in norms]
        self._kept: dict[tuple[int, int], np.ndarray] | None = {} if keeps else None

    @property
    def noise(self) -> float:
        """About how far a cost of `rounded` is off."""
        if not self.is_moderate:
            return math.inf
        return self._radius * (math.sqrt(_NOISE) if self._take_roots else _NOISE * self._radius)

    def rounded(self, rows: slice) -> Iterator[Tile]:
        """Tiles of all columns, in float32."""
        x_norms, y_norms = ((self._radius * x).astype(np.float32) ** 2 for x in self._norms)
        for strip, products in self._strips(rows):
            costs = products * np.float32(self._radius**2)
            core.products_to_distances(x_norms[strip], y_norms, self._take_roots, costs)
            yield Tile(strip, ALL, costs)

    def sifted(
        self, rows: slice, anchor: Anchor, whole: Callable[[slice], Iterator[Tile]] | None
    ) -> Iterator[Tile]:
        """Tiles in float64, with infinity for the pairs that are proved to be out of reach.

        Where too few are, it goes over to the tiles of ``whole``, if that is given.
        """
        (x_norms, y_norms), gamma, g = self._norms, anchor.gamma, anchor.g
        columns = self._Y.compiled, y_norms, self._radius, self._take_roots
        allowed = credit = int(_MOST_SIFTED * min(_HEIGHT, rows.stop - rows.start) * len(self._Y))
        for i, products in self._strips(rows):
            costs, share = np.empty(products.shape), int(_MOST_SIFTED * products.size)
            reach = anchor.depth, float(anchor.log_a[i].max()), anchor.log_b
            most = min(allowed, 3 * share) if whole else costs.size
            X = self._X.take(i).compiled
            count = core.sift(X, x_norms[i], *columns, products, gamma, g, *reach, most, costs)
            if count > most and whole:
                yield from whole(slice(i.start, rows.stop))
                return
            allowed = min(allowed + share - count, credit)
            yield Tile(i, ALL, costs)

    def cheapest(self, g: np.ndarray, count: int) -> Cheapest:
        """Those of each row by ``cost - g``, as far as float32 can tell."""
        (x_norms, y_norms), n = self._norms, len(self._X)
        found = Cheapest(np.empty((n, count), np.int64), np.empty((n, count)), np.empty(n))
        columns = self._Y.compiled, y_norms, self._radius, self._take_roots
        for i, products in self._strips(slice(0, n)):
            heartbeat.beat()
            out = (x[i] for x in found)
            core.pick_cheapest(self._X.take(i).compiled, x_norms[i], *columns, products, g, *out)
        return found

    def _strips(self, rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """Each is valid until the next is asked for."""
        buffer = np.empty((min(self._height, rows.stop - rows.start), len(self._Y)), np.float32)
        for run in runs(rows, self._height):
            if (products := (self._kept or {}).get((run.start, run.stop))) is None:
                own = buffer[: run.stop - run.start]
                products = own if self._kept is None else np.empty_like(own)
                frame = self._centre, 1 / self._radius
                self._Y.multiply(self._X.read(run, *frame, np.float32), *frame, products)
            if self._kept is not None:
                self._kept[run.start, run.stop] = products
            for part in row_blocks(products.shape, _STRIP):
                yield slice(run.start + part.start, run.start + part.stop), products[part]
