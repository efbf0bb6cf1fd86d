"""The entries of the kernel that matter, in compressed rows."""

import numpy as np
import scipy.sparse

from ..arrays.blocks import ALL
from ..compiled import core, threads
from ..guards import memory
from .storage import Anchor, Draw, Edges, Rows, Storage, Tiles

# `max_drift` over `depth`. It can exceed 1 because neighbouring potentials move together.
DRIFT_PER_DEPTH = 1.5
ENTRY_WORK = 5  # multiplications in a dense row that take as long as one indexed entry
_COPIES = 6  # the peak memory of a conversion to SciPy, in copies of the entries
_HEADROOM = 1.3  # buffers start at this times the expected size, and grow by this factor


class TruncatedStorage(Storage):
    """Blocks of compressed rows, one or more to a thread."""

    def __init__(self, blocks: list[Rows], width: int, top: np.ndarray, depth: float) -> None:
        self.row_max, self.depth, self._blocks, self._width = top, depth, blocks, width
        self.max_drift = DRIFT_PER_DEPTH * depth
        self.size = sum(len(block.values) for block in blocks)
        self.nbytes = self.size * entry_bytes(blocks[0].values.dtype.type)
        self._groups = _even_groups(blocks, threads.shares(ENTRY_WORK * self.size))

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, in_float32: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s = np.empty(len(w))

        def multiply(blocks: list[Rows]) -> np.ndarray:
            t = np.zeros(len(x))
            for block in blocks:
                core.sparse_product(block.arrays, x, w[block.rows], power, s[block.rows], t)
            return t

        return s, threads.total(multiply, self._groups)

    def entries(self) -> list[Rows]:
        return self._blocks

    def multiply(self, X: np.ndarray, transpose: bool) -> np.ndarray:
        def transposed(blocks: list[Rows]) -> np.ndarray:
            return np.asarray(sum(_matrix(x, self._width).T @ X[x.rows] for x in blocks))

        if transpose:
            return np.asarray(threads.total(transposed, self._groups))
        return np.concatenate(threads.run(lambda x: _matrix(x, self._width) @ X, self._blocks))

    def column_squares(self, w: np.ndarray) -> np.ndarray:
        def add(blocks: list[Rows]) -> np.ndarray:
            squares = np.zeros(self._width)
            for block in blocks:
                core.add_column_squares(block.arrays, w[block.rows], squares)
            return squares

        return np.asarray(threads.total(add, self._groups))

    def edges(self, u: np.ndarray, draw: Draw) -> Edges:
        v, scale, share, first_node = draw

        def of_block(block: Rows) -> tuple[np.ndarray, np.ndarray]:
            first = first_node + block.rows.start
            return core.sparse_edges(block.arrays, u[block.rows], v, scale, share, first)

        return Edges.joined(threads.run(of_block, self._blocks))


def _matrix(block: Rows, width: int) -> scipy.sparse.csr_array:
    """A SciPy matrix that shares the block's entries."""
    indptr = block.indptr.astype(np.int32) if len(block.values) < 2**31 else block.indptr
    arrays = block.values, block.indices.view(np.int32), indptr
    return scipy.sparse.csr_array(arrays, shape=(len(indptr) - 1, width))


def _even_groups(blocks: list[Rows], count: int) -> list[list[Rows]]:
    """At most ``count`` groups, with about as many entries in each."""
    if count == 1:
        return [blocks]
    groups: list[list[Rows]] = [[] for _ in range(min(count, len(blocks)))]
    for block in sorted(blocks, key=lambda block: -len(block.values)):
        min(groups, key=lambda group: sum(len(x.values) for x in group)).append(block)
    return groups


def entry_bytes(dtype: type[np.floating]) -> int:
    """The size of an entry with its index."""
    return 4 + np.dtype(dtype).itemsize


def truncate(
    cost: Tiles, anchor: Anchor, expected: float, most: float, dtype: type[np.floating] = np.float64
) -> TruncatedStorage | None:
    """Collect about ``expected`` entries, or give up on finding more than ``most``."""
    n, m = cost.shape
    top, parts, every = np.empty(n), cost.parts(), np.arange(m, dtype=np.int64)
    depth, held = anchor.depth, dict.fromkeys((part.start for part in parts), 0)

    def collect(part: slice) -> Rows | None:
        share = _HEADROOM * expected * (part.stop - part.start) / n
        indptr, size = np.zeros(part.stop - part.start + 1, np.int64), 0
        indices, values = np.empty(0, np.uint32), np.empty(0, dtype)
        for rows, j, source in cost.tiles(part, anchor):
            g, log_b, columns = anchor.g[j], anchor.log_b[j], every if j is ALL else j
            counts = indptr[rows.start - part.start + 1 : rows.stop - part.start + 1]
            cutoff, reached = (depth, anchor.log_a[rows], log_b), 0
            while reached < len(counts):
                if size + len(g) > len(values):
                    held[part.start] = capacity = int(max(share, _HEADROOM * size)) + 2 * len(g)
                    if sum(held.values()) > most:
                        return None
                    indices, values = _resized(indices, capacity), _resized(values, capacity)
                out = counts, indices[size:], values[size:]
                reached, written = core.select_entries(
                    source, columns, reached, anchor.gamma, g, *cutoff, top[rows], *out
                )
                size += written
        held[part.start] = size
        return Rows(part, indptr.cumsum(), _resized(indices, size), _resized(values, size))

    blocks = [block for block in threads.run(collect, parts) if block]
    return TruncatedStorage(blocks, m, top, depth) if len(blocks) == len(parts) else None


def truncate_all(cost: Tiles, anchor: Anchor) -> TruncatedStorage:
    """Collect the entries however many they are, short of exhausting the memory."""
    storage = truncate(cost, anchor, 0, memory.available() / (_COPIES * entry_bytes(np.float64)))
    if storage is None:
        raise MemoryError("The plan has too many entries to be sparse: use lazy_plan or apply.")
    return storage


def _resized(buffer: np.ndarray, size: int) -> np.ndarray:
    if not len(buffer):
        return np.empty(size, buffer.dtype)
    buffer.resize(size, refcheck=False)  # In place: no view of it is alive, and no copy is made.
    return buffer
