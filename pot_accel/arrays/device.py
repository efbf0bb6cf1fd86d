"""The array operations of a device, in the frameworks' own functions.

A device charges for each operation that is launched and each time the host waits for it, and hardly
for the length of a vector. So the functions here make few calls, and fetch scalars together.
"""

import math
import os
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import ot.backend

from .blocks import row_blocks
from .ops import NORMAL, Array, Ops, astype, dtype_name

_BLOCKS = 4  # to a matrix, so that a block's temporary adds a quarter of it to the memory
_BLOCK_ENTRIES = 2**15, 2**26  # smaller blocks save no memory to speak of; larger ones no time


class DeviceOps(Ops):
    """Through POT's backend ``nx``, in the precision and on the device of the vector ``like``."""

    on_host = False
    stride = 8  # A look, with the extrapolation that goes with it, costs about ten plain sweeps.

    def __init__(self, nx: ot.backend.Backend, like: Array) -> None:
        super().__init__(nx)
        self.nx, self._like, self.dtype = nx, like, dtype_name(like)
        self._library = ot.backend.cp if nx.__name__ == "cupy" else import_module(nx.__name__)
        limits = np.finfo(self.dtype)
        self.eps, self.tiny, self.huge = float(limits.eps), float(limits.tiny), float(limits.max)

    def widened(self) -> "DeviceOps":
        """The same in float64, if the device has it."""
        like = as_float64(self._like)
        return self if like is self._like else DeviceOps(self.nx, like)

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        return self.nx.zeros(shape, type_as=self._like)

    def asarray(self, values: Any) -> Array:
        if isinstance(values, type(self._like)):
            return astype(values, self.dtype)
        # Rounded on the host: some devices have no float64 at all.
        return self.nx.from_numpy(np.array(values, dtype=self.dtype), type_as=self._like)

    def clip(self, array: Array, low: float | None, high: float | None) -> Array:
        return self._library.clip(array, low, high)

    def index(self, index: slice | np.ndarray) -> Any:
        if isinstance(index, slice):
            return index
        if self.nx.__name__ == "torch":
            return self._library.from_numpy(index.copy()).to(self._like.device)
        return self.nx.from_numpy(index)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(self.nx.to_numpy(array))

    def to_float64(self, *vectors: Array) -> list[np.ndarray]:
        joined = self.to_numpy(self.concatenate(vectors) if vectors[1:] else vectors[0])
        ends = np.cumsum([len(x) for x in vectors[:-1]], dtype=int)
        return np.split(joined.astype(np.float64), ends)

    def blocks(self, shape: tuple[int, ...]) -> list[slice]:
        n, m = shape[0], math.prod(shape[1:])
        return row_blocks((n, m), int(np.clip(math.ceil(n / _BLOCKS) * m, *_BLOCK_ENTRIES)))

    def matmul(self, A: Array, x: Array) -> Array:
        if len(x.shape) == 1:
            return self.matvec(A, x)
        if not self._has_tf32():
            return A @ x
        if len(A) < x.shape[1]:
            return self.matmul(x.T, A.T).T
        return self.nx.stack([self.matvec(A, x[:, k]) for k in range(x.shape[1])], 1)

    def matvec(self, A: Array, x: Array) -> Array:
        """``A @ x`` for a matrix and a vector, or for a stack of each."""
        single = len(A.shape) == 2
        # In torch, the product of one matrix and one vector never uses TF32.
        if (single and self.nx.__name__ == "torch") or not self._has_tf32():
            return A @ x if single else (A @ x[..., None])[..., 0]
        products = (A[k] * (x if single else x[k, None]) for k in self.blocks(A.shape))
        return self.concatenate([self.sum(product, -1) for product in products])

    def dot(self, x: Array, y: Array) -> Array:
        return x @ y if self.nx.__name__ == "torch" else (x * y).sum()

    def floats(self, *scalars: Array) -> list[float]:
        joined = self.nx.stack(scalars) if scalars[1:] else scalars[0][None]
        return [float(value) for value in self.to_numpy(joined)]

    def scaling(self, potential: Array, anchor: Array) -> tuple[Array, float]:
        drift = potential - anchor
        low, high = self.floats(*self.extremes(drift))
        return self.exp(drift), max(high, 0) - min(low, 0)

    def summarise(
        self, a: Array, b: Array, f: Array, g: Array, rows: Array, columns: Array, floor: float
    ) -> tuple[Array, Array, Sequence[float]]:
        columns = self.maximum(columns, floor * b)
        step, excess, surplus = self.log(b / columns), columns - b, []
        if rows is not a:
            row_excess = rows - a
            surplus, excess = [row_excess.sum()], self.concatenate([row_excess, excess])
        l1, square, first, second, low, high, *extra = self.floats(
            self._l1(excess), self.dot(excess, excess), self.dot(a, f), self.dot(b, g),
            *self.extremes(step), *surplus,
        )  # fmt: skip
        dual = first + second - sum(extra), abs(first) + abs(second)
        return columns, step, (l1, math.sqrt(square), *dual, low, high)

    def sum(self, array: Array, axis: int) -> Array:
        return self.nx.sum(array, axis)

    def max(self, array: Array, axis: int) -> Array:
        if self.nx.__name__ == "torch":
            return array.amax(axis)
        return self.nx.max(array, axis)

    def exp_in_place(self, logs: Array, lowest: float | None = None) -> Array:
        if self.nx.__name__ != "torch":
            return super().exp_in_place(logs, lowest)
        lowest = lowest or NORMAL * math.log(self.tiny)
        return self._library.threshold_(logs, lowest, -math.inf).exp_()

    def largest(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """The ``count`` largest entries along the last axis, and their positions.

        The matrix must not be negative, and may be overwritten.
        """
        if self.nx.__name__ == "torch":
            return tuple(matrix.topk(count, sorted=False))
        # CuPy's `argpartition` is a whole sort, which takes several times the matrix's memory.
        lines, entries = matrix.shape[:-1], matrix.reshape(-1)
        starts = self.index(matrix.shape[-1] * np.arange(math.prod(lines)).reshape(lines))
        values, positions = [], []
        for _ in range(count):
            positions.append(entries.reshape(matrix.shape).argmax(-1))
            values.append(entries[taken := starts + positions[-1]])
            entries[taken] = -1
        return self.nx.stack(values, -1), self.nx.stack(positions, -1)

    def extremes(self, array: Array) -> Sequence[Array]:
        """The least entry and the greatest, left on the device."""
        return array.aminmax() if self.nx.__name__ == "torch" else (array.min(), array.max())

    def _l1(self, vector: Array) -> Array:
        if self.nx.__name__ == "torch":
            return self._library.linalg.vector_norm(vector, 1)
        return abs(vector).sum()

    def _has_tf32(self) -> bool:
        """Whether the program lets float32 matrix products keep only three digits."""
        if self.dtype != "float32":
            return False
        if self.nx.__name__ == "torch":
            matmul = self._library.backends.cuda.matmul
            # Before torch 2.9 there is only the flag. Later, reading it may raise.
            precision = getattr(matmul, "fp32_precision", None)
            return bool(matmul.allow_tf32 if precision is None else precision == "tf32")
        return self.nx.__name__ == "cupy" and os.environ.get("CUPY_TF32", "0") != "0"


def as_float64(array: Array) -> Array:
    """The array in float64, or as it is on a device that has none, such as Apple's."""
    try:
        return astype(array, "float64")
    except (TypeError, RuntimeError):
        return array
