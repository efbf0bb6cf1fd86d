"""A sparse cost: its missing entries are forbidden, and time and memory follow the rest."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays.blocks import Index, spread_out
from ..compiled import core, threads
from ..guards.errors import InputTypeError
from ..kernels.entries import compress
from ..kernels.storage import Anchor, Potentials, Storage
from ..kernels.truncated import ENTRY_WORK, TruncatedStorage
from .cost import LazyCost, Measurement, Priced, invalid_cost

_SAMPLED_ROWS = 64  # enough to judge the scale of the costs


class SparseCost(LazyCost):
    """Finite costs in compressed rows, of which none is stored twice."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self._row_of = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(matrix.indptr))

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseCost":
        """Copy a matrix of any SciPy format. A stored zero is free, and a stored inf forbidden."""
        if matrix.dtype.kind not in "fiub":
            raise InputTypeError(
                f"`M` must be an array of real numbers, but its dtype is {matrix.dtype}."
            )
        if matrix.format == "dia":  # Its conversions drop stored zeros, so convert their positions.
            numbers = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
            entries = scipy.sparse.dia_array((numbers, matrix.offsets), shape=matrix.shape).tocoo()
            values = matrix.data.ravel()[entries.data - 1]
        else:
            entries = matrix.tocoo()
            values = entries.data
        if len(bad := np.flatnonzero(~(values > -np.inf))):
            raise invalid_cost((entries.row[bad[0]], entries.col[bad[0]]), values[bad[0]])
        kept = values < np.inf
        triplets = values[kept].astype(np.float64), (entries.row[kept], entries.col[kept])
        return cls(scipy.sparse.csr_array(triplets, shape=matrix.shape))

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        entries = self.matrix[rows][:, columns].tocoo()
        block = np.full(entries.shape, np.inf)
        block[entries.row, entries.col] = entries.data
        return block

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """They must be stored."""
        return np.asarray(self.matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)

    def all_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the columns and the costs."""
        return self._row_of.astype(np.int64), self.matrix.indices.astype(np.int64), self.matrix.data

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        i, j, costs = self.all_pairs()
        reduced = core.reduced_costs(i, j, costs, duals)
        violated = reduced < -tolerance
        return Priced(-self._maxima(-reduced, 1), i[violated], j[violated])

    def restrict(self, rows: Index, columns: Index) -> "SparseCost":
        return SparseCost(self.matrix[rows][:, columns])

    def validate(self) -> bool:
        return bool(self.matrix.nnz < self.shape[0] * self.shape[1])

    def widest_row(self) -> float:
        return float((self._maxima(self.matrix.data, 1) + self._maxima(-self.matrix.data, 1)).max())

    def sample(self) -> np.ndarray:
        # A block would hold next to nothing, so take whole rows, each packed to the left.
        rows = self.matrix[spread_out(self.shape[0], _SAMPLED_ROWS)]
        counts = np.diff(rows.indptr)
        packed = np.full((len(counts), counts.max()), np.inf)
        packed[np.arange(counts.max()) < counts[:, None]] = rows.data
        return packed

    def allowed_weight(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pattern = self._with(np.ones(self.matrix.nnz))
        return pattern @ b, pattern.T @ a

    def build(self, anchor: Anchor) -> Storage:
        logits = self._logits(anchor.gamma, anchor.g)
        top = self._maxima(logits, 1)
        logits -= top[self._row_of]
        slack = np.minimum(0, anchor.log_b[self.matrix.indices] - anchor.log_a[self._row_of])
        kernel = self._with(np.where(logits >= slack - anchor.depth, np.exp(logits), 0)).copy()
        kernel.eliminate_zeros()
        shares = np.linspace(0, kernel.nnz, threads.shares(ENTRY_WORK * kernel.nnz) + 1)
        ends = np.unique([0, *np.searchsorted(kernel.indptr, shares[1:-1]), self.shape[0]])
        blocks = [compress(kernel[start:stop], int(start)) for start, stop in pairwise(ends)]
        return TruncatedStorage(blocks, self.shape[1], top, anchor.depth)

    truncated = build

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        (f, g, df, dg), i, j = potentials, self._row_of, self.matrix.indices
        plan = np.exp(self._logits(gamma, g) + f[i] + (df[i] + dg[j]))
        rows, columns = np.bincount(i, plan, self.shape[0]), np.bincount(j, plan, self.shape[1])
        return Measurement(rows, columns, (plan * self.matrix.data).sum(), None)

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        along = self.matrix.indices if axis == 1 else self._row_of
        return self._maxima(potential[along] - gamma * self.matrix.data, axis)

    def _logits(self, gamma: float, g: np.ndarray) -> np.ndarray:
        return np.asarray(g[self.matrix.indices] - gamma * self.matrix.data)

    def _maxima(self, values: np.ndarray, axis: int) -> np.ndarray:
        top = np.full(self.shape[1 - axis], -np.inf)
        np.maximum.at(top, self._row_of if axis == 1 else self.matrix.indices, values)
        return top

    def _with(self, values: np.ndarray) -> scipy.sparse.csr_array:
        arrays = values, self.matrix.indices, self.matrix.indptr
        return scipy.sparse.csr_array(arrays, shape=self.shape)
