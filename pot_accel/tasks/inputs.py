"""The arrays of a call, and the plain forms in which the shortcuts take them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..arrays.kind import to_host
from ..inputs.costs import is_matrix


class Inputs(NamedTuple):
    """The arguments of a solve that may be arrays of a framework."""

    a: Any
    b: Any
    reg: Any
    M: Any = None
    rho_a: Any = None
    """With ``rho_b``, the penalties of unbalanced transport."""
    rho_b: Any = None
    X: Any = None
    Y: Any = None
    log_u: Any = None
    """With ``log_v``, the warm start."""
    log_v: Any = None

    def overlaid(self, others: Iterable[Any]) -> "Inputs":
        """These inputs, each replaced by the one among ``others`` unless that is None."""
        return Inputs(*(own if x is None else x for own, x in zip(self, others, strict=True)))


def host_matrix(M: Any, most: int, batched: bool) -> np.ndarray | None:
    """A matrix of at most that many entries, or a stack of them, in float64; or else None."""
    if not is_matrix(M) or getattr(M, "is_sparse", False):
        return None
    M = M if hasattr(M, "shape") else to_host("M", M)
    if len(M.shape) not in (2, 2 + batched) or not 0 < math.prod(M.shape[-2:]) <= most:
        return None
    return np.asarray(to_host("M", M), np.float64, order="C")


def weight_rows(name: str, weights: Any, size: int, count: int | None) -> np.ndarray | None:
    """Weights as the rows of a float64 matrix, or None if their shape is wrong."""
    array = None if weights is None else to_host(name, weights)
    if array is None or array.shape == (0,):
        return np.full((1, size), 1 / size)
    if array.shape != (size,) and array.shape != (count, size):
        return None
    return np.array(array, np.float64, order="C", ndmin=2)
