"""Ways to pick rows and columns of a matrix."""

from typing import Any

import numpy as np

Index = Any
"""A slice, or a vector of indices on the host."""
ALL = slice(None)

_BLOCK_ENTRIES = 2**17  # a block and its temporaries stay in cache, and Python's overhead is small


def row_blocks(shape: tuple[int, ...], entries: int = _BLOCK_ENTRIES) -> list[slice]:
    """The rows of a matrix, in blocks of about that many entries."""
    n, m = shape
    height = max(1, entries // m)
    return [slice(start, min(start + height, n)) for start in range(0, n, height)]


def spread_out(size: int, count: int) -> slice:
    """About ``count`` evenly spaced indices. An odd stride avoids falling in step with a grid."""
    stride = max(1, size // count) | 1
    return slice(stride // 2, size, stride)


def contiguous(array: np.ndarray) -> np.ndarray:
    """The array as the compiled loops take it: C-ordered and aligned. It is copied only if not."""
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def scatter(values: np.ndarray, support: Index, size: int, fill: float) -> np.ndarray:
    """An array of ``size`` rows, with ``values`` at ``support`` and ``fill`` elsewhere."""
    if isinstance(support, slice):
        return values
    full = np.full((size, *values.shape[1:]), fill, values.dtype)
    full[support] = values
    return full
