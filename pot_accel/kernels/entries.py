"""The entries of a storage in the form that a caller needs, for storages that hold them."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from ..guards.errors import Unsupported
from .storage import Rows, Storage

_lines: WeakKeyDictionary[Storage, tuple[Any, Any]] = WeakKeyDictionary()


def stored_entries(storage: Storage) -> np.ndarray | list[Rows]:
    """`Storage.entries`, for an option that cannot do without them."""
    entries = storage.entries()
    if entries is None:
        raise Unsupported(
            "This option needs the kernel's entries in host memory, but here the kernel is on a "
            "device, on a cluster, on a grid or beyond `max_memory`."
        )
    return entries


def compress(matrix: scipy.sparse.csr_array, first_row: int = 0) -> Rows:
    """A SciPy matrix in the types that the compiled loops take."""
    return Rows(
        slice(first_row, first_row + matrix.shape[0]),
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(np.float64, copy=False),
    )


def _stack(blocks: list[Rows], m: int) -> scipy.sparse.csr_array:
    """Blocks of ``m`` columns as one SciPy matrix."""
    counts = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    values = np.concatenate([block.values for block in blocks])
    indices = np.concatenate([block.indices for block in blocks])
    return scipy.sparse.csr_array((values, indices, counts.cumsum()), shape=(len(counts) - 1, m))


def as_matrix(storage: Storage, m: int) -> np.ndarray:
    """The entries as a dense matrix of ``m`` columns."""
    entries = stored_entries(storage)
    return entries if isinstance(entries, np.ndarray) else _stack(entries, m).toarray()


def as_sparse(storage: Storage, m: int) -> scipy.sparse.csr_array:
    """The entries as a SciPy matrix of ``m`` columns."""
    entries = stored_entries(storage)
    return _stack(entries, m) if isinstance(entries, list) else scipy.sparse.csr_array(entries)


def lines(storage: Storage, m: int) -> tuple[Any, Any]:
    """The rows and the columns, each laid out to be read one at a time. Kept with the storage."""
    if storage not in _lines:
        entries = stored_entries(storage)
        if isinstance(entries, np.ndarray):
            _lines[storage] = entries, np.ascontiguousarray(entries.T)
        else:
            matrix = _stack(entries, m)
            _lines[storage] = compress(matrix).arrays, compress(matrix.T.tocsr()).arrays
    return _lines[storage]
