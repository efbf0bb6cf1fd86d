"""A stored kernel, and the potentials at which it is built.

A `Storage` holds ``K = exp(g - M / reg - row_max)`` for one column potential ``g``. Subtracting
each row's largest exponent keeps the entries in [0, 1].
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..arrays.blocks import ALL, Index
from ..arrays.ops import Array
from ..compiled.sources import Source

Value = TypeVar("Value")

SAMPLED_PER_ROW = 16  # entries, for the preconditioner of a kernel that is kept elsewhere
_DEPTH_MARGIN = 7.0  # nats kept beyond the accuracy, as dropped entries are many and may grow


class Potentials(NamedTuple):
    """The potentials ``f + df`` and ``g + dg``, in two parts.

    ``f`` and ``g`` are of the order of ``M / reg``, and adding the small corrections to them would
    round those away. Kept apart, they give the very plan that the method converged on.
    """

    f: Array
    g: Array
    df: Array
    dg: Array

    @property
    def whole_f(self) -> Array:
        return self.f + self.df

    @property
    def whole_g(self) -> Array:
        return self.g + self.dg


class Anchor(NamedTuple):
    """Where a storage is built, and how well it must stand for the full cost."""

    gamma: float
    """``1 / reg``."""
    g: Array
    log_a: Array
    log_b: Array
    accuracy: float
    """The relative error that the marginals may carry."""

    @property
    def depth(self) -> float:
        """Entries of the plan below ``exp(-depth) * min(a[i], b[j])`` may be dropped."""
        return _DEPTH_MARGIN - math.log(min(self.accuracy, 1.0))


class Rows(NamedTuple):
    """Consecutive rows of a sparse matrix, compressed."""

    rows: slice
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three arrays, as the compiled loops take them."""
        return self.indptr, self.indices, self.values


class Tile(NamedTuple):
    """The costs between consecutive rows and some columns."""

    rows: slice
    columns: Index
    source: Source


class Tiles(Protocol):
    """What a storage on the host needs of a cost. See `costs.tiled.TiledCost`."""

    shape: tuple[int, int]

    def block(self, rows: Index, columns: Index) -> Array: ...
    def parts(self) -> list[slice]: ...
    def tiles(self, rows: slice, anchor: Anchor | None = None) -> Iterator[Tile]: ...
    def each_tile(
        self, function: Callable[[Tile], Value], anchor: Anchor | None = None
    ) -> list[Value]: ...


class Storage(ABC):
    """A kernel that can be multiplied by."""

    row_max: Array
    """What was subtracted from each row's exponents."""
    depth: float
    """Entries below ``exp(-depth)`` times their row's and their column's weight may be missing."""
    max_drift: float
    """The nats by which the column potential may move before the kernel must be built again."""
    size = 0
    """The number of entries that this process can read, by `entries` or tile by tile."""
    nbytes = 0
    """The memory that the entries take in this process."""

    @abstractmethod
    def product(self, x: Array, w: Array, power: float, rough: bool = False) -> tuple[Array, Array]:
        """``s = K @ x`` and ``K.T @ (w * s**power)``; if ``rough``, float32 arithmetic will do."""

    def entries(self) -> np.ndarray | list[Rows] | None:
        """``K`` as a matrix or as blocks of compressed rows, if this process stores it."""
        return None


class DistantStorage(Storage):
    """A kernel that is kept on a device or on a cluster."""

    @abstractmethod
    def strongest(self, v: Array) -> list[Rows]:
        """A few of the largest entries in each row of ``K * v``, brought to this process."""


class TiledStorage(Storage):
    """A kernel whose entries can be read as dense tiles."""

    parts: Sequence[slice] = (ALL,)
    """The rows, split for the threads."""

    @abstractmethod
    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        """The rows, columns and entries of matrices that cover one of the `parts`."""
