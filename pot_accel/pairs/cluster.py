"""Blocks of pairs as the tasks of a Dask cluster."""

import itertools
import pickle
import warnings
from collections.abc import Iterator
from typing import Any

import distributed

from ..compiled import threads
from ..costs.cluster import Sealed, connect
from .blocks import Blocks, Entries

_BLOCKS_PER_THREAD = 16  # so that none waits long for the last, and a lost one is soon made again
_AHEAD = 4  # blocks for each thread that are under way at a time


def solve_blocks(blocks: Blocks, client: Any, most: int) -> Iterator[tuple[slice, Entries]]:
    """The rows and entries of each block, as they come. It has about ``most`` pairs or fewer."""
    client, recipe = connect(client), pickle.dumps(blocks)
    n_threads = max(sum(client.nthreads().values()), 1)
    size = 1 + int(blocks.counts().sum()) // (_BLOCKS_PER_THREAD * n_threads)
    waiting = iter(blocks.split(min(most, size)))
    running = distributed.as_completed(loop=client.loop)
    with warnings.catch_warnings():  # As a task, unlike scattered data, it outlives any worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_unpack, recipe, pure=False)

    def start(count: int) -> None:
        for part in itertools.islice(waiting, count):
            running.add(client.submit(_solve, shared, part.start, part.stop, pure=False))

    try:
        start(_AHEAD * n_threads)
        for future in running:
            start(1)
            yield future.result()
    finally:
        client.cancel(shared)  # And with it whatever has not been done.


def _unpack(recipe: bytes) -> Sealed:
    return Sealed(pickle.loads(recipe), len(recipe))


def _solve(shared: Sealed, start: int, stop: int) -> tuple[slice, Entries]:
    with threads.limited(1):  # The worker runs a task on each of its threads.
        return slice(start, stop), shared.value.solve(slice(start, stop))
