"""Point clouds, grids and a cluster, to an l1 marginal error of 1e-6."""

import math
from functools import partial

import numpy as np

from . import cases
from .timing import isolated, resident_peak, timed

_L1 = 1e-6


def _cloud(kind, n, seed):
    rng = np.random.default_rng(seed)
    return cases.pixels(rng, n) if kind == "colours" else rng.random((2, n, 3))


def _images():
    return [cases.unit(image[85:341, 192:448].mean(2).ravel()) for image in cases.photographs()]


def _ours(kind, size, reg, seed):
    import pot_accel

    if kind == "grid":
        cost, (a, b) = pot_accel.Grid((size, size)), _images()
    else:
        cost = pot_accel.PointCloud(*_cloud(kind, size, seed))
        a = b = cases.uniform(size)
        for budget in (1e6, 1e9):  # to compile
            small = pot_accel.PointCloud(*_cloud(kind, 1500, seed), max_memory=budget)
            pot_accel.solve(small, reg=reg, method="newton")
    # The l2 tolerance that guarantees the l1 error.
    result, seconds = timed(
        partial(pot_accel.solve, cost, a, b, reg, tol=_L1 / math.sqrt(2 * len(a)))
    )
    error = abs(result.marginal_a - a).sum() + abs(result.marginal_b - b).sum()
    yield seconds, result.n_sweeps, float(error), resident_peak() / 1e6


def _pot(kind, size, reg, seed):
    import ot

    X, Y = _cloud(kind, size, seed)
    yield "ready"
    yield timed(
        partial(
            ot.bregman.empirical_sinkhorn, X, Y, reg, stopThr=_L1, numIterMax=10**6, isLazy=True
        )
    )[1]


def _ott(kind, size, reg, seed):
    import jax

    jax.config.update("jax_enable_x64", True)
    # OTT-JAX 0.6's online mode uses a name that JAX has since made private.
    jax.interpreters.batching.is_vmappable = jax._src.interpreters.batching.is_vmappable
    from ott.geometry.grid import Grid
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    def solve(x, y):
        geometry = (
            Grid(grid_size=(size, size), epsilon=reg)
            if kind == "grid"
            else PointCloud(x, y, epsilon=reg, batch_size=500)
        )
        weights = (x, y) if kind == "grid" else ()
        momentum = linear.acceleration.Momentum(start=30)
        return linear.solve(
            geometry, *weights, threshold=_L1, max_iterations=10**5, momentum=momentum
        ).converged

    arrays = [
        jax.numpy.asarray(x) for x in (_images() if kind == "grid" else _cloud(kind, size, seed))
    ]
    compiled = jax.jit(solve).lower(*arrays).compile()
    yield "ready"
    converged, seconds = timed(lambda: bool(compiled(*arrays)))
    yield seconds if converged else "failed"


def _rows(seed):
    # A peer gets this many times our own time, and is then stopped.
    for *problem, peers in [
        ("colours", 10_000, 1e-3, {_pot: 50, _ott: 50}),
        ("grid", 256, 1e-3, {_ott: 20}),
        ("grid", 256, 1e-4, {_ott: 10}),
        ("colours", 100_000, 1e-3, {}),
        ("cube", 100_000, 1e-3, {}),
    ]:
        seconds, *rest = isolated(_ours, *problem, seed)

        def ratio(peer, problem=problem, peers=peers, seconds=seconds):
            if peer not in peers:
                return "not run"
            found = isolated(peer, *problem, seed, limits=(None, peers[peer] * seconds))
            if found is None:
                return f">{peers[peer]}"
            return found if isinstance(found, str) else found / seconds

        yield ["{} {}, reg {:g}".format(*problem), seconds, *rest, ratio(_pot), ratio(_ott)]


def _cluster(workers, seed):
    from distributed import Client

    import pot_accel

    X, Y = _cloud("cube", 20_000, seed)
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=1, **address) as client:
        # So little memory that every sweep computes its costs anew, as on a large problem.
        solve = partial(pot_accel.solve, reg=1e-2, tol=1e-8, client=client, max_memory=1e6)
        solve(pot_accel.PointCloud(X[:5000], Y[:5000]))
        _, seconds = timed(partial(solve, pot_accel.PointCloud(X, Y)))
        tiny, overhead = timed(partial(solve, pot_accel.PointCloud(X[:50], Y[:50])))
    yield [workers, seconds, 1e3 * overhead / tiny.n_sweeps]


def run(report, options):
    """Problems without a matrix."""
    header = [
        "problem",
        "seconds",
        "sweeps",
        "l1 error",
        "process peak, MB",
        "POT lazy / ours",
        "OTT-JAX / ours",
    ]
    report.table("large", header, _rows(options.seed))


def run_cluster(report, options):
    """One Dask worker against two."""
    report.table(
        "cluster",
        ["workers", "seconds", "ms per sweep of a tiny problem"],
        # Each in its own process, because a local cluster sets OMP_NUM_THREADS there.
        (isolated(_cluster, workers, options.seed) for workers in (1, 2)),
    )
