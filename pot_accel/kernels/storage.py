"""A stored kernel, and the potentials at which it is built.

A `Storage` holds ``K = exp(g - M / reg - row_max)`` for one column potential ``g``. Subtracting
each row's largest exponent keeps the entries in [0, 1].
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..arrays.blocks import Index
from ..arrays.ops import Array
from ..compiled import core
from ..guards.errors import Unsupported

Value = TypeVar("Value")
Source = np.ndarray | tuple[np.ndarray, np.ndarray, core.Metric]
"""Costs as the compiled loops take them: a matrix, or the points ``(X, Y.T, metric)``."""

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

    def at(self, rows: Index, columns: Index) -> "Potentials":
        """Those of some rows and some columns."""
        return Potentials(self.f[rows], self.g[columns], self.df[rows], self.dg[columns])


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


class Draw(NamedTuple):
    """How to sample a plan's entries for a graph. See ``compiled/src/linalg/edges.hpp``."""

    v: np.ndarray
    column_scale: np.ndarray
    share: float
    first_node: int


class Edges(NamedTuple):
    """Edge ``e`` of a graph joins the nodes ``ends[2 * e]`` and ``ends[2 * e + 1]``."""

    ends: np.ndarray
    weights: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Edges":
        """The edges of all parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Tile(NamedTuple):
    """The costs between consecutive rows and some columns."""

    rows: slice
    columns: Index
    source: Source


class Tiles(Protocol):
    """What a storage on the host needs of a cost. See `costs.tiled.TiledCost`."""

    shape: tuple[int, int]
    has_dear_passes: bool
    in_boxes: bool
    """Whether a pass visits little more than the entries that matter, in place of every pair."""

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
    """The number of entries that `edges` draws from."""
    latency = 0.0
    """The entries that could be multiplied in the time that a product takes to start."""
    nbytes = 0
    """The memory that the entries take in this process."""

    @abstractmethod
    def product(
        self, x: Array, w: Array, power: float, in_float32: bool = False
    ) -> tuple[Array, Array]:
        """``s = K @ x`` and ``K.T @ (w * s**power)``. ``in_float32`` allows that arithmetic."""

    def entries(self) -> np.ndarray | list[Rows] | None:
        """``K`` as a matrix or as blocks of compressed rows, if this process stores it."""
        return None

    def multiply(self, X: Array, transpose: bool) -> Array:
        """``K @ X`` or ``K.T @ X``, computing no cost twice. Only a lazy plan's storage has it."""
        raise NotImplementedError

    def column_squares(self, w: np.ndarray) -> np.ndarray | float:
        """``(K**2).T @ w``, or zero where rows are so wide that it is small beside ``K.T @ w``."""
        return 0.0

    def edges(self, u: np.ndarray, draw: Draw) -> Edges:
        """A sample of the plan ``u * K * draw.v``. See ``compiled/src/linalg/edges.hpp``."""
        raise Unsupported(
            "This option needs the kernel's entries in host memory, but here the kernel is applied "
            "axis by axis, or to several problems at once."
        )
