"""The histograms of a barycenter, and their weights."""

from typing import Any

import numpy as np

from ..arrays.kind import to_host
from ..geometry import Grid
from ..guards.errors import InputError
from .weights import checked_weights, mass_slack


def is_stack(cost: Any, A: Any) -> bool:
    """Whether ``A`` is a stack in the shape of a grid. On a line, columns win if both fit."""
    shape = tuple(np.shape(A))
    on_grid = isinstance(cost, Grid) and shape[1:] == cost.shape
    return on_grid and not (len(shape) == 2 and shape[0] == shape[1])


def checked_histograms(A: Any, size: int, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """The histograms as float64 rows of mass one, and the masses that they had."""
    array = to_host("A", A)
    if not (array.size and (stacked or (array.ndim == 2 and len(array) == size))):
        raise InputError(
            f"`A` must have shape ({size}, k), with a histogram in each column, or be a stack in "
            f"the shape of a grid; got shape {array.shape}."
        )
    if not (valid := (array >= 0) & (array < np.inf)).all():
        position = np.argwhere(~valid)[0].tolist()
        raise InputError(
            f"`A` must be finite and non-negative, but A{position} is {array[tuple(position)]}."
        )
    rows = array.reshape(len(array), -1) if stacked else array.T
    masses = rows.sum(1, dtype=np.float64)
    if not masses.min() > 0:
        raise InputError(f"Histogram {masses.argmin()} of `A` must have positive mass, but is 0.")
    if np.ptp(masses) > mass_slack(A, A) * masses.max():
        raise InputError(
            f"The histograms in `A` must have the same mass, but they range from "
            f"{masses.min():.9g} to {masses.max():.9g}. Normalise them."
        )
    return rows / masses[:, None], masses


def checked_shares(weights: Any, count: int) -> tuple[np.ndarray, float]:
    """The weights of ``count`` histograms, scaled to a sum of one; and the sum that they had."""
    if weights is not None and (shape := tuple(np.shape(weights))) != (count,):
        raise InputError(
            f"`weights` must have shape ({count},), with one for each histogram; got {shape}."
        )
    shares, total = checked_weights("weights", weights, (count,), 0)
    return shares / total, total
