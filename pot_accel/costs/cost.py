"""What every kind of cost provides."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import ALL, Index, spread_out
from ..arrays.ops import HOST, Array, Ops
from ..compiled import tuning
from ..guards.errors import InputError
from ..kernels.storage import Anchor, Potentials, Storage
from .coarse import Coarse


class Measurement(NamedTuple):
    """The sums of a plan, taken over the full cost."""

    rows: Array
    columns: Array
    linear: Array
    """``<P, M>``."""
    plan: Array | None = None
    """The plan itself, if the cost is a matrix in memory."""


class Priced(NamedTuple):
    """What `HostCost.price` finds."""

    least: np.ndarray
    """Each row's least reduced cost, ``M - f - g``, or a lower bound on it."""
    rows: np.ndarray
    columns: np.ndarray
    """With ``rows``, some of the pairs that the duals violate most."""


class Cost(ABC):
    """A cost matrix, however it is given."""

    shape: tuple[int, int]
    xp: Ops = HOST
    rounding = 0.0
    """The relative error of its entries, if they are computed."""
    has_dear_passes = False
    """Whether a pass over its pairs takes far longer than annealing among a `shortlist` of them."""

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
    def max_logits(self, gamma: float, potential: Array, axis: int) -> Array:
        """The maxima along ``axis`` of ``potential - gamma * M``, the potential laid along it."""

    def order(self, axis: int, weights: np.ndarray, reg: float) -> np.ndarray | None:
        """The rows, or columns, of positive weight, in a faster order if there is one."""
        return None

    def merge(self, a: Array, b: Array) -> "Merged | None":
        """A smaller problem with the same solution, if many rows or columns are equal."""
        return None

    def coarsen(self, a: Array, b: Array, reg: float) -> "Coarse[Any] | None":
        """A much smaller problem whose solution is a good start, once any `order` is applied."""
        return None

    def shortlist(self, reg: float, g: Array) -> "Cost | None":
        """If it `has_dear_passes`: each line's best pairs at this potential, as a cost."""
        return None

    def shared_by(self, count: int) -> "Cost":
        """The same cost, for when ``count`` of its kernels must fit in its budget of memory."""
        return self

    def summands(self) -> list[Array] | None:
        """The cost as one matrix if that fits in memory, or as one for each axis of a grid."""
        return None

    def sample(self) -> np.ndarray:
        """A few rows and columns, to judge the scale of the costs by."""
        rows, columns = (spread_out(size, tuning.SAMPLE_SIDE) for size in self.shape)
        return self.xp.to_numpy(self.block(rows, columns))

    def log_sums(self, gamma: float, potential: Array, axis: int) -> Array:
        """As `max_logits`, with log-sum-exp in place of the maximum."""
        xp, top = self.xp, self.max_logits(gamma, potential, axis)
        f, g = (-top, potential) if axis else (potential, -top)
        sums = self.measure(gamma, Potentials(f, g, xp.zeros(len(f)), xp.zeros(len(g))))
        return top + xp.log(sums.rows if axis else sums.columns)

    def widest_row(self) -> float:
        """The largest difference between two finite costs of one row."""
        xp, zeros = self.xp, self.xp.zeros(self.shape[1])
        below = self.max_logits(1.0, zeros, 1)
        if (widest := float((self.max_logits(-1.0, zeros, 1) + below).max())) < math.inf:
            return widest
        blocks = (self.block(i, ALL) + below[i][:, None] for i in xp.blocks(self.shape))
        return max(float(xp.where(xp.isfinite(x), x, xp.zeros(1)).max()) for x in blocks)

    def allowed_weight(self, a: Array, b: Array) -> tuple[Array, Array]:
        """For each row, and each column, the total weight of its partners at a finite cost."""
        xp, rows, columns = self.xp, [], self.xp.zeros(self.shape[1])
        for part in xp.blocks(self.shape):
            allowed = xp.asarray(xp.isfinite(self.block(part, ALL)))
            rows.append(xp.matmul(allowed, b))
            columns += xp.matmul(allowed.T, a[part])
            del allowed
        return xp.concatenate(rows), columns

    def bilinear(self, x: Array, y: Array) -> Array:
        """``x @ M @ y``."""
        xp = self.xp
        return sum(xp.dot(x[i], xp.matmul(self.block(i, ALL), y)) for i in xp.blocks(self.shape))


class HostCost(Cost):
    """A cost of which this process can get single entries. The exact solver needs that."""

    @abstractmethod
    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The costs of ``rows[k]`` with ``columns[k]``, for each ``k``, in float64."""

    @abstractmethod
    def price(self, duals: Potentials, tolerance: float) -> Priced:
        """Check the duals of exact transport against every pair, to twice the usual digits.

        A negative ``tolerance`` asks for candidates: more pairs, of those that are nearly tight.
        """

    def on_a_line(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The positions of the rows and columns, if the cost is convex in their difference."""
        return None

    def distinct(self, a: Array, b: Array) -> "Merged | None":
        """As `merge`, at any size."""
        return None

    def whole(self) -> np.ndarray:
        """All the costs as a float64 matrix, as accurate as `pairs`."""
        return np.asarray(self.block(ALL, ALL), np.float64)

    @abstractmethod
    def truncated(self, anchor: Anchor) -> Storage:
        """A storage that holds, as compressed rows in this process, the entries that matter."""


class LazyCost(HostCost):
    """A cost whose plan is never held as a matrix."""

    def released(self) -> "LazyCost":
        """The same cost for a result to hold: without what it has kept or borrowed for a solve."""
        return self

    def plan_block(self, gamma: float, potentials: Potentials, i: Index, j: Index) -> Array:
        """The plan between some rows and some columns, for potentials on the host."""
        f, g, df, dg = potentials
        logs = g[j] - gamma * self.block(i, j) + f[i, None]
        return np.exp(logs + df[i, None] + dg[j])


class Merged(NamedTuple):
    """The problem between the distinct rows and the distinct columns."""

    cost: Cost
    a: np.ndarray
    b: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    """Which of its rows, and of its columns, each original one is."""


def invalid_cost(position: Any, value: float) -> InputError:
    """The error for a cost that is NaN or ``-inf``."""
    where = ", ".join(str(int(k)) for k in position)
    return InputError(
        f"The cost `M` must not contain NaN or -inf, but M[{where}] is {value}. "
        "To forbid a pair, use +inf."
    )
