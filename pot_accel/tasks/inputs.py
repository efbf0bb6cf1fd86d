"""The arrays of a call, and the plain forms in which the shortcuts take them."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays.blocks import Index, contiguous
from ..arrays.kind import to_host
from ..inputs.costs import is_dense
from ..problems.formulations import BALANCED, Formulation

_AXES = {"a": 1, "b": 1, "M": 2, "log_u": 1, "log_v": 1}  # of one problem's arrays


class Inputs(NamedTuple):
    """The arguments of a solve that may be arrays of a framework; or their tangents, and so on."""

    a: Any = None
    b: Any = None
    reg: Any = None
    M: Any = None
    X: Any = None
    Y: Any = None
    log_u: Any = None
    """With ``log_v``, the warm start."""
    log_v: Any = None
    formulation: Formulation = BALANCED

    def leaves(self) -> tuple[Any, ...]:
        """The arrays, and then the formulation's parameters."""
        return *self[:-1], *self.formulation.parameters

    def with_leaves(self, leaves: Iterable[Any]) -> "Inputs":
        """The inverse of `leaves`, for the same kind of problem."""
        values, count = tuple(leaves), len(self) - 1
        return Inputs._make((*values[:count], type(self.formulation)(*values[count:])))

    def overlaid(self, leaves: Iterable[Any]) -> "Inputs":
        """These inputs, each replaced by the one among ``leaves`` unless that is None."""
        pairs = zip(self.leaves(), leaves, strict=True)
        return self.with_leaves(own if x is None else x for own, x in pairs)

    def picked(self, which: int | Index) -> "Inputs":
        """Those of one problem of a batch, or of some."""
        own = {name: getattr(self, name) for name in _AXES}
        batched = {k: x for k, x in own.items() if len(getattr(x, "shape", ())) > _AXES[k]}
        return self._replace(**{k: x[which] for k, x in batched.items()})


def host_matrix(M: Any, most: int, batched: bool) -> np.ndarray | None:
    """A matrix of at most that many entries, or a stack of them, in float64; or else None."""
    if type(M) is not np.ndarray:
        if not is_dense(M):
            return None
        M = M if hasattr(M, "shape") else to_host("M", M)
    if len(M.shape) not in (2, 2 + batched) or not 0 < M.shape[-2] * M.shape[-1] <= most:
        return None
    return contiguous(to_host("M", M).astype(np.float64, "C", copy=False))


def plain_weights(
    inputs: Inputs, shape: tuple[int, ...], count: int | None, order: Literal["C", "F"] = "C"
) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights as rows of float64 matrices: one for each problem, or one for all.

    None if their shapes do not fit the cost's. Their values are for the solver to check.
    """
    a = _rows("a", inputs.a, shape[0], count, order)
    b = _rows("b", inputs.b, shape[1], count, order)
    return None if a is None or b is None else (a, b)


def _rows(
    name: str, weights: Any, size: int, count: int | None, order: Literal["C", "F"]
) -> np.ndarray | None:
    array = None if weights is None else to_host(name, weights)
    if array is None or array.shape == (0,):
        return np.full((1, size), 1 / size)
    if array.shape != (size,) and array.shape != (count, size):
        return None
    return np.asarray(array, np.float64, order).reshape(-1, size)
