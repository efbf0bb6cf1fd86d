"""What the storages share whose entries can be read as dense tiles."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ..arrays.blocks import Index
from ..compiled import edges, threads
from .storage import Draw, Edges, Storage


class TiledStorage(Storage):
    """A kernel that is a matrix, or is computed as matrices of a few rows."""

    parts: list[slice]
    """The rows, split for the threads."""

    @abstractmethod
    def tiles(self, rows: slice) -> Iterator[tuple[slice, Index, np.ndarray]]:
        """The rows, columns and entries of matrices that cover one of the `parts`, roughly."""

    def edges(self, u: np.ndarray, draw: Draw) -> Edges:
        v, scale, share, first_node, per_row = draw
        nodes = np.arange(len(v), dtype=np.uint32)

        def of_part(rows: slice) -> Edges:
            def fill(*out: np.ndarray) -> int:
                size = 0
                for i, j, K in self.tiles(rows):
                    size = edges.from_dense(
                        K, nodes[j], u[i], v[j], scale[j], share, first_node + i.start, *out, size
                    )
                return size

            return Edges.drawn(fill, per_row * (rows.stop - rows.start))

        return Edges.joined(threads.run(of_part, self.parts))
