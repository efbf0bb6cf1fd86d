"""The two forms of the answer of `pairwise`, filled in block by block."""

import numpy as np
import scipy.sparse

from ..guards import memory

_ADVICE = "Ask for `nearest=k`, or pass a part of `A` at a time."


class Whole:
    def __init__(self, shape: tuple[int, int]) -> None:
        memory.require("A result", shape, 8, _ADVICE)
        self._values = np.zeros(shape)

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self._values[rows, columns] = values

    def finish(self) -> np.ndarray:
        return self._values


class Nearest:
    """The ``k`` least of each row, in rising order. Among ties the first column wins."""

    def __init__(self, shape: tuple[int, int], k: int) -> None:
        memory.require("A result", (shape[0], k), 16, _ADVICE)
        self._shape, self._k = shape, k
        self._values = np.full((shape[0], k), np.inf)
        self._columns = np.full((shape[0], k), shape[1])

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        is_near, k = values <= self._values[rows, -1], self._k
        touched = np.unique(rows[is_near])
        rows = np.append(np.repeat(touched, k), rows[is_near])
        columns = np.append(self._columns[touched], columns[is_near])
        values = np.append(self._values[touched], values[is_near])
        order = np.lexsort((columns, values, rows))
        kept = order[rows[order].searchsorted(touched)[:, None] + np.arange(k)]
        self._values[touched], self._columns[touched] = values[kept], columns[kept]

    def finish(self) -> scipy.sparse.csr_matrix:
        starts = self._k * np.arange(self._shape[0] + 1)
        rows = self._values.ravel(), self._columns.ravel(), starts
        return scipy.sparse.csr_matrix(rows, self._shape)
