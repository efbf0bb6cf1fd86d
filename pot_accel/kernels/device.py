"""The kernel on a device: stored whole, or computed tile by tile in each product."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from ..arrays.device import DeviceOps
from ..arrays.ops import Array
from ..guards import heartbeat
from .storage import Rows, Storage

_SAMPLED_PER_ROW = 16  # entries, from which the host builds a preconditioner


class OnDevice(Storage):
    """A kernel of which the host sees only a few entries."""

    def __init__(self, xp: DeviceOps, row_max: Array) -> None:
        self._xp, self.row_max = xp, row_max
        self.depth = -0.4 * math.log(xp.tiny)  # The rest of the range is for the weights.
        self.max_drift = self.depth / 2

    @abstractmethod
    def _scaled_tiles(self, v: Array) -> Iterable[Array]:
        """``K * v``, some rows at a time, or some matrices of a stack."""

    def strongest(self, v: Array) -> list[Rows]:
        """A few of the largest entries in each row of ``K * v``, brought to the host."""
        xp, found = self._xp, []
        for tile in self._scaled_tiles(v):
            width = tile.shape[-1]
            found.append(xp.largest(tile, min(_SAMPLED_PER_ROW, width)))
            del tile
        values, columns = (xp.to_numpy(xp.concatenate(x)) for x in zip(*found, strict=True))
        if columns.ndim == 3:
            columns = columns + width * np.arange(len(columns))[:, None, None]
        n, count = len(self.row_max), columns.shape[-1]
        indptr, indices = count * np.arange(n + 1), columns.astype(np.uint32).ravel()
        return [Rows(slice(0, n), indptr, indices, values.astype(np.float64).ravel())]


class DeviceStorage(OnDevice):
    """The whole kernel. A stack of matrices stands for the matrix that has them on its diagonal."""

    def __init__(self, xp: DeviceOps, matrix: Array, row_max: Array) -> None:
        super().__init__(xp, row_max)
        self._matrix, self._transposed = matrix, matrix.swapaxes(-1, -2)
        self._folded = (*matrix.shape[:-2], -1)

    def product(
        self, x: Array, w: Array, power: float, in_float32: bool = False
    ) -> tuple[Array, Array]:
        s = self._xp.matvec(self._matrix, x.reshape(self._folded)).reshape(-1)
        y = _response(w, s, power).reshape(self._folded)
        return s, self._xp.matvec(self._transposed, y).reshape(-1)

    def multiply(self, X: Array, transpose: bool) -> Array:
        return self._xp.matmul(self._transposed if transpose else self._matrix, X)

    def _scaled_tiles(self, v: Array) -> Iterable[Array]:
        K, v = self._matrix, v.reshape(self._folded)
        return (K[k] * (v if len(K.shape) == 2 else v[k, None]) for k in self._xp.blocks(K.shape))


class StreamedDeviceStorage(OnDevice):
    """Only a function that computes some rows."""

    def __init__(
        self, xp: DeviceOps, tile: Callable[[slice], Array], parts: list[slice], row_max: Array
    ) -> None:
        super().__init__(xp, row_max)
        self._tile, self._parts = tile, parts

    def product(
        self, x: Array, w: Array, power: float, in_float32: bool = False
    ) -> tuple[Array, Array]:
        xp, s, t = self._xp, [], self._xp.zeros(len(x))
        for rows in self._parts:
            K = self._tile(rows)
            s.append(xp.matvec(K, x))
            t += xp.matvec(K.T, _response(w[rows], s[-1], power))
            del K
            heartbeat.beat()
        return xp.concatenate(s), t

    def multiply(self, X: Array, transpose: bool) -> Array:
        xp = self._xp
        if transpose:
            return sum(xp.matmul(self._tile(rows).T, X[rows]) for rows in self._parts)
        return xp.concatenate([xp.matmul(self._tile(rows), X) for rows in self._parts])

    def _scaled_tiles(self, v: Array) -> Iterable[Array]:
        return (self._tile(rows) * v for rows in self._parts)


def _response(w: Array, s: Array, power: float) -> Array:
    """``w * s**power``, in one operation where that will do."""
    if power in (-1, 1):
        return w * s if power == 1 else w / s
    return w * s**power if power else w
