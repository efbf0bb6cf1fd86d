"""What the storages share whose entries can be read as dense tiles."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..arrays.blocks import Index
from ..compiled import core, threads
from .storage import Draw, Edges, Storage


class TiledStorage(Storage):
    """A kernel that is a matrix, or is computed as matrices of a few rows."""

    parts: list[slice]
    """The rows, split for the threads."""

    @abstractmethod
    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        """The rows, columns and entries of matrices that cover one of the `parts`, roughly."""

    def edges(self, u: np.ndarray, draw: Draw) -> Edges:
        v, scale, share, first_node = draw
        nodes = np.arange(len(v), dtype=np.uint32)

        def of_part(rows: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            return [
                core.dense_edges(K, nodes[j], u[i], v[j], scale[j], share, first_node + i.start)
                for i, j, K in self.tiles(rows)
            ]

        return Edges.joined(chain.from_iterable(threads.run(of_part, self.parts)))
