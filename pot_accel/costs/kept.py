"""A cloud whose costs are dear, and fit in memory: for one solve, each is computed only once."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.blocks import ALL, Index
from ..compiled import threads
from ..guards import heartbeat
from ..kernels.storage import Anchor, Potentials, Tile
from .cloud import CloudCost
from .cost import Priced
from .products import TALLEST, Products
from .tiled import TiledCost
from .tilers import runs

_SHARE = 0.5  # of the budget, at most
_SCREENED_FROM = 2**24  # pairs, from which a screen in tens of dimensions beats reading a matrix
_PRODUCTS_FROM = 2**25  # pairs, from which the simplex is quicker on products in float32
_ENTRIES = 2**22  # that are handed on at a time


def keeping(cloud: CloudCost, is_exact: bool) -> CloudCost:
    """The cloud itself, unless keeping its costs pays."""
    pairs = math.prod(cloud.shape)
    by_panels = cloud._is_screened and cloud._is_compiled
    if cloud.in_boxes or (by_panels and pairs >= _SCREENED_FROM):
        return cloud
    kept: type[KeptMatrix | KeptProducts] = KeptMatrix
    room = _SHARE * cloud.budget()
    if is_exact and cloud._by_products:
        is_quicker = pairs >= _PRODUCTS_FROM and cloud.suits_float32
        kept = KeptProducts if is_quicker or kept.ITEMSIZE * pairs > room else kept
    if kept.ITEMSIZE * pairs > room:
        return cloud
    rest = cloud.max_memory - kept.ITEMSIZE * pairs
    return kept(cloud.X, cloud.Y, cloud.metric, rest, blas=kept is KeptProducts or not is_exact)


class _Kept(CloudCost):
    def restrict(self, rows: Index, columns: Index) -> CloudCost:
        X, Y = self.X.take(rows), self.Y.take(columns)
        return type(self)(X, Y, self.metric, self.max_memory, self._blas)


class KeptProducts(_Kept):
    """For large exact problems in hundreds of dimensions, which need few costs in float64."""

    ITEMSIZE = 4

    def coarsen(self, a: np.ndarray, b: np.ndarray, reg: float) -> None:
        """Its passes are too cheap for that to pay."""

    @cached_property
    def _products(self) -> Products:
        return Products(self.X, self.Y, str(self.metric), True, math.inf)


class KeptMatrix(_Kept):
    """All costs in float64. Without ``blas`` they are as accurate as the simplex needs them."""

    ITEMSIZE = 8

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._by_products = self.has_dear_passes = False

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        if "_matrix" not in vars(self):
            return super().block(rows, columns)
        return np.asarray(self._matrix[rows][:, columns])

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix[rows, columns])

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        return TiledCost.price(self, duals, tolerance)

    def parts(self) -> list[slice]:
        self._matrix  # noqa: B018  It is made before any thread asks for it.
        return TiledCost.parts(self)

    def tiles(self, rows: slice, anchor: Anchor | None = None) -> Iterator[Tile]:
        for run in runs(rows, max(1, _ENTRIES // self.shape[1])):
            heartbeat.beat()
            yield Tile(run, ALL, self._matrix[run])

    @property
    def _is_screened(self) -> bool:
        return False

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix, plain = np.empty(self.shape), self._with(self.X, self.Y)

        def fill(rows: slice) -> None:
            heartbeat.beat()
            plain.write_rows(rows, matrix[rows], is_accurate=not self._blas)

        height = TALLEST if plain._by_products else max(1, self._tile_entries // self.shape[1])
        blocks = list(runs(slice(0, len(matrix)), height))
        # BLAS, or the user's function, brings its own threads.
        by_blas = not self._direct and (self._blas or plain._by_products)
        is_ours = not (by_blas or callable(self.metric))
        with threads.limited(None if is_ours else 1):
            threads.run(fill, blocks)
        return matrix
