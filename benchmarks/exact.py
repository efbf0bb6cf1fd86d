"""Exact transport against POT's network simplex, run to the end."""

import statistics
from functools import partial

import numpy as np
import ot

import pot_accel

from . import cases
from .timing import isolated, median_time, resident_peak, timed

_SEEDS = 3
_NO_LIMIT = 10**12
_FAMILIES = {
    "embeddings": cases.embeddings,
    "colours": cases.colours,
    "random costs": cases.random_cost,
    "sphere": cases.sphere,
    "MNIST": lambda rng, n: cases.mnist(rng, round(n**0.5)),
}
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


def _cloud(n, dimension, seed, peer):
    X, Y = np.random.default_rng(seed).random((2, n, dimension))
    pot_accel.solve(pot_accel.PointCloud(X[:5000], Y[:5000]), reg=0)
    result, ours = timed(partial(pot_accel.solve, pot_accel.PointCloud(X, Y), reg=0))
    row = [ours if result.converged else "failed", resident_peak() / 1e6]
    if peer:
        lazy = partial(ot.lp.emd2_lazy, X, Y, ot.unif(n), ot.unif(n), numItermax=_NO_LIMIT)
        (value, _), pots = timed(lazy)
        row += [pots, pots / ours if result.value <= value * (1 + 1e-10) else "wrong"]
    yield row if peer else [*row, "not run", ""]


def run(report, options):
    """Matrices, as medians over seeds; and point clouds."""
    seeds = range(options.seed, options.seed + _SEEDS)

    def matrices():
        rows = []
        for name, builder in _FAMILIES.items():
            rows.append([np.median([_speedup(builder, n, k) for k in seeds]) for n in _SIZES])
            yield [name, *rows[-1]]
        yield ["geometric mean", *map(statistics.geometric_mean, zip(*rows, strict=True))]

    report.table("exact", ["times faster than ot.emd", *(f"n = {n}" for n in _SIZES)], matrices())
    clouds = (
        [f"{n} points in {d}-D", *isolated(_cloud, n, d, options.seed, n == 10_000)]
        for n, d in ((10_000, 2), (10_000, 30), (50_000, 2))
    )
    header = ["uniform points", "seconds", "process peak, MB", "emd2_lazy, s", "times faster"]
    report.table("exact_clouds", header, clouds)
