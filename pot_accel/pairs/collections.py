"""The collections of `pairwise`, checked and laid end to end."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays.kind import ArrayKind, to_host
from ..guards.errors import InputError, InputTypeError, Unsupported
from ..inputs.weights import mass_slack
from ..quadratic.spaces import LARGEST


class Sets(NamedTuple):
    """Set ``k`` has the entries from ``starts[k]`` to ``starts[k + 1]``, all of positive weight."""

    starts: np.ndarray
    members: np.ndarray
    """The numbers of its points, or of its bins."""
    weights: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def masses(self) -> np.ndarray:
        return np.add.reduceat(self.weights, self.starts[:-1])

    def of(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The members and the weights of one set."""
        own = slice(self.starts[k], self.starts[k + 1])
        return self.members[own], self.weights[own]


class Reader:
    """It reads the caller's arrays, and remembers of what kind they were."""

    def __init__(self) -> None:
        self.kind = ArrayKind()
        self.coarsest = np.zeros(0)
        """An array in the dtype of the least precise weights."""

    def array(self, name: str, value: Any) -> np.ndarray:
        if type(value) is not np.ndarray:
            kind = ArrayKind.of(value)
            if kind.on_device:
                raise Unsupported(f"`pairwise` runs on the CPU, but `{name}` is on a device.")
            if getattr(value, "requires_grad", False):
                raise Unsupported(
                    f"`pairwise` has no gradients, but `{name}` asks for them. Detach it, or use "
                    "pot_accel.solve for each pair."
                )
            self.kind = kind if kind.name == "torch" else self.kind
        return to_host(name, value)

    def point_sets(self, name: str, items: Any) -> tuple[Sets, np.ndarray]:
        """The sets, and all their points."""
        if scipy.sparse.issparse(items) or getattr(items, "ndim", 0) == 2:
            raise InputError(
                f"`{name}` is a matrix. If its rows are histograms, pass the costs between their "
                f"bins as `cost`. If they are samples on a line, pass list({name})."
            )
        arrays, sets = self._weighted(name, items, "a non-empty matrix of points", _as_points)
        for k, X in enumerate(arrays):
            if X.shape[1] != arrays[0].shape[1]:
                raise InputError(
                    f"`{name}[{k}]` has {X.shape[1]} dimensions, "
                    f"and `{name}[0]` has {arrays[0].shape[1]}."
                )
        points = np.concatenate(arrays, dtype=np.float64)
        _require(name, sets.starts, np.isfinite(points).all(1), "has a point that is not finite")
        return _without_zeros(name, sets), points

    def histograms(self, name: str, matrix: Any, bins: tuple[int, ...]) -> Sets:
        """``bins`` is the shape that a histogram may have, if it is not flat."""
        if not scipy.sparse.issparse(matrix):
            matrix = self.array(name, matrix)
            if matrix.shape[1:] == bins:
                matrix = matrix.reshape(len(matrix), math.prod(bins))
        if matrix.shape[1:] != (math.prod(bins),) or not matrix.shape[0]:
            raise InputError(
                f"`{name}` must have a row for each histogram, and a column for each of the cost's "
                f"{math.prod(bins)} bins; got shape {matrix.shape}."
            )
        rows = scipy.sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        weights = self._weights(name, rows.data).astype(np.float64)
        starts, members = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        return _without_zeros(name, Sets(starts, members, weights))

    def spaces(self, name: str, items: Any) -> tuple[Sets, list[np.ndarray]]:
        """The weights, and the matrices between the points that have any."""
        matrices, whole = self._weighted(name, items, "a non-empty square matrix", _as_square)
        sets = _without_zeros(name, whole)
        for k, C in enumerate(matrices):
            if not (largest := float(abs(C).max())) <= LARGEST or 0 < largest < 1 / LARGEST:
                raise InputError(
                    f"`{name}[{k}]` must be finite and of moderate size, but has {largest:g}."
                )
            kept = sets.of(k)[0] - whole.starts[k]
            own = C if len(kept) == len(C) else C[np.ix_(kept, kept)]
            matrices[k] = np.ascontiguousarray(own, np.float64)
        return sets, matrices

    def _weights(self, name: str, value: Any) -> np.ndarray:
        if mass_slack(value, None) > mass_slack(self.coarsest, None):
            self.coarsest = value[:0]
        return self.array(name, value)

    def _weighted(
        self, name: str, items: Any, wanted: str, shaped: Callable[[np.ndarray], np.ndarray | None]
    ) -> tuple[list[np.ndarray], Sets]:
        if not isinstance(items, Iterable) or isinstance(items, str | Mapping):
            raise InputTypeError(f"`{name}` must be a sequence, got {type(items).__name__}.")
        arrays, weights = [], []
        for k, item in enumerate(items):
            label, (values, own) = f"{name}[{k}]", item if _has_weights(item) else (item, None)
            if (array := shaped(given := self.array(label, values))) is None:
                raise InputError(f"`{label}` must be {wanted}, got shape {given.shape}.")
            size = len(array)
            own = np.full(size, 1 / size) if own is None else self._weights(label, own)
            if own.shape != (size,):
                raise InputError(f"`{label}` has {size} points, but weights of shape {own.shape}.")
            arrays.append(array)
            weights.append(own)
        if not arrays:
            raise InputError(f"`{name}` is empty.")
        starts = np.cumsum([0, *map(len, arrays)], dtype=np.int64)
        members = np.arange(starts[-1], dtype=np.int64)
        return arrays, Sets(starts, members, np.concatenate(weights, dtype=np.float64))


def _has_weights(item: Any) -> bool:
    """Two points, or two rows of a matrix, may look much the same."""
    if not (isinstance(item, tuple | list) and len(item) == 2):
        return False
    first = item[0]
    if hasattr(first, "ndim"):
        return bool(first.ndim == 2 or (first.ndim == 1 and isinstance(item, tuple)))
    return isinstance(first, tuple | list) and any(hasattr(x, "__len__") for x in first[:1])


def _as_points(array: np.ndarray) -> np.ndarray | None:
    return array.reshape(len(array), -1) if array.size and array.ndim in (1, 2) else None


def _as_square(array: np.ndarray) -> np.ndarray | None:
    return array if array.size and array.ndim == 2 and len(array) == array.shape[1] else None


def _require(name: str, starts: np.ndarray, is_valid: Any, fault: str) -> None:
    if not is_valid.all():
        k = starts.searchsorted(is_valid.argmin(), "right") - 1
        raise InputError(f"`{name}[{k}]` {fault}.")


def _without_zeros(name: str, sets: Sets) -> Sets:
    starts, members, weights = sets
    is_valid = (weights >= 0) & (weights < 1e100)
    _require(name, starts, is_valid, "has a weight that is negative, huge or NaN")
    if not (is_kept := weights > 0).all():
        sets = Sets(np.append(0, is_kept.cumsum())[starts], members[is_kept], weights[is_kept])
    if not (sizes := sets.sizes).all():
        raise InputError(f"`{name}[{sizes.argmin()}]` has no mass.")
    return sets
