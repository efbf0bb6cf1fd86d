"""A cost and its kernel in blocks of rows, on the workers of a Dask cluster."""

import math
import operator
import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import dask
import distributed
import numpy as np

from ..arrays.blocks import ALL, Index
from ..guards import memory
from ..guards.errors import InputError
from ..kernels.storage import Anchor, Draw, Edges, Potentials, Rows, Storage
from ..kernels.truncated import TruncatedStorage
from .cloud import CloudCost, Metric
from .cluster import Blocks, Sealed, Share, connect
from .coarse import Coarse
from .cost import LazyCost, Measurement, Priced
from .matrix import MatrixCost
from .points import Points


class RemoteStorage(Storage):
    """Each worker's own storage of its rows."""

    latency = 1e7  # A round trip takes some ten milliseconds.

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        found = blocks.map(operator.attrgetter("row_max", "depth", "max_drift", "size"))
        tops, depths, drifts, sizes = zip(*found, strict=True)
        self.row_max, self.size = np.concatenate(tops), sum(sizes)
        self.depth, self.max_drift = min(depths), min(drifts)

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, in_float32: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        found = self._blocks.map(_method("product"), lambda rows: (x, w[rows], power, in_float32))
        s, t = zip(*found, strict=True)
        return np.concatenate(s), np.asarray(sum(t))

    def multiply(self, X: np.ndarray, transpose: bool) -> np.ndarray:
        multiply = _method("multiply")
        parts = self._blocks.map(multiply, lambda rows: (X[rows] if transpose else X, transpose))
        return np.asarray(sum(parts) if transpose else np.concatenate(parts))

    def column_squares(self, w: np.ndarray) -> np.ndarray | float:
        return np.asarray(sum(self._blocks.map(_method("column_squares"), lambda i: (w[i],))))

    def edges(self, u: np.ndarray, draw: Draw) -> Edges:
        def arguments(rows: slice) -> tuple[np.ndarray, Draw]:
            return u[rows], draw._replace(first_node=draw.first_node + rows.start)

        return Edges.joined(self._blocks.map(_method("edges"), arguments))


class RemoteCost(LazyCost):
    """A ``dask.array`` or a point cloud, whose rows are shared out among the workers."""

    def __init__(self, source: Any, client: Any) -> None:
        self.source, self._address = source, client
        self._cloud = source if isinstance(source, CloudCost) else None
        self.rounding = getattr(source, "rounding", 0.0)
        self.shape = (int(source.shape[0]), int(source.shape[1]))

    @cached_property
    def _client(self) -> distributed.Client:
        return connect(self._address)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._client, self.shape[0], partial(_send, self.source))

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        if self._cloud:
            return self._cloud.block(rows, columns)
        block = self._client.compute(self.source[rows][:, columns], sync=True)
        return np.asarray(block, np.float64)

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        order = rows.argsort()
        rows, columns, costs = rows[order], columns[order], np.empty(len(rows))

        def arguments(part: slice) -> tuple[np.ndarray, np.ndarray]:
            inside = slice(*rows.searchsorted([part.start, part.stop]))
            return rows[inside] - part.start, columns[inside]

        costs[order] = np.concatenate(self._blocks.map(_method("pairs"), arguments))
        return costs

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        found = self._blocks.map(_price, lambda rows: (duals.at(rows, ALL), tolerance, rows.start))
        return Priced(*map(np.concatenate, zip(*found, strict=True)))

    def whole(self) -> np.ndarray:
        return self._cloud.whole() if self._cloud else super().whole()

    def restrict(self, rows: Index, columns: Index) -> "RemoteCost":
        if self._cloud:
            return RemoteCost(self._cloud.restrict(rows, columns), self._client)
        return RemoteCost(self.source[rows][:, columns], self._client)

    def validate(self) -> bool:
        if self._cloud and not callable(self._cloud.metric):
            return False
        return any(self._blocks.map(_validate, lambda rows: (rows.start,)))

    def order(self, axis: int, weights: np.ndarray, reg: float) -> np.ndarray | None:
        return self._cloud.order(axis, weights, reg) if self._cloud else None

    def coarsen(self, a: np.ndarray, b: np.ndarray, reg: float) -> Coarse | None:
        return self._cloud.coarsen(a, b, reg) if self._cloud else None

    def build(self, anchor: Anchor) -> Storage:
        return RemoteStorage(self._blocks.derive(_hold_storage, lambda i: (_of_rows(anchor, i),)))

    def truncated(self, anchor: Anchor) -> Storage:
        found = self._blocks.map(_truncated, lambda rows: (_of_rows(anchor, rows), rows.start))
        blocks, tops = zip(*found, strict=True)
        joined = [block for part in blocks for block in part]
        return TruncatedStorage(joined, self.shape[1], np.concatenate(tops), anchor.depth)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        parts = self._blocks.map(_method("measure"), lambda i: (gamma, potentials.at(i, ALL)))
        rows, columns, linear, _ = zip(*parts, strict=True)
        return Measurement(np.concatenate(rows), sum(columns), sum(linear))

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        parts = self._blocks.map(
            _method("max_logits"), lambda rows: (gamma, potential[ALL if axis else rows], axis)
        )
        return np.concatenate(parts) if axis else np.max(parts, axis=0)

    def allowed_weight(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._blocks.map(_method("allowed_weight"), lambda rows: (a[rows], b))
        rows, columns = zip(*found, strict=True)
        return np.concatenate(rows), np.asarray(sum(columns))

    def bilinear(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(sum(self._blocks.map(_method("bilinear"), lambda rows: (x[rows], y))))


def _send(source: Any, share: Share) -> Any:
    """Start the task that holds a worker's rows of the cost."""
    if isinstance(source, CloudCost):
        args = source.X.take(share.rows), source.Y, source.metric, source.max_memory
        return share.submit(_hold_cloud, args)
    return share.client.compute(dask.delayed(_hold_matrix)(source[share.rows]), **share.place)


def _of_rows(anchor: Anchor, rows: slice) -> Anchor:
    return anchor._replace(log_a=anchor.log_a[rows])


# The rest runs on the workers.


def _method(name: str) -> Callable[..., Any]:
    return partial(_call, name)


def _call(name: str, value: Any, *args: Any) -> Any:
    return getattr(value, name)(*args)


def _hold_matrix(block: np.ndarray) -> Sealed:
    block = np.asarray(block, np.float32 if block.dtype == np.float32 else np.float64)
    return Sealed(MatrixCost(block, plan_dtype=None), block.nbytes)


def _hold_cloud(X: Points, Y: Points, metric: Metric, max_memory: float) -> Sealed:
    if max_memory == math.inf and (limit := distributed.get_worker().memory_manager.memory_limit):
        max_memory = memory.DEFAULT_SHARE * min(limit, memory.available())
    return Sealed(CloudCost(X, Y, metric, max_memory), sys.getsizeof(X) + sys.getsizeof(Y))


def _hold_storage(cost: CloudCost | MatrixCost, anchor: Anchor) -> Sealed:
    storage = cost.build(anchor)
    return Sealed(storage, storage.nbytes)


def _validate(cost: CloudCost | MatrixCost, first_row: int) -> bool:
    try:
        return cost.validate()
    except InputError as error:
        raise InputError(f"In the block of rows from {first_row}: {error}") from None


def _price(
    cost: CloudCost | MatrixCost, duals: Potentials, tolerance: float, first_row: int
) -> Priced:
    found = cost.price(duals, tolerance)
    return found._replace(rows=found.rows + first_row)


def _truncated(cost: Any, anchor: Anchor, first_row: int) -> tuple[list[Rows], np.ndarray]:
    storage = cost.truncated(anchor)
    blocks = [
        block._replace(rows=slice(first_row + block.rows.start, first_row + block.rows.stop))
        for block in storage.entries()
    ]
    return blocks, storage.row_max
