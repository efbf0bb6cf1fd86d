"""From whatever the caller passed as a cost to a `Cost`."""

import math
import sys
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays.device import DeviceOps
from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import HOST, Array, Ops
from ..costs.cloud import CloudCost
from ..costs.cost import Cost
from ..costs.device import DeviceCost
from ..costs.device_cloud import DeviceCloud
from ..costs.grid import GridCost
from ..costs.kept import keeping
from ..costs.matrix import MatrixCost
from ..costs.sparse import SparseCost
from ..geometry import Grid, PointCloud
from ..guards import memory
from ..guards.errors import InputError, InputTypeError


def flat_weights(cost: Any, weights: Any) -> Any:
    """Weights in the shape of a grid, flattened; any others as they are."""
    if not isinstance(cost, Grid) or weights is None:
        return weights
    is_array = hasattr(weights, "reshape") and not isinstance(weights, np.matrix)
    array = weights if is_array else np.asarray(weights)
    return array.reshape(-1) if tuple(array.shape) == cost.shape else weights


def is_matrix(cost: Any) -> bool:
    """Whether the cost is a dense matrix in this process."""
    return type(cost) is np.ndarray or not (
        isinstance(cost, PointCloud | Grid) or scipy.sparse.issparse(cost) or _is_dask(cost)
    )


def is_dense(cost: Any) -> bool:
    """The same, but a sparse tensor is none."""
    return is_matrix(cost) and not getattr(cost, "is_sparse", False)


def make_cost(
    cost: Any, kind: ArrayKind, reg: float, compiled: bool, max_memory: float | None, client: Any
) -> Cost:
    """Check the shape of a cost, and wrap it. The last four are arguments of `solve`."""
    xp = (kind.narrowed() if reg else kind).ops(compiled)  # A certificate needs all the digits.
    if isinstance(cost, PointCloud):
        cloud = cloud_cost(cost, kind, max_memory or cost.max_memory)
        return _on_cluster_or_device(cloud, xp if reg else HOST, reg, client or cost.client)
    if isinstance(cost, Grid):
        return grid_cost(cost, max_memory or math.inf)
    if not hasattr(cost, "shape"):
        cost = to_host("M", cost)
    if len(cost.shape) != 2 or 0 in cost.shape:
        hint = " For a stack of costs, use ot.solve_batch." if len(cost.shape) == 3 else ""
        raise InputError(
            f"The cost `M` must be a non-empty matrix, got shape {tuple(cost.shape)}.{hint}"
        )
    if scipy.sparse.issparse(cost):
        return SparseCost.from_scipy(cost)
    if _is_dask(cost):
        from ..costs.distributed import RemoteCost

        return RemoteCost(cost, client)
    if getattr(cost, "is_sparse", False):
        raise InputTypeError("A sparse cost must be a SciPy sparse matrix.")
    if not kind.on_device:
        memory.require_plan(tuple(cost.shape), np.dtype(kind.dtype).itemsize)
    if not isinstance(xp, DeviceOps):
        return MatrixCost(to_host("M", cost), kind.dtype)
    return DeviceCost(device_matrix(cost, kind, xp), xp)


def device_matrix(M: Any, kind: ArrayKind, xp: DeviceOps) -> Array:
    """A matrix where ``xp`` works, and in its precision. It is not copied if it is that already."""
    return xp.asarray(M if kind.owns(M) and kind.name != "jax" else to_host("M", M))


def _is_dask(cost: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(cost, sys.modules["dask.array"].Array)


def cloud_cost(cloud: PointCloud, kind: ArrayKind, max_memory: float) -> CloudCost:
    """On the host, once the points are checked. It borrows them until it is released."""
    X, Y = _points("X", cloud.X), _points("Y", cloud.Y)
    metric = cloud.metric
    if callable(metric):
        metric = HostMetric(metric, kind)
    elif X.shape[1] != Y.shape[1]:
        raise InputError(
            f"`X` and `Y` must have the same dimension, got {X.shape[1]} and {Y.shape[1]}."
        )
    return CloudCost.between(X, Y, metric, max_memory)


def _on_cluster_or_device(cloud: CloudCost, xp: Ops, reg: float, client: Any) -> Cost:
    """The cloud on its cluster, on the device of ``xp``, or else on the host."""
    if client is not None:
        from ..costs.distributed import RemoteCost

        return RemoteCost(cloud.released(), client)  # A lost worker gets its rows anew.
    if not isinstance(xp, DeviceOps):
        return keeping(cloud, is_exact=not reg)
    on_device = DeviceCloud(cloud, xp, getattr(cloud.metric, "call", None))
    return on_device if on_device.is_precise_at(reg) else cloud


class HostMetric:
    """The user's function of two blocks, called with their kind of array and answering in NumPy."""

    def __init__(self, function: Any, kind: ArrayKind) -> None:
        self.function, self._kind = function, kind

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return to_host("metric(X, Y)", self.call(X, Y)).astype(np.float64, copy=False)

    def call(self, X: Array, Y: Array) -> Array:
        """Its answer for copies of the points, left on the device if it is there."""
        kind = self._kind
        with kind.plain_arithmetic():
            block = self.function(kind.convert(X * 1), kind.convert(Y * 1))
        block = block if kind.owns(block) else to_host("metric(X, Y)", block)
        if (shape := tuple(block.shape)) != (len(X), len(Y)):
            raise InputError(f"`metric` must return shape {(len(X), len(Y))} here, got {shape}.")
        return block


def _points(name: str, value: Any) -> np.ndarray:
    points = to_host(name, value)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise InputError(
            f"`{name}` must be a non-empty matrix of points, got shape {points.shape}."
        )
    if not (math.isfinite(points.min()) and math.isfinite(points.max())):
        i, d = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"`{name}` must be finite, but {name}[{i}, {d}] is {points[i, d]}.")
    return points


def grid_cost(grid: Grid, max_memory: float = math.inf) -> GridCost:
    """With checked coordinates."""
    if grid.coordinates is None:
        axes = [np.linspace(0, 1, size) for size in grid.shape]
    else:
        columns = [_points("coordinates", axis) for axis in grid.coordinates]
        if any(column.shape[1] != 1 for column in columns):
            raise InputError("`coordinates` must hold one vector for each axis.")
        axes = [column[:, 0].astype(np.float64) for column in columns]
    return GridCost(axes, grid.metric, max_memory=max_memory)
