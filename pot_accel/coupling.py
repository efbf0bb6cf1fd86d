"""A plan that is known by its potentials, and never held as a matrix."""

from functools import cached_property

import numpy as np
import scipy.sparse

from .driver import Outcome
from .kernels.entries import as_sparse
from .kernels.interface import Anchor, Index, LazyCost, Storage
from .problem import Problem, Side
from .rounding import Patch

_ACCURACY = 1e-10  # of `apply` and `sparse`, relative to each marginal


class Coupling:
    """Blocks, products and the sparse form of a plan, in the caller's order and mass."""

    def __init__(self, problem: Problem, outcome: Outcome, patch: Patch | None) -> None:
        assert isinstance(problem.cost, LazyCost)
        self._cost, self._a, self._b, self._mass = problem.cost, problem.a, problem.b, problem.mass
        self._gamma, self._potentials, self._patch = 1 / outcome.reg, outcome.potentials, patch
        self.shape = (problem.a.size, problem.b.size)
        self.marginals = (
            self._mass * self._a.expand(outcome.measurement.rows, 0),
            self._mass * self._b.expand(outcome.measurement.columns, 0),
        )

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        """The plan between some rows and some columns."""
        i, j = self._positions[0][rows], self._positions[1][columns]
        result, inside = np.zeros((len(i), len(j))), np.ix_(i >= 0, j >= 0)
        i, j, (f, g, df, dg) = i[i >= 0], j[j >= 0], self._potentials
        with np.errstate(under="ignore"):
            logs = g[j] - self._gamma * self._cost.block(i, j) + f[i, None]
            values = np.exp(logs + df[i, None] + dg[j])
            if self._patch:
                values += np.outer(self._patch.left[i], self._patch.right[j])
            result[inside] = self._mass * values
        return result

    def apply(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """``P @ x``, or ``P.T @ x``, for a matrix ``x``."""
        source, target = (self._a, self._b) if transpose else (self._b, self._a)
        x, storage = x[source.support].astype(np.float64), self._storage
        u, ones = self._row_scaling(storage), np.ones(len(self._b.unit))
        products = [
            storage.product(ones, u * column, 0)[1]
            if transpose
            else u * storage.product(column, u, 0)[0]
            for column in np.ascontiguousarray(x.T)
        ]
        result = np.stack(products, axis=1)
        if self._patch:
            left, right = self._patch[::-1] if transpose else self._patch
            result += np.outer(left, right @ x)
        return self._mass * target.expand(result, 0)

    def sparse(self) -> scipy.sparse.csr_matrix:
        """The entries that matter. A rounded plan's patch becomes a sparse staircase."""
        storage = self._cost.truncated(self._anchor)
        entries = as_sparse(storage, len(self._b.unit)).tocoo()
        i, j, values = (
            entries.row,
            entries.col,
            entries.data * self._row_scaling(storage)[entries.row],
        )
        if self._patch:
            i, j, values = map(
                np.concatenate, zip((i, j, values), _staircase(self._patch), strict=True)
            )
        i, j = (np.arange(side.size)[side.support][k] for side, k in ((self._a, i), (self._b, j)))
        return scipy.sparse.csr_matrix((self._mass * values, (i, j)), shape=self.shape)

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the solver has each of the caller's points, or -1."""

        def positions(side: Side) -> np.ndarray:
            return side.expand(np.arange(len(side.unit)), -1)

        return positions(self._a), positions(self._b)

    @cached_property
    def _anchor(self) -> Anchor:
        log_a, log_b = np.log(self._a.working), np.log(self._b.working)
        return Anchor(self._gamma, self._potentials.whole_g, log_a, log_b, _ACCURACY)

    @cached_property
    def _storage(self) -> Storage:
        return self._cost.build(self._anchor)

    def _row_scaling(self, storage: Storage) -> np.ndarray:
        return np.exp(self._potentials.f + storage.top + self._potentials.df)


def _staircase(patch: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The north-west corner plan between the marginals of a patch."""
    rows, columns = (
        (patch.left * patch.right.sum()).cumsum(),
        (patch.right * patch.left.sum()).cumsum(),
    )
    ends = np.union1d(rows, columns)
    i, j = (np.minimum(np.searchsorted(side, ends), len(side) - 1) for side in (rows, columns))
    return i, j, np.diff(ends, prepend=0)
