"""Points that are read where they lie. In hundreds of dimensions a copy outweighs a solve."""

from typing import Any

import numpy as np

from ..arrays.blocks import ALL, Index, contiguous, row_blocks
from ..compiled import core

_CONVERTED = 2**19  # coordinates at a time for BLAS: fewer would have it pack the rows too often
_NO_NUMBERS, _NO_INDICES = np.empty(0), np.empty(0, np.int64)


class Points:
    """Rows of a float32 or float64 array, each times its scale. Indexing gives them in float64."""

    def __init__(
        self,
        array: np.ndarray,
        scales: np.ndarray | None = None,
        chosen: np.ndarray | None = None,
        is_private: bool = False,
    ) -> None:
        """``scales`` has an entry for each row of ``array``. Nobody else holds a private one."""
        self.array, self._scales, self._chosen = contiguous(array), scales, chosen
        self.is_private = is_private or self.array is not array
        self.shape = len(array if chosen is None else chosen), array.shape[1]
        self._is_plain = array.dtype == np.float64 and scales is None and chosen is None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Index) -> np.ndarray:
        return contiguous(self.array[rows]) if self._is_plain else self.read(rows)

    def __sizeof__(self) -> int:
        """Dask chooses by this how to send them."""
        return self.shape[0] * self.shape[1] * self.array.itemsize

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the chosen rows travel."""
        rows = ALL if self._chosen is None else self._chosen
        scales = None if self._scales is None else self._scales[rows]
        return Points, (self.array[rows], scales, None, True)

    @property
    def compiled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As the core takes them. There must be some."""
        scales = _NO_NUMBERS if self._scales is None else self._scales
        return self.array, scales, _NO_INDICES if self._chosen is None else self._chosen

    def take(self, rows: Index) -> "Points":
        """Some of them, without a copy."""
        if rows is ALL:
            return self
        if self._chosen is not None:
            chosen = self._chosen[rows]
        elif isinstance(rows, slice):
            chosen = np.arange(*rows.indices(len(self)))
        else:
            chosen = np.arange(len(self))[rows]
        chosen = np.ascontiguousarray(chosen, np.int64)
        return Points(self.array, self._scales, chosen, self.is_private)

    def plain(self) -> "Points":
        """The same points as one array in float64, which is a copy unless they are that."""
        return self if self._is_plain else Points(self.read(ALL), is_private=True)

    def private(self) -> "Points":
        """The same points, safe from a caller who reuses the array."""
        if self.is_private:
            return self
        return Points(self.array.copy(), self._scales, self._chosen, is_private=True)

    def shared(self, original: np.ndarray) -> np.ndarray:
        """A private copy of the array that these points came from: their own, if it is one."""
        own = self.array
        is_copy = self.is_private and (own.shape, own.dtype) == (original.shape, original.dtype)
        if is_copy and all(np.array_equal(own[i], original[i]) for i in row_blocks(own.shape)):
            return own
        return original.copy()

    def read(
        self,
        rows: Index,
        centre: np.ndarray | None = None,
        factor: float = 1.0,
        dtype: Any = np.float64,
    ) -> np.ndarray:
        """``factor * (self[rows] - centre)``, computed in float64 and rounded to ``dtype``."""
        part = self.take(rows)
        if len(out := np.empty(part.shape, dtype)):
            centre = np.zeros(self.shape[1]) if centre is None else centre
            core.read_points(part.compiled, centre, factor, out)
        return out

    def multiply(
        self, X: np.ndarray, centre: np.ndarray | None, factor: float, out: np.ndarray
    ) -> None:
        """Write the inner products of the rows of ``X`` with all points, as `read` gives those."""
        if centre is None and factor == 1 and self._is_plain and X.dtype == np.float64:
            np.matmul(X, self.array.T, out=out)
            return
        for part in row_blocks(self.shape, _CONVERTED):
            np.matmul(X, self.read(part, centre, factor, X.dtype).T, out=out[:, part])

    def squared_norms(self, centre: np.ndarray | None = None) -> np.ndarray:
        """The squared distances to ``centre``, or to the origin."""
        origin = Points(np.zeros((1, self.shape[1])) if centre is None else centre[None])
        rows = np.arange(len(self), dtype=np.int64)
        return core.paired_distances(self.compiled, origin.compiled, rows, 0 * rows, False)
