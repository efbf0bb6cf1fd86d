"""A local Dask cluster against one process."""

from functools import partial

import numpy as np

from .timing import isolated, timed


def _cluster(workers, threads, seed):
    from distributed import Client

    import pot_accel

    X, Y = np.random.default_rng(seed).random((2, 10_000, 3))

    def solve(n, **options):
        return timed(partial(pot_accel.solve, pot_accel.PointCloud(X[:n], Y[:n]), **options))

    alone = solve(5000, reg=1e-4)[0].n_sweeps
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=threads, **address) as client:
        # So little memory that every sweep computes its costs anew, as on a large problem.
        streamed = partial(solve, reg=1e-2, tol=1e-8, client=client, max_memory=1e6)
        streamed(2000)
        seconds, (tiny, overhead) = streamed(len(X))[1], streamed(50)
        sweeps = solve(5000, reg=1e-4, client=client)[0].n_sweeps
    yield [workers, threads, seconds, 1e3 * overhead / tiny.n_sweeps, sweeps / alone]


def run(report, options):
    """One worker against two, and against one of two threads."""
    header = ["workers", "threads each", "seconds", "ms per sweep of a tiny problem"]
    # Each in its own process, because a local cluster sets OMP_NUM_THREADS there.
    rows = (isolated(_cluster, *shape, options.seed) for shape in ((1, 1), (2, 1), (1, 2)))
    report.table("cluster", [*header, "sweeps at reg 1e-4, over one process's"], rows)
