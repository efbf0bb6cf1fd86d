"""Exact transport against POT's network simplex, run to the end."""

import math
import statistics
from functools import partial

import numpy as np
import ot

import pot_accel

from . import cases
from .timing import forked, median_time, timed

_NO_LIMIT = 10**12
_FAMILIES = {
    "embeddings": cases.embeddings,
    "colours": cases.colours,
    "random costs": cases.random_cost,
    "sphere": cases.sphere,
    "MNIST": lambda rng, n: cases.mnist(rng, round(n**0.5)),
}
_COMPARED = 4200  # points of the clouds that POT solves too
_SIZES = (10, 100, 400, 1000, 3000)


def _seconds(function):
    value, first = timed(function)
    return value, first if first > 0.1 else median_time(function, 0.05)


def _speedup(builder, n, seed):
    a, b, M = builder(np.random.default_rng(seed), n)
    plan, pots = _seconds(partial(ot.emd, a, b, M, _NO_LIMIT))
    pot_accel.solve(M, a, b, 0)
    result, ours = _seconds(partial(pot_accel.solve, M, a, b, 0))
    right = result.converged and result.value <= (plan * M).sum() * (1 + 1e-10)
    return pots / ours if right else float("nan")


def _points(n, dimension, seed):
    return np.random.default_rng(seed).random((2, n, dimension))


def _ours_on_points(n, dimension, seed):
    cloud = pot_accel.PointCloud(*_points(n, dimension, seed))
    result, seconds = timed(partial(pot_accel.solve, cloud, reg=0))
    return result.value, seconds if result.converged else math.nan


def _pot_on_points(is_lazy, n, dimension, seed):
    (X, Y), w = _points(n, dimension, seed), ot.unif(n)
    yield "ready"
    if is_lazy:
        yield timed(lambda: ot.lp.emd2_lazy(X, Y, w, w, numItermax=_NO_LIMIT)[0])
    else:
        yield timed(lambda: ot.emd2(w, w, ot.dist(X, Y), numItermax=_NO_LIMIT))


def _cloud_row(n, dimension, seeds):
    values, ours = np.transpose([_ours_on_points(n, dimension, seed) for seed in seeds])
    if n > _COMPARED:
        return [np.median(ours), "not run", ""]
    pots = []
    for seed, value in zip(seeds, values, strict=True):
        best, seconds = list(_pot_on_points(False, n, dimension, seed))[-1]
        lazy = forked(_pot_on_points, True, n, dimension, seed, limits=(None, seconds))
        assert value <= best * (1 + 1e-10)
        pots.append(min(seconds, lazy[1]) if lazy else seconds)
    return [np.median(ours), np.median(pots), np.median(pots / ours)]


def run(report, options):
    """Matrices and point clouds, as medians over seeds."""
    seeds = options.seeds

    def matrices():
        rows = []
        for name, builder in _FAMILIES.items():
            rows.append([np.median([_speedup(builder, n, k) for k in seeds]) for n in _SIZES])
            yield [name, *rows[-1]]
        yield ["geometric mean", *map(statistics.geometric_mean, zip(*rows, strict=True))]

    report.table("exact", ["times faster than ot.emd", *(f"n = {n}" for n in _SIZES)], matrices())
    clouds = (
        [f"{n} points in {d}-D", *_cloud_row(n, d, seeds)]
        for n, d in ((_COMPARED, 2), (_COMPARED, 30), (50_000, 2))
    )
    report.table("exact_clouds", ["uniform points", "seconds", "POT, s", "times faster"], clouds)
