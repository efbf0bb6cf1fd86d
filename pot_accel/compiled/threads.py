"""A small pool for loops that release the GIL.

The caller works too, and takes whatever no helper has started. So a helper that is busy with
another caller, or lost in a ``fork``, costs only speed.
"""

import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

from ..guards import cgroups

Item = TypeVar("Item")
Value = TypeVar("Value")

_GRAIN = 200_000  # multiplications that a thread must have for its work to outlast waking it

_limit: ContextVar[int] = ContextVar("pot_accel_threads", default=0)


def available() -> int:
    """The number of threads that the current solve may use."""
    if limit := _limit.get():
        return limit
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores(), int(wanted)) if wanted.isdigit() and int(wanted) else cores()


def cores() -> int:
    """The number of processors that this process may keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    return math.ceil(min(len(affinity(0)) if affinity else os.cpu_count() or 1, cgroups.cpus()))


@contextmanager
def limited(n_threads: int | None) -> Iterator[None]:
    """Fix the number of threads within a block, for this caller alone."""
    token = _limit.set(int(n_threads or available()))
    try:
        yield
    finally:
        _limit.reset(token)


def shares(work: float) -> int:
    """The number of threads that ``work`` multiplications can keep busy."""
    return 1 if work < 2 * _GRAIN else min(available(), int(work // _GRAIN))


def split(length: int, parts: int) -> list[slice]:
    """Cut ``range(length)`` into at most ``parts`` even slices, none of them empty."""
    if (parts := min(parts, length)) <= 1:
        return [slice(0, length)]
    return [slice(*ends) for ends in pairwise(length * k // parts for k in range(parts + 1))]


class _Job:
    """One function over a few items, each taken by whichever thread is free."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self.function: Callable[[Any], Any] | None = function
        self.waiting = deque(enumerate(items))
        self.finished: queue.SimpleQueue[tuple[int, Any, Exception | None]] = queue.SimpleQueue()

    def work(self) -> None:
        while function := self.function:
            try:
                index, item = self.waiting.popleft()
            except IndexError:
                return
            try:
                self.finished.put((index, function(item), None))
            except Exception as error:
                self.finished.put((index, None, error))


class _Pool:
    """Daemon threads, started when first needed, that help with jobs."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self.size = 0

    def offer(self, job: _Job, helpers: int) -> None:
        # A limit on processes, or an interpreter that is shutting down, may allow no more threads.
        with suppress(RuntimeError):
            while self.size < helpers:
                # Free-threaded Python would give it this solve's context, and its callback with it.
                serve = partial(Context().run, self._serve)
                threading.Thread(target=serve, name="pot_accel", daemon=True).start()
                self.size += 1
        for _ in range(min(helpers, self.size)):
            self.jobs.put(job)

    def _serve(self) -> None:
        while True:
            self.jobs.get().work()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)  # Threads do not survive a fork.


def run(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """``[function(item) for item in items]``, on the available threads."""
    if len(items) == 1:
        return [function(items[0])]
    job = _Job(function, items)
    values: list[Any] = [None] * len(items)
    try:
        _pool.offer(job, min(len(items), available()) - 1)
        job.work()
        for _ in items:
            index, values[index], error = job.finished.get()
            if error:
                raise error
    finally:
        job.function = None  # A late helper must neither start work nor keep its arrays alive.
    return values


def total(function: Callable[[Item], Any], items: Sequence[Item]) -> Any:
    """The sum of what `run` returns, always in the same order."""
    if len(items) == 1:
        return function(items[0])
    first, *others = run(function, items)
    return sum(others, first)
