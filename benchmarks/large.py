"""Point clouds and grids, to an l1 marginal error of 1e-6."""

import math
from functools import partial

import numpy as np
from scipy.ndimage import zoom

from . import cases
from .timing import isolated, resident_peak, timed

_L1 = 1e-6


def _images(side, seed):
    """A square of each photograph, in grey. The seed moves the squares."""
    left = np.random.default_rng(seed).integers(640 - 427)
    squares = (image[:, left : left + 427].mean(2) for image in cases.photographs())
    return [cases.unit(1 / 255 + zoom(x, side / 427, order=1).ravel()) for x in squares]


def _points(kind, n, seed):
    rng = np.random.default_rng(seed)
    if kind == "plane":
        return rng.random((n, 2)), 0.5 + 0.15 * rng.normal(size=(n, 2))
    if kind == "cube":
        return rng.random((2, n, 3))
    return {"colours": cases.pixels, "cells": cases.cell_clouds}[kind](rng, n)


def _solve(kind, size, reg, seed):
    import pot_accel

    if kind in ("grid", "pixels"):
        (a, b), points = _images(size, seed), cases.square(size)
        cost = (
            pot_accel.Grid((size, size)) if kind == "grid" else pot_accel.PointCloud(points, points)
        )
    else:
        cost, a, b = pot_accel.PointCloud(*_points(kind, size, seed)), *[cases.uniform(size)] * 2
    # The l2 tolerance that guarantees the l1 error.
    tol = _L1 / math.sqrt(2 * len(a))
    result, seconds = timed(partial(pot_accel.solve, cost, a, b, reg, tol=tol))
    error = abs(result.marginal_a - a).sum() + abs(result.marginal_b - b).sum()
    return seconds, result.n_sweeps, float(error)


def _ours(kind, size, reg, seeds):
    """The median time and sweeps, the largest error, and the peak memory."""
    small = 100 if kind in ("grid", "pixels") else 5000 if kind == "cells" else 10_000
    finer = {"plane": size / small, "grid": (size / small) ** 2, "pixels": (size / small) ** 2}
    _solve(kind, small, reg * finer.get(kind, 1), seeds[0])  # to start the threads
    seconds, sweeps, errors = zip(*(_solve(kind, size, reg, seed) for seed in seeds), strict=True)
    yield np.median(seconds), int(np.median(sweeps)), max(errors), resident_peak() / 1e6


def _pot(kind, size, reg, seed):
    import ot

    X, Y = _points(kind, size, seed)
    solve = partial(ot.bregman.empirical_sinkhorn, stopThr=_L1, numIterMax=10**6, isLazy=True)
    yield "ready"
    yield timed(partial(solve, X, Y, reg))[1]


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
        jax.numpy.asarray(x)
        for x in (_images(size, seed) if kind == "grid" else _points(kind, size, seed))
    ]
    compiled = jax.jit(solve).lower(*arrays).compile()
    yield "ready"
    converged, seconds = timed(lambda: bool(compiled(*arrays)))
    yield seconds if converged else "failed"


def _against_peers(seeds):
    # A peer is stopped after this many times our own time.
    for *problem, peers in [
        ("colours", 10_000, 1e-3, {_pot: 10, _ott: 10}),
        ("grid", 256, 1e-3, {_ott: 5}),
    ]:
        seconds, *rest = isolated(_ours, *problem, seeds)

        def ratio(peer, problem=problem, peers=peers, seconds=seconds):
            if peer not in peers:
                return "not run"
            limits = (None, peers[peer] * seconds)
            found = [isolated(peer, *problem, seed, limits=limits) for seed in seeds]
            middle = np.median([x if isinstance(x, float) else math.inf for x in found])
            return middle / seconds if middle < math.inf else f">{peers[peer]}"

        yield ["{} {}, reg {:g}".format(*problem), seconds, *rest, ratio(_pot), ratio(_ott)]


def _growth(seeds):
    """The power is that of the number of points, from the first problem of the kind."""
    first = {}
    for kind, size, reg, count in [
        *(("plane", n, 1 / n, len(seeds)) for n in (10_000, 40_000, 160_000)),
        ("plane", 1_000_000, 1e-6, 1),
        *(("grid", n, 1 / (n - 1) ** 2, len(seeds)) for n in (100, 256, 400)),
        ("grid", 1024, 1 / 1023**2, 1),
        ("pixels", 256, 1 / 255**2, len(seeds)),
        ("cells", 20_000, 1.2, len(seeds)),
        ("cells", 100_000, 1.2, 1),
    ]:
        seconds, *rest = isolated(_ours, kind, size, reg, seeds[:count])
        n = size**2 if kind in ("grid", "pixels") else size
        base, base_seconds = first.setdefault(kind, (n, seconds))
        power = math.log(seconds / base_seconds) / math.log(n / base) if n > base else ""
        yield [kind, f"{n:,}", count, seconds, power, *rest]


_COLUMNS = ["sweeps", "l1 error", "process peak, MB"]


def run(report, options):
    """Problems without a matrix, against the peers that have such a mode."""
    header = ["problem", "seconds", *_COLUMNS, "POT lazy / ours", "OTT-JAX / ours"]
    report.table("large", header, _against_peers(options.seeds))


def run_scaling(report, options):
    """How the time grows, up to a million points."""
    header = ["problem", "points", "seeds", "seconds", "power", *_COLUMNS]
    report.table("scaling", header, _growth(options.seeds))
