"""Samples on a line, one in each row of a matrix, put in order for the core's merge."""

from typing import NamedTuple

import numpy as np

from ..compiled import core

_NONE = {name: np.empty((0, 0), name) for name in ("int64", "float32", "float64")}


class Samples(NamedTuple):
    """A matrix without rows stands for one that is not needed. See ``compiled/src/sliced``."""

    values: np.ndarray
    order: np.ndarray
    """Without it the values are sorted."""
    weights: np.ndarray
    """One row may serve all samples. Without any they are uniform."""
    slopes: np.ndarray
    weight_slopes: np.ndarray
    """The core writes the derivatives of each cost into these two."""

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        weights: np.ndarray | None,
        *,
        is_sorted: bool = False,
        wants_order: bool = False,
        wants_slopes: bool = False,
        wants_weight_slopes: bool = False,
    ) -> "Samples":
        """It may sort the values in place."""
        order = _NONE["int64"]
        if not is_sorted and (wants_order or wants_slopes or weights is not None):
            order = order_of(values)
        elif not is_sorted:
            values.sort()
        weights = _NONE["float64"] if weights is None else weights
        dtype = "float32" if values.itemsize == 4 else "float64"
        slopes = np.empty_like(values) if wants_slopes else _NONE[dtype]
        weight_slopes = np.empty(values.shape) if wants_weight_slopes else _NONE["float64"]
        return cls(values, order, weights, slopes, weight_slopes)


def order_of(values: np.ndarray) -> np.ndarray:
    """``values.argsort()``, by a sort of keys that hold the index in their last bits."""
    order = np.empty(values.shape, np.int64)
    core.write_keys(values, order)
    order.sort()
    for k in core.read_order(values, order):  # A stable sort is quick on what is nearly sorted.
        order[k] = order[k][values[k][order[k]].argsort(kind="stable")]
    return order


def plans(u: Samples, v: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, the columns and the masses of each plan's ``n + m - 1`` entries."""
    shape = len(u.values), u.values.shape[1] + v.values.shape[1] - 1
    ranks, masses = np.empty(shape, np.int64), np.empty(shape)
    core.line_plans(u, v, ranks, masses)
    rows, columns = (
        np.take_along_axis(side.order, own, 1) if len(side.order) else own
        for side, own in ((u, ranks), (v, np.arange(shape[1]) - ranks))
    )
    return rows, columns, masses


def costs(u: Samples, v: Samples, p: float) -> np.ndarray:
    """Those of the plans for ``|u - v| ** p``. One is not finite if some value or power is not."""
    found = np.empty(len(u.values))
    core.line_costs(u, v, p, found)
    return found
