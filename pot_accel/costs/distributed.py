"""Blocks of rows on the workers of a Dask cluster. Only vectors travel.

Every block is the result of a task that the scheduler can run again, so a lost worker costs a
rebuild of its rows and nothing else.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import dask
import distributed
import numpy as np

from ..arrays.blocks import ALL, Index
from ..compiled import threads
from ..guards.errors import InputError, InputTypeError
from ..kernels.storage import Anchor, Potentials, Rows, Storage
from ..kernels.truncated import TruncatedStorage, truncate_all
from .cloud import CloudCost
from .cost import Cheapest, Coarse, LazyCost, Measurement
from .matrix import MatrixCost

_clients: dict[str, distributed.Client] = {}


def _connect(client: Any) -> distributed.Client:
    """The given client, one for the scheduler at the given address, or the current one."""
    if isinstance(client, distributed.Client):
        return client
    if isinstance(client, str):
        if client not in _clients or _clients[client].status != "running":
            _clients[client] = distributed.Client(client, set_as_default=False)
        return _clients[client]
    if client is not None:
        raise InputTypeError(
            f"`client` must be a distributed.Client or a scheduler's address, got {client!r}."
        )
    try:
        return distributed.get_client()
    except ValueError:
        raise InputError(
            "A dask.array cost needs a cluster: start distributed.Client() first."
        ) from None


class _Resident:
    """Something that stays on a worker. Its size tells the scheduler not to move it."""

    def __init__(self, value: Any, size: int) -> None:
        self.value, self._size = value, size

    def __sizeof__(self) -> int:
        return self._size


def _on_worker(function: Callable[..., Any], args: tuple[Any, ...], resident: _Resident) -> Any:
    n_threads = min(distributed.get_worker().state.nthreads, threads.available())
    with threads.limited(n_threads), np.errstate(all="ignore"):
        return function(resident.value, *args)


def _hold_matrix(block: np.ndarray) -> _Resident:
    block = np.asarray(block, np.float32 if block.dtype == np.float32 else np.float64)
    return _Resident(MatrixCost(block, plan_dtype=None), block.nbytes)


def _hold_cloud(cloud: CloudCost) -> _Resident:
    return _Resident(cloud, cloud.X.nbytes + cloud.Y.nbytes)


def _hold_storage(cost: Any, anchor: Anchor) -> _Resident:
    storage = cost.build(anchor)
    return _Resident(storage, storage.nbytes)


def _validate(cost: Any, first_row: int) -> bool:
    try:
        return bool(cost.validate())
    except InputError as error:
        raise InputError(f"In the block of rows from {first_row}: {error}") from None


def _method(name: str) -> Callable[..., Any]:
    return lambda value, *args: getattr(value, name)(*args)


class _Blocks:
    """One resident value for each block of rows."""

    def __init__(
        self, client: distributed.Client, rows: list[slice], homes: list[str], futures: list[Any]
    ) -> None:
        self.client, self.rows, self.homes, self.futures = client, rows, homes, futures

    def submit(
        self, function: Callable[..., Any], arguments: Callable[[slice], Sequence[Any]]
    ) -> "_Blocks":
        """Start ``function(value, *arguments(rows))`` beside each value."""
        futures = [
            # In a partial, the arguments are not searched for keys of tasks.
            self.client.submit(
                partial(_on_worker, function, tuple(arguments(rows))), future,
                workers=[home], allow_other_workers=True, pure=False,
            )
            for rows, home, future in zip(self.rows, self.homes, self.futures, strict=True)
        ]  # fmt: skip
        return _Blocks(self.client, self.rows, self.homes, futures)

    def gather(
        self,
        function: Callable[..., Any],
        arguments: Callable[[slice], Sequence[Any]] = lambda _: (),
    ) -> list[Any]:
        """The same, with the results brought back: one round trip."""
        return list(self.client.gather(self.submit(function, arguments).futures))


class RemoteStorage(Storage):
    """Each worker's own storage of its rows."""

    def __init__(self, blocks: _Blocks) -> None:
        self._blocks = blocks
        tops, depths, drifts = zip(
            *blocks.gather(operator.attrgetter("row_max", "depth", "max_drift")), strict=True
        )
        self.row_max, self.depth, self.max_drift = np.concatenate(tops), min(depths), min(drifts)

    def product(
        self, x: np.ndarray, w: np.ndarray, power: float, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s, t = zip(
            *self._blocks.gather(_method("product"), lambda rows: (x, w[rows], power, rough)),
            strict=True,
        )
        return np.concatenate(s), np.sum(t, axis=0)


class RemoteCost(LazyCost):
    """A ``dask.array`` or a point cloud, whose rows are shared out among the workers."""

    def __init__(self, source: Any, client: Any) -> None:
        self.source, self._address = source, client
        self._cloud = source if isinstance(source, CloudCost) else None
        self.rounding = getattr(source, "rounding", 0.0)
        self.shape = (int(source.shape[0]), int(source.shape[1]))

    @cached_property
    def _client(self) -> distributed.Client:
        return _connect(self._address)

    @cached_property
    def _blocks(self) -> _Blocks:
        client = self._client
        client.wait_for_workers(1)
        homes = sorted(client.nthreads())[: self.shape[0]]
        parts, futures = threads.split(self.shape[0], len(homes)), []
        for rows, home in zip(parts, homes, strict=True):
            place = {"workers": [home], "allow_other_workers": True}
            if self._cloud:
                futures.append(
                    client.submit(
                        partial(_hold_cloud, self._cloud.restrict(rows, ALL)), pure=False, **place
                    )
                )
            else:
                futures.append(
                    client.compute(dask.delayed(_hold_matrix)(self.source[rows]), **place)
                )
        return _Blocks(client, parts, homes, futures)

    def block(self, rows: Index, columns: Index) -> np.ndarray:
        if self._cloud:
            return self._cloud.block(rows, columns)
        return np.asarray(
            self._client.compute(self.source[rows][:, columns], sync=True), np.float64
        )

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        def inside(part: slice) -> np.ndarray:
            return (part.start <= rows) & (rows < part.stop)

        costs = np.empty(len(rows))
        found = self._blocks.gather(
            _method("pairs"), lambda part: (rows[inside(part)] - part.start, columns[inside(part)])
        )
        for part, values in zip(self._blocks.rows, found, strict=True):
            costs[inside(part)] = values
        return costs

    def cheapest(self, f: np.ndarray, g: np.ndarray) -> Cheapest:
        found = self._blocks.gather(_method("cheapest"), lambda rows: (f[rows], g))
        rows = [x.rows + part.start for x, part in zip(found, self._blocks.rows, strict=True)]
        least, columns = [x.f for x in found], [x.columns for x in found]
        return Cheapest(np.concatenate(least), np.concatenate(rows), np.concatenate(columns))

    def restrict(self, rows: Index, columns: Index) -> "RemoteCost":
        source = (
            self._cloud.restrict(rows, columns) if self._cloud else self.source[rows][:, columns]
        )
        return RemoteCost(source, self._client)

    def validate(self) -> bool:
        if self._cloud and not callable(self._cloud.metric):
            return False
        return any(self._blocks.gather(_validate, lambda rows: (rows.start,)))

    def row_order(self) -> np.ndarray | None:
        return self._cloud.row_order() if self._cloud else None

    def coarsen(self, a: np.ndarray, b: np.ndarray) -> Coarse | None:
        return self._cloud.coarsen(a, b) if self._cloud else None

    def build(self, anchor: Anchor) -> Storage:
        return RemoteStorage(self._blocks.submit(_hold_storage, partial(_anchor_of, anchor)))

    def truncated(self, anchor: Anchor) -> Storage:
        storages = self._blocks.gather(truncate_all, partial(_anchor_of, anchor))
        blocks = [
            Rows(slice(rows.start + block.rows.start, rows.start + block.rows.stop), *block.arrays)
            for rows, storage in zip(self._blocks.rows, storages, strict=True)
            for block in storage.entries()
        ]
        return TruncatedStorage(
            blocks, np.concatenate([storage.row_max for storage in storages]), anchor.depth
        )

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        f, g, df, dg = potentials
        parts = self._blocks.gather(
            _method("measure"), lambda i: (gamma, Potentials(f[i], g, df[i], dg))
        )
        return Measurement(
            np.concatenate([part.rows for part in parts]),
            np.sum([part.columns for part in parts], axis=0),
            sum(part.linear for part in parts),
        )

    def max_logits(self, gamma: float, potential: np.ndarray, axis: int) -> np.ndarray:
        parts = self._blocks.gather(
            _method("max_logits"), lambda rows: (gamma, potential[ALL if axis else rows], axis)
        )
        return np.concatenate(parts) if axis else np.max(parts, axis=0)

    def allowed_weight(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = zip(
            *self._blocks.gather(_method("allowed_weight"), lambda i: (a[i], b)), strict=True
        )
        return np.concatenate(rows), np.sum(columns, axis=0)

    def bilinear(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(sum(self._blocks.gather(_method("bilinear"), lambda rows: (x[rows], y))))


def _anchor_of(anchor: Anchor, rows: slice) -> tuple[Anchor]:
    return (anchor._replace(log_a=anchor.log_a[rows]),)
