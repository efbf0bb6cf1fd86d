"""A plan that is known by its potentials, and never held as a matrix."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..arrays.blocks import Index
from ..arrays.ops import Array
from ..costs.cost import LazyCost
from ..inputs.weights import Marginal
from ..kernels.entries import as_sparse
from ..kernels.kernel import Plan
from ..kernels.storage import Anchor, Potentials, Storage
from .solution import Patch

_ACCURACY = 1e-10  # of `apply` and `sparse`, relative to each marginal


@dataclass(eq=False)
class LazyPlan:
    """Blocks, products and the sparse form of a plan, in the caller's order and mass.

    Its fields are on the host, even if its cost computes on a device.
    """

    cost: LazyCost
    a: Marginal
    b: Marginal
    mass: float
    gamma: float
    """``1 / reg``."""
    potentials: Potentials
    patch: Patch | None
    marginals: tuple[np.ndarray, np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return self.a.size, self.b.size

    def block(self, rows: Index, columns: Index) -> Array:
        """The plan between some rows and some columns, where the cost is."""
        xp, i, j = self.cost.xp, self._positions[0][rows], self._positions[1][columns]
        result = xp.zeros((len(i), len(j)))
        inside = tuple(map(xp.index, np.ix_(i >= 0, j >= 0)))
        i, j = i[i >= 0], j[j >= 0]
        if len(i) and len(j):
            with np.errstate(under="ignore"):
                values = self.cost.plan_block(self.gamma, self.potentials, i, j)
                if self.patch:
                    values += xp.asarray(self.patch.left[i, None]) * xp.asarray(self.patch.right[j])
                result[inside] = self.mass * values
        return result

    def apply(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """``P @ x``, or ``P.T @ x``, for a matrix ``x``."""
        source, target = (self.a, self.b) if transpose else (self.b, self.a)
        xp, x, plan = self.cost.xp, x[source.support].astype(np.float64), self.operator()
        before, after = (plan.u, plan.v) if transpose else (plan.v, plan.u)
        result = after[:, None] * plan.storage.multiply(before[:, None] * xp.asarray(x), transpose)
        result = xp.to_numpy(result).astype(np.float64, copy=False)
        if self.patch:
            left, right = self.patch[::-1] if transpose else self.patch
            result += np.outer(left, right @ x)
        return self.mass * target.expand(result, 0)

    def operator(self) -> Plan:
        """The plan of mass one between the points of positive weight, without any patch."""
        xp, g = self.cost.xp, self._anchor.g
        row_max, rounded = xp.to_float64(self._storage.row_max, xp.asarray(g))
        u, v = xp.asarray(self._row_scaling(row_max)), xp.asarray(np.exp(g - rounded))
        return Plan(self._storage, u, v, Counter())

    def sparse(self) -> scipy.sparse.csr_matrix:
        """The entries that matter. A rounded plan's patch is replaced by a sparse plan."""
        storage = self.cost.truncated(self._anchor)
        entries = as_sparse(storage, len(self.b.weights)).tocoo()
        i, j = entries.row, entries.col
        values = entries.data * self._row_scaling(storage.row_max)[i]
        if self.patch:
            more = _north_west_corner(self.patch)
            i, j, values = map(np.concatenate, zip((i, j, values), more, strict=True))
        pairs = self.a.indices[i], self.b.indices[j]
        return scipy.sparse.csr_matrix((self.mass * values, pairs), shape=self.shape)

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the solver has each of the caller's points, or -1."""

        def positions(side: Marginal) -> np.ndarray:
            return side.expand(np.arange(len(side.weights)), -1)

        return positions(self.a), positions(self.b)

    @cached_property
    def _anchor(self) -> Anchor:
        # The columns of an unbalanced plan may be far lighter than their weights.
        columns = self.marginals[1][self.b.support] / (self.mass or 1.0)
        log_a = np.log(self.a.floored)
        log_b = np.log(np.clip(columns, _ACCURACY * self.b.floored, self.b.floored))
        return Anchor(self.gamma, self.potentials.whole_g, log_a, log_b, _ACCURACY)

    @cached_property
    def _storage(self) -> Storage:
        return self.cost.build(self._anchor._replace(g=self.cost.xp.asarray(self._anchor.g)))

    def _row_scaling(self, row_max: np.ndarray) -> np.ndarray:
        return np.exp(self.potentials.f + row_max + self.potentials.df)


def _north_west_corner(patch: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The north-west corner plan between the marginals of a patch."""
    rows = (patch.left * patch.right.sum()).cumsum()
    columns = (patch.right * patch.left.sum()).cumsum()
    ends = np.union1d(rows, columns)
    i, j = (np.minimum(np.searchsorted(side, ends), len(side) - 1) for side in (rows, columns))
    return i, j, np.diff(ends, prepend=0)
