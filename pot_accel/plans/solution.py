"""The answer, as it is passed around within the package."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays.ops import HOST, Array, Ops
from ..costs.cost import Measurement
from ..kernels.storage import Potentials
from ..linalg.simplex import Flows


class Patch(NamedTuple):
    """The matrix ``outer(left, right)``, which supplies the mass that a rounded plan lacks."""

    left: Array
    right: Array


class Solution(NamedTuple):
    """A plan between the normalised weights, measured against the full cost."""

    reg: float
    potentials: Potentials
    sums: Measurement
    error: float
    """The l2 distance of its marginals from those that the optimality conditions call for."""
    patch: Patch | None = None
    """What rounding has added to the plan of the potentials."""

    flows: Flows | None = None
    """The plan's entries, if it is a vertex. The potentials then mean nothing."""

    # A problem fills in the rest for its final solution, in the caller's order and mass.
    duals: tuple[Array, Array] = (None, None)
    value: float = math.nan
    lower_bound: float | None = None
    shortfall: str | None = None
    """How it misses the tolerance, if it does."""


def marginal_error(xp: Ops, sums: Measurement, a: np.ndarray, b: np.ndarray) -> float:
    """The l2 distance of a plan's two marginals from ``a`` and ``b``."""
    rows, columns = xp.to_float64(sums.rows, sums.columns)
    return joint_norm(rows - a, columns - b)


def joint_norm(rows: np.ndarray, columns: np.ndarray) -> float:
    """The l2 norm of two vectors end to end."""
    return math.sqrt(HOST.dot(rows, rows) + HOST.dot(columns, columns))
