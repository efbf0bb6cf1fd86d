"""Which storage is fastest for a tiled cost, judged from a few of its rows."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..arrays.blocks import ALL, contiguous, spread_out
from ..compiled import core
from .dense import DEPTHS, DenseStorage
from .entries import compress
from .storage import Anchor, Storage, Tiles
from .streamed import StreamedStorage
from .truncated import TruncatedStorage, entry_bytes, truncate

_ALWAYS_DENSE = 40_000  # entries: a float64 kernel this small stays in cache, so nothing is probed
_PROBED_ROWS = 16  # enough to tell the density within a factor of about 1.3
_SPARSE_BELOW = 0.2  # the density at which indexed and dense products take equal time
_DEEPER_GROWTH = 1.3  # double the depth if that multiplies the entries by less than this
_NEARLY_FREE = 0.004  # or if it adds less than this density, a fiftieth of the cost of a build
_DEARER = 5  # times that, where a build is so much dearer than an entry
_DEEPEST = 100.0  # nats of depth: with more, squares of the scalings could overflow
_MOST_OF_PLAN = 0.9  # where a matrix fits, compressed rows may take this share of a float64 one
_CACHED_ENTRIES = 2**21  # fewer compressed entries than this gain nothing from float32
_FLOAT32_NOISE = 2.5e-7  # the relative error of a float32 entry, three times the measured 8e-8
_FLOAT32_SPAN = 30.0  # the most nats between the heaviest row and lightest column, for float32


def choose(cost: Tiles, anchor: Anchor, max_memory: float = math.inf) -> Storage:
    """Build the fastest storage that is accurate enough and takes at most ``max_memory`` bytes."""
    pairs = math.prod(cost.shape)
    if pairs <= min(_ALWAYS_DENSE, max_memory / 8):
        return DenseStorage.build(cost, anchor, np.float64)
    anchor, density, dtype = survey = _survey(cost, anchor, max_memory)
    dense_fits = pairs * np.dtype(dtype).itemsize <= max_memory
    if density < _SPARSE_BELOW or not dense_fits:
        limit = min(max_memory, 8 * _MOST_OF_PLAN * pairs) if dense_fits else max_memory
        if storage := _truncate(cost, survey, limit):
            return storage
    return (DenseStorage.build if dense_fits else StreamedStorage)(cost, anchor, dtype)


def truncate_within(cost: Tiles, anchor: Anchor, max_memory: float, most: float) -> Storage | None:
    """Compressed rows, if they fit in ``max_memory`` and have about ``most`` entries or fewer."""
    survey = _survey(cost, anchor, max_memory)
    few = survey.density * math.prod(cost.shape) <= most
    return _truncate(cost, survey, max_memory) if few else None


class _Survey(NamedTuple):
    """What a few rows tell of a kernel."""

    anchor: Anchor
    """The given one, or a deeper one."""
    density: float
    dtype: type[np.floating]
    """The least precision that will do."""


def _survey(cost: Tiles, anchor: Anchor, max_memory: float) -> _Survey:
    n, m = cost.shape
    rows = spread_out(n, _PROBED_ROWS)
    probe = partial(_probe, contiguous(cost.block(rows, ALL)), anchor.log_a[rows].copy())
    density, concentration = probe(anchor)
    # Rounding errors are independent, so they average out over the entries of a row.
    single = (
        _FLOAT32_NOISE * math.sqrt(concentration) <= anchor.accuracy
        and anchor.log_a.max() - anchor.log_b.min() <= _FLOAT32_SPAN
    )
    # Where depth adds few entries, it costs far less than the rebuilds that it spares.
    free = 0.0 if cost.in_boxes else _NEARLY_FREE * (_DEARER if cost.has_dear_passes else 1)
    while density < _SPARSE_BELOW and 2 * anchor.depth <= _DEEPEST:
        deeper = anchor._replace(accuracy=anchor.accuracy * math.exp(-anchor.depth))
        more = probe(deeper)[0]
        too_large = more * n * m * entry_bytes(np.float64) > max_memory / 2
        if too_large or more > _DEEPER_GROWTH * density + free:
            break
        anchor, density = deeper, more
    return _Survey(anchor, density, np.float32 if single else np.float64)


def _truncate(cost: Tiles, survey: _Survey, max_memory: float) -> Storage | None:
    anchor, density, dtype = survey
    expected = density * math.prod(cost.shape)
    if expected < _CACHED_ENTRIES or anchor.depth > DEPTHS[dtype]:
        dtype = np.float64
    return truncate(cost, anchor, expected, max_memory / entry_bytes(dtype), dtype)


def store_plan(P: np.ndarray, rows: np.ndarray, columns: np.ndarray, depth: float) -> Storage:
    """The fastest storage for a finished plan with the given sums, truncated at ``depth``."""
    share, probed = math.exp(-depth), spread_out(len(P), _PROBED_ROWS)

    def kept(i: slice) -> np.ndarray:
        return np.asarray((P[i] > share * rows[i, None]) | (P[i] > share * columns))

    if P.size <= _ALWAYS_DENSE or kept(probed).mean() >= _SPARSE_BELOW:
        return DenseStorage(contiguous(P), np.zeros(len(P)))
    positions = np.flatnonzero(kept(ALL))
    indptr = positions.searchsorted(P.shape[1] * np.arange(len(P) + 1))
    matrix = scipy.sparse.csr_array((P.take(positions), positions % P.shape[1], indptr), P.shape)
    return TruncatedStorage([compress(matrix)], P.shape[1], np.zeros(len(P)), depth)


def _probe(costs: np.ndarray, log_a: np.ndarray, anchor: Anchor) -> tuple[float, float]:
    """The share of entries that matter, and the mean ``sum(p**2)`` of normalised rows ``p``."""
    k, m = costs.shape
    counts, values = np.empty(k, np.int64), np.empty(k * m)
    columns, indices = np.arange(m, dtype=np.int64), np.empty(k * m, np.uint32)
    cutoff = anchor.depth, log_a, anchor.log_b
    _, size = core.select_entries(
        costs, columns, 0, anchor.gamma, anchor.g, *cutoff, np.empty(k), counts, indices, values
    )
    values, starts = values[:size], counts.cumsum() - counts
    shares = np.add.reduceat(values * values, starts) / np.add.reduceat(values, starts) ** 2
    weights = np.exp(2 * (log_a - log_a.max()))
    return size / (k * m), float(shares.dot(weights) / weights.sum())
