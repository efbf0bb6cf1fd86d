"""Values that stay on the workers of a Dask cluster, one for each block of rows.

Each call shares the rows out among the workers that take work at that moment. A block that is
missing, because a worker came, paused or went, is made again from its recipe.
"""

import asyncio
import concurrent.futures
import contextvars
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakSet

import distributed
import numpy as np
from dask.sizeof import sizeof

from ..compiled import threads
from ..guards import heartbeat
from ..guards.errors import InputError, InputTypeError

Arguments = Callable[[slice], Sequence[Any]]

_INLINE_BYTES = 2**17  # arguments this small go inside their task, which saves a round trip
_BOXES_PER_BLOCK = 32  # blocks end where a box of a cloud's order ends, and are this even in size
_ATTEMPTS = 4  # a call fails if workers are lost during each of this many
_SCATTER_WAIT = 5  # seconds to wait for a worker that has left
_BEAT = 0.25  # seconds between signs of life while the workers compute
# Before Python 3.11 these are three classes.
_TIMEOUTS = (TimeoutError, asyncio.TimeoutError, concurrent.futures.TimeoutError)
# What Dask raises for data that was lost with a worker, or for a worker that cannot be reached.
_LOST = (concurrent.futures.CancelledError, *_TIMEOUTS, OSError)

_clients: dict[str, distributed.Client] = {}
_relayed: WeakSet[distributed.Client] = WeakSet()  # Those that cannot connect to their workers.


def connect(client: Any) -> distributed.Client:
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


class Sealed:
    """A value that Dask does not look into. Its size tells the scheduler not to move it."""

    def __init__(self, value: Any, size: int) -> None:
        self.value, self._size = value, size

    def __sizeof__(self) -> int:
        return self._size


class Share(NamedTuple):
    """The rows of one worker."""

    client: distributed.Client
    rows: slice
    worker: str

    @property
    def place(self) -> dict[str, Any]:
        """The options that send a task to this worker, as long as it lives."""
        return {"workers": [self.worker], "allow_other_workers": True}

    @property
    def is_direct(self) -> bool:
        """Whether data goes straight between the client and the worker."""
        return self.client.direct_to_workers is not False and self.client not in _relayed

    def submit(self, function: Callable[..., Any], args: Sequence[Any], *residents: Any) -> Any:
        """Start ``function(*residents, *args)`` on the worker."""
        size = sizeof(tuple(args))
        call = Sealed((function, args), size)
        try:
            sent = call if size <= _INLINE_BYTES else self._scatter(call)
        except KeyError as error:  # The scheduler has forgotten the worker's address.
            raise ConnectionError(f"The Dask worker {self.worker} has left.") from error
        return self.client.submit(_on_worker, sent, *residents, pure=False, **self.place)

    def _scatter(self, call: Sealed) -> Any:
        options = {"workers": [self.worker], "hash": False, "timeout": _SCATTER_WAIT}
        if self.is_direct:
            try:
                return self.client.scatter(call, direct=True, **options)
            except _TIMEOUTS:  # The worker takes no data, by whichever way it comes.
                raise
            except OSError:
                pass
        sent = self.client.scatter(call, direct=False, **options)
        _relayed.add(self.client)  # Only now is it known that the worker is alive.
        return sent


def _on_worker(call: Sealed, *residents: Sealed) -> Any:
    # The nanny sets OMP_NUM_THREADS to 1, for tasks that run side by side. Ours runs alone.
    n_threads = min(distributed.get_worker().state.nthreads, threads.cores())
    function, args = call.value
    with threads.limited(n_threads), np.errstate(all="ignore"):
        return function(*(resident.value for resident in residents), *args)


class Blocks:
    """A `Sealed` value for each block of ``n_rows`` rows. ``recipe`` starts its task."""

    def __init__(
        self, client: distributed.Client, n_rows: int, recipe: Callable[[Share], Any]
    ) -> None:
        self._client, self._n_rows, self._recipe = client, n_rows, recipe
        self._futures: dict[str, Any] = {}
        self._workers: list[str] = []
        self._sources: tuple[Blocks, ...] = ()

    def derive(self, function: Callable[..., Sealed], arguments: Arguments) -> "Blocks":
        """The values ``function(value, *arguments(rows))``, which stay on the workers too."""

        def recipe(share: Share) -> Any:
            return share.submit(function, arguments(share.rows), self._resident(share))

        derived = Blocks(self._client, self._n_rows, recipe)
        derived._sources = (*self._sources, self)
        return derived

    def map(self, function: Callable[..., Any], arguments: Arguments = lambda _: ()) -> list[Any]:
        """``function(value, *arguments(rows))`` for each block, in the order of the rows."""
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._map_once(function, arguments)
            except _LOST:
                self._expect([])
        return self._map_once(function, arguments)

    def _map_once(self, function: Callable[..., Any], arguments: Arguments) -> list[Any]:
        shares, unanswered = self._shares(), {}

        def call(share: Share) -> Any:
            future = share.submit(function, arguments(share.rows), self._resident(share))
            unanswered[share.worker] = future
            answer = self._client.gather(future, direct=share.is_direct)
            del unanswered[share.worker]
            return answer

        def check_on_workers() -> None:
            """A task stays with a worker that has paused, even while others are idle."""
            running = _running_workers(self._client)
            if running and (stopped := unanswered.copy().keys() - running):
                raise ConnectionError(f"The Dask worker {min(stopped)} has paused or left.")

        try:
            return _side_by_side(call, shares, check_on_workers)
        finally:
            if abandoned := list(unanswered.values()):  # Or their threads would wait for ever.
                self._client.cancel(abandoned)

    def _shares(self) -> list[Share]:
        while not (workers := _running_workers(self._client)):
            # An adaptive cluster starts a worker only for a task, and not for one who waits.
            _side_by_side(distributed.Future.result, [self._client.submit(int, pure=False)])
        self._expect(workers)
        n = self._n_rows
        box = 1 << max(0, (n // (_BOXES_PER_BLOCK * len(workers))).bit_length() - 1)
        parts = threads.split(-(-n // box), len(workers))
        rows = (slice(box * boxes.start, min(box * boxes.stop, n)) for boxes in parts)
        return [Share(self._client, *share) for share in zip(rows, workers, strict=False)]

    def _expect(self, workers: list[str]) -> None:
        """Forget the blocks that were made for other workers."""
        for blocks in (*self._sources, self):
            if blocks._workers != workers:
                blocks._workers, blocks._futures = workers, {}

    def _resident(self, share: Share) -> Any:
        futures = self._futures
        if share.worker not in futures:
            futures[share.worker] = self._recipe(share)
        return futures[share.worker]


def _running_workers(client: distributed.Client) -> list[str]:
    """Unlike ``client.nthreads()``, this leaves out those that are paused or retiring."""
    return sorted(client.sync(client.scheduler.ncores_running))


def _side_by_side(
    function: Callable[[Any], Any], items: Sequence[Any], check: Callable[[], None] = lambda: None
) -> list[Any]:
    """``function`` of each item, each in a thread of its own, with a ``check`` at each beat.

    The threads have an empty context, so that only the caller's reports to a callback.
    """
    pool = concurrent.futures.ThreadPoolExecutor(len(items), "pot_accel")
    try:
        calls = [pool.submit(contextvars.Context().run, function, item) for item in items]
        while concurrent.futures.wait(calls, _BEAT).not_done:
            heartbeat.beat()
            check()
        return [call.result() for call in calls]
    finally:
        pool.shutdown(wait=False)
