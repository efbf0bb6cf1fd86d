"""The arrays of a call, and the plain forms in which the shortcuts take them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import contiguous
from ..arrays.kind import to_host
from ..inputs.costs import is_matrix
from ..inputs.weights import mass_slack


class Inputs(NamedTuple):
    """The arguments of a solve that may be arrays of a framework."""

    a: Any
    b: Any
    reg: Any
    M: Any = None
    rho_a: Any = None
    """With ``rho_b``, the penalties of unbalanced transport."""
    rho_b: Any = None
    partial: Any = None
    """The mass of partial transport."""
    X: Any = None
    Y: Any = None
    log_u: Any = None
    """With ``log_v``, the warm start."""
    log_v: Any = None

    def overlaid(self, others: Iterable[Any]) -> "Inputs":
        """These inputs, each replaced by the one among ``others`` unless that is None."""
        return Inputs(*(own if x is None else x for own, x in zip(self, others, strict=True)))


class PlainWeights(NamedTuple):
    """Weights as the rows of float64 matrices: one for each problem, or one for all."""

    a: np.ndarray
    b: np.ndarray
    mass_slack: float
    """The relative difference of their masses that rounding explains."""


def host_matrix(M: Any, most: int, batched: bool) -> np.ndarray | None:
    """A matrix of at most that many entries, or a stack of them, in float64; or else None."""
    if type(M) is not np.ndarray:
        if not is_matrix(M) or getattr(M, "is_sparse", False):
            return None
        M = M if hasattr(M, "shape") else to_host("M", M)
    if len(M.shape) not in (2, 2 + batched) or not 0 < M.shape[-2] * M.shape[-1] <= most:
        return None
    return contiguous(to_host("M", M).astype(np.float64, "C", copy=False))


def plain_weights(inputs: Inputs, shape: tuple[int, ...], count: int | None) -> PlainWeights | None:
    """None if their shapes do not fit the cost's. Their values are for the solver to check."""
    a, b = _rows("a", inputs.a, shape[0], count), _rows("b", inputs.b, shape[1], count)
    if a is None or b is None:
        return None
    return PlainWeights(a, b, mass_slack(inputs.a, inputs.b))


def _rows(name: str, weights: Any, size: int, count: int | None) -> np.ndarray | None:
    array = None if weights is None else to_host(name, weights)
    if array is None or array.shape == (0,):
        return np.full((1, size), 1 / size)
    if array.shape != (size,) and array.shape != (count, size):
        return None
    return np.array(array, np.float64, order="C", ndmin=2)
