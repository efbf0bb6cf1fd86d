"""The entries of the kernel that matter, in compressed rows."""

import numpy as np

from ..arrays.blocks import ALL
from ..compiled import products, scans, threads
from ..guards import memory
from .storage import Anchor, Rows, Storage, Tiles

# Max_drift over depth; it can exceed 1 because neighbouring potentials move together.
DRIFT_PER_DEPTH = 1.5
ENTRY_BYTES = 12
ENTRY_WORK = 5  # multiplications in a dense row that take as long as one indexed entry
_COPIES = 6  # the peak memory of a conversion to SciPy, in copies of the entries
_HEADROOM = 1.3  # buffers start at this times the expected size, and grow by this factor


class TruncatedStorage(Storage):
    """Blocks of compressed rows, one or more to a thread."""

    def __init__(self, blocks: list[Rows], top: np.ndarray, depth: float) -> None:
        self.row_max, self.depth, self._blocks = top, depth, blocks
        self.max_drift = DRIFT_PER_DEPTH * depth
        self.size = sum(len(block.values) for block in blocks)
        self.nbytes = ENTRY_BYTES * self.size
        threaded = threads.shares(ENTRY_WORK * self.size) > 1
        self._groups = [[block] for block in blocks] if threaded else [blocks]

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s = np.empty(len(w))

        def multiply(blocks: list[Rows]) -> np.ndarray:
            t = np.zeros(len(x))
            for rows, indptr, indices, values in blocks:
                products.sparse(indptr, indices, values, x, w[rows], float(power), s[rows], t)
            return t

        return s, threads.total(multiply, self._groups)

    def entries(self) -> list[Rows]:
        return self._blocks


def truncate(cost: Tiles, anchor: Anchor, expected: float, most: float) -> TruncatedStorage | None:
    """Collect about ``expected`` entries, or give up on finding more than ``most``."""
    n, m = cost.shape
    top, parts = np.empty(n), cost.parts()
    depth, held = anchor.depth, dict.fromkeys((part.start for part in parts), 0)

    def collect(part: slice) -> Rows | None:
        share = _HEADROOM * expected * (part.stop - part.start) / n
        indptr, size = np.zeros(part.stop - part.start + 1, np.int64), 0
        indices, values = np.empty(0, np.uint32), np.empty(0)
        for rows, j, source in cost.tiles(part, anchor):
            g, log_b, start = anchor.g[j], anchor.log_b[j], size
            counts, reached = indptr[rows.start - part.start + 1 :], 0
            while reached < rows.stop - rows.start:
                if size + len(g) > len(values):
                    held[part.start] = room = int(max(share, _HEADROOM * size)) + 2 * m
                    if sum(held.values()) > most:
                        return None
                    indices, values = _resized(indices, room), _resized(values, room)
                reached, written = scans.select(
                    source, reached, anchor.gamma, g, depth, anchor.log_a[rows], log_b,
                    top[rows], counts, indices[size:], values[size:],
                )  # fmt: skip
                size += written
            if j is not ALL:
                indices[start:size] = j[indices[start:size]]
        held[part.start] = size
        return Rows(part, indptr.cumsum(), _resized(indices, size), _resized(values, size))

    blocks = [block for block in threads.run(collect, parts) if block]
    return TruncatedStorage(blocks, top, depth) if len(blocks) == len(parts) else None


def truncate_all(cost: Tiles, anchor: Anchor) -> TruncatedStorage:
    """Collect the entries however many they are, short of exhausting the memory."""
    storage = truncate(cost, anchor, 0, memory.available() / (_COPIES * ENTRY_BYTES))
    if storage is None:
        raise MemoryError("The plan has too many entries to be sparse: use lazy_plan or apply.")
    return storage


def _resized(buffer: np.ndarray, size: int) -> np.ndarray:
    if not len(buffer):
        return np.empty(size, buffer.dtype)
    buffer.resize(size, refcheck=False)  # In place: no view of it is alive, and no copy is made.
    return buffer
