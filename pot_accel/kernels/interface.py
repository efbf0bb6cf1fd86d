"""What a kind of cost provides, and what it builds.

A `Cost` builds a `Storage`: the matrix ``K = exp(g - M / reg - top)`` at one column potential
``g``, with ``top`` chosen row by row so that nothing overflows. `kernel.Kernel` decides when to
build, and is all that a method sees.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import HOST, Array, Ops

Index = Any
"""A slice, or a vector of indices on the host."""
ALL = slice(None)

_DEPTH_MARGIN = 7.0  # nats kept beyond the accuracy: dropped entries are many, and they drift
_BLOCK_ENTRIES = 2**17  # a block and its temporaries stay in cache, and Python's share is small
_SAMPLE_SIDE = 32  # rows and columns enough to judge the scale of a cost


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


class Potentials(NamedTuple):
    """The potentials ``f + df`` and ``g + dg``, in two parts.

    ``f`` and ``g`` are of the order of ``M / reg``. Kept apart, the small corrections lose nothing
    to rounding, and the plan has exactly the rounding errors of the storage that found it.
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


class Measurement(NamedTuple):
    """A plan, measured against the full cost."""

    rows: Array
    columns: Array
    linear: Array
    """``<P, M>``."""
    plan: Array | None
    """The plan itself, if the cost is a matrix in memory."""


class Rows(NamedTuple):
    """Consecutive rows of a sparse matrix, compressed."""

    rows: slice
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Storage(ABC):
    """A matrix that can be applied."""

    top: Array
    """What was subtracted from each row's exponents."""

    depth: float
    """Entries below ``exp(-depth)`` times their row's and their column's weight may be missing."""

    reach: float
    """The drift of the column potential, in nats, over which the matrix stays good."""

    size: int
    """The number of entries, if they are `readable`."""

    nbytes = 0
    """The memory that they take, if they are stored in this process."""

    readable = False
    """Whether this process can get at the entries, by `entries` or by `tiles`."""

    parts: Sequence[slice] = (ALL,)
    """The rows, split for the threads, if ``K`` is not compressed."""

    @abstractmethod
    def product(self, x: Array, w: Array, power: float, rough: bool = False) -> tuple[Array, Array]:
        """``s = K @ x`` and ``K.T @ (w * s**power)``; if ``rough``, float32 arithmetic will do."""

    def entries(self) -> np.ndarray | list[Rows] | None:
        """``K`` as a matrix or as blocks of compressed rows, if this process stores it."""
        return None

    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        """The rows, columns and entries of matrices that cover one of the `parts`."""
        raise out_of_reach()


class Cost(ABC):
    """A cost matrix, however it is given."""

    shape: tuple[int, int]
    xp: Ops = HOST

    @abstractmethod
    def block(self, rows: Index, columns: Index) -> Array:
        """The costs between some rows and some columns, as a matrix."""

    @abstractmethod
    def restrict(self, rows: Index, columns: Index) -> "Cost":
        """The cost between some rows and some columns, in that order."""

    @abstractmethod
    def validate(self) -> bool:
        """Raise if some cost is NaN or ``-inf``; tell whether some pair is forbidden by ``inf``."""

    @abstractmethod
    def build(self, anchor: Anchor) -> Storage:
        """The storage that is fastest at this anchor."""

    @abstractmethod
    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        """The plan ``exp(f + df + g + dg - gamma * M)``, with nothing that matters left out."""

    @abstractmethod
    def tops(self, gamma: float, potential: Array, axis: int) -> Array:
        """The maxima along ``axis`` of ``potential - gamma * M``, the potential laid along it."""

    def row_order(self) -> np.ndarray | None:
        """An order of the rows in which this cost is faster, if there is one."""
        return None

    def merge(self, a: Array, b: Array) -> "Merged | None":
        """A smaller problem with the same solution, if many rows or columns are equal."""
        return None

    def coarsen(self, a: Array, b: Array) -> "Coarse | None":
        """A much smaller problem whose solution is a good start, if there is one."""
        return None

    def sample(self) -> np.ndarray:
        """A few rows and columns, to judge the scale of the costs by."""
        rows, columns = (spread_out(size, _SAMPLE_SIDE) for size in self.shape)
        return self.xp.to_numpy(self.block(rows, columns))

    def within_reach(self, a: Array, b: Array) -> tuple[Array, Array]:
        """For each row, and each column, the weight on the other side that it may meet."""
        xp, rows, columns = self.xp, [], self.xp.zeros(self.shape[1])
        for part in row_blocks(self.shape):
            allowed = xp.asarray(xp.isfinite(self.block(part, ALL)))
            rows.append(allowed @ b)
            columns += a[part] @ allowed
        return xp.concatenate(rows), columns

    def bilinear(self, x: Array, y: Array) -> Array:
        """``x @ M @ y``."""
        return sum(x[part] @ self.block(part, ALL) @ y for part in row_blocks(self.shape))


class LazyCost(Cost):
    """A cost whose plan is never held as a matrix."""

    @abstractmethod
    def truncated(self, anchor: Anchor) -> Storage:
        """A storage that holds, as compressed rows in this process, the entries that matter."""


class Merged(NamedTuple):
    """The problem between the distinct rows and the distinct columns."""

    cost: Cost
    a: np.ndarray
    b: np.ndarray
    columns: np.ndarray
    """Which of its columns each original one is."""


class Coarse(NamedTuple):
    """A problem between clusters of rows and clusters of columns."""

    cost: Cost
    a: Array
    b: Array
    bridge: Cost
    """Between the original columns, as its rows, and the clusters of rows."""
    resolution: float
    """The ``reg`` below which the clusters are too coarse to be of use."""


def row_blocks(shape: tuple[int, ...], entries: int = _BLOCK_ENTRIES) -> list[slice]:
    """The rows of a matrix, in blocks of about that many entries."""
    n, m = shape
    height = max(1, entries // m)
    return [slice(start, min(start + height, n)) for start in range(0, n, height)]


def spread_out(size: int, count: int) -> slice:
    """About ``count`` evenly spaced indices. An odd stride avoids falling in step with a grid."""
    stride = max(1, size // count) | 1
    return slice(stride // 2, size, stride)


def out_of_reach() -> ValueError:
    """The error for an option that needs the entries of a kernel that does not offer them."""
    return ValueError(
        "This option needs the kernel's entries in host memory, but here the kernel is on a "
        "device, on a cluster, on a grid or beyond `max_memory`."
    )


def invalid_cost(position: Any, value: float) -> ValueError:
    """The error for a cost that is NaN or ``-inf``."""
    where = ", ".join(str(int(k)) for k in position)
    return ValueError(
        f"The cost `M` must not contain NaN or -inf, but M[{where}] is {value}. "
        "To forbid a pair, use +inf."
    )
