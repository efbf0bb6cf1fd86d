"""A plan that is held as its few positive entries."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..arrays.blocks import Index


@dataclass(eq=False)
class SparsePlan:
    """What `LazyPlan` offers a result, for a sparse matrix in the caller's order and mass."""

    matrix: scipy.sparse.csr_matrix

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, masses: np.ndarray, shape: tuple[int, ...]
    ) -> "SparsePlan":
        """From distinct pairs. SciPy's own way from them takes as long as a small solve."""
        order = np.lexsort((columns, rows))
        starts = rows[order].searchsorted(np.arange(shape[0] + 1))
        return cls(scipy.sparse.csr_matrix((masses[order], columns[order], starts), shape))

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self.matrix.shape
        return n, m

    @property
    def marginals(self) -> tuple[np.ndarray, np.ndarray]:
        n, m = self.shape
        return self.matrix @ np.ones(m), self.matrix.T @ np.ones(n)

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        """The plan between some rows and some columns."""
        return np.asarray(self.matrix[rows][:, columns].toarray())

    def apply(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """``P @ x``, or ``P.T @ x``, for a matrix ``x``."""
        return np.asarray((self.matrix.T if transpose else self.matrix) @ x)

    def sparse(self) -> scipy.sparse.csr_matrix:
        return self.matrix.copy()
