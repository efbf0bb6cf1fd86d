"""From whatever the caller passed as a cost to the kernel's own kind of cost."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from . import memory
from .costs import Grid, PointCloud
from .home import Home, to_host
from .kernels.cloud import CloudCost
from .kernels.device import DeviceCost
from .kernels.grid import GridCost
from .kernels.interface import Cost
from .kernels.matrix import MatrixCost
from .kernels.sparse import SparseCost
from .settings import Settings


def arrays_of(cost: Any) -> tuple[Any, ...]:
    """The arrays in a cost: those that set the kind of the results, and take gradients."""
    if isinstance(cost, PointCloud):
        return cost.X, cost.Y
    return () if isinstance(cost, Grid) else (cost,)


def flat_weights(cost: Any, weights: Any) -> Any:
    """Weights in the shape of a grid, flattened; any others as they are."""
    if not isinstance(cost, Grid) or weights is None:
        return weights
    array = (
        weights
        if hasattr(weights, "reshape") and not isinstance(weights, np.matrix)
        else np.asarray(weights)
    )
    return array.reshape(-1) if tuple(array.shape) == cost.shape else weights


def is_matrix(cost: Any) -> bool:
    """Whether the cost is a dense matrix in this process."""
    return not (
        isinstance(cost, PointCloud | Grid) or scipy.sparse.issparse(cost) or _is_dask(cost)
    )


def make_cost(cost: Any, home: Home, settings: Settings) -> Cost:
    """Check the shape of a cost, and wrap it."""
    if isinstance(cost, PointCloud):
        return _cloud(cost, home, settings)
    if isinstance(cost, Grid):
        return _grid(cost)
    if not hasattr(cost, "shape"):
        cost = to_host("M", cost)
    if len(cost.shape) != 2 or 0 in cost.shape:
        raise ValueError(f"The cost `M` must be a non-empty matrix, got shape {tuple(cost.shape)}.")
    if scipy.sparse.issparse(cost):
        return SparseCost.from_scipy(cost)
    if _is_dask(cost):
        from .kernels.distributed import RemoteCost, connect

        return RemoteCost(cost, connect(settings.client))
    if getattr(cost, "is_sparse", False):
        raise TypeError("A sparse cost must be a SciPy sparse matrix.")
    if not home.on_device:
        memory.require_plan(tuple(cost.shape), np.dtype(home.dtype).itemsize)
    xp = home.ops(settings.compiled)
    if xp.on_host:
        return MatrixCost(to_host("M", cost), home.dtype)
    return DeviceCost(xp.asarray(cost if home.is_own(cost) else to_host("M", cost)), xp)


def _is_dask(cost: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(cost, sys.modules["dask.array"].Array)


def _cloud(cloud: PointCloud, home: Home, settings: Settings) -> Cost:
    X, Y = _points("X", cloud.X), _points("Y", cloud.Y)
    metric = cloud.metric
    if callable(metric):
        metric = _HostMetric(metric, home)
    elif X.shape[1] != Y.shape[1]:
        raise ValueError(
            f"`X` and `Y` must have the same dimension, got {X.shape[1]} and {Y.shape[1]}."
        )
    cost = CloudCost.between(X, Y, metric, settings.max_memory or cloud.max_memory)
    if (client := settings.client or cloud.client) is None:
        return cost
    from .kernels.distributed import RemoteCost, connect

    return RemoteCost(cost, connect(client))


class _HostMetric:
    """The user's function of two blocks, called with their kind of array and answering in NumPy."""

    def __init__(self, function: Any, home: Home) -> None:
        self._function, self._home = function, home

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        home = self._home
        with home.plain_arithmetic():
            block = to_host(
                "metric(X, Y)", self._function(home.give(X.copy()), home.give(Y.copy()))
            )
        if block.shape != (len(X), len(Y)):
            raise ValueError(
                f"`metric` must return shape {(len(X), len(Y))} here, got {block.shape}."
            )
        return block.astype(np.float64, copy=False)


def _points(name: str, value: Any) -> np.ndarray:
    """A private copy: a lazy result must not change when the caller reuses the array."""
    points = np.array(to_host(name, value), dtype=np.float64, order="C")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise ValueError(
            f"`{name}` must be a non-empty matrix of points, got shape {points.shape}."
        )
    if not np.isfinite(points).all():
        i, d = np.argwhere(~np.isfinite(points))[0]
        raise ValueError(f"`{name}` must be finite, but {name}[{i}, {d}] is {points[i, d]}.")
    return points


def _grid(grid: Grid) -> Cost:
    if grid.coordinates is None:
        return GridCost([np.linspace(0, 1, size) for size in grid.shape], grid.metric)
    axes = [_points("coordinates", axis) for axis in grid.coordinates]
    if any(axis.shape[1] != 1 for axis in axes):
        raise ValueError("`coordinates` must hold one vector for each axis.")
    return GridCost([axis[:, 0] for axis in axes], grid.metric)
