"""Point clouds in hundreds of dimensions. The unit is one float32 product of all pairs by BLAS."""

import math
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import ot
from threadpoolctl import threadpool_limits

import pot_accel
from pot_accel.compiled import threads

from .timing import median_time, resident_peak, timed

_N, _RACED, _DIMENSION = 8000, 2500, 384


def synthetic(rng, n, d=_DIMENSION):
    """Two sets of unit vectors in 40 clusters, whose spectrum falls as an embedding's does."""
    spectrum, centres = np.arange(1, d + 1) ** -0.4, rng.normal(size=(40, d))
    points = (0.6 * centres[rng.integers(40, size=(2, n))] + rng.normal(size=(2, n, d))) * spectrum
    points[1] += 0.2 * spectrum * rng.normal(size=d)
    return (points / np.linalg.norm(points, axis=2, keepdims=True)).astype(np.float32)


def _units(X, Y):
    """Each row's time, over the unit or over that of ``ot.dist`` and ``solve``."""
    out = np.zeros((len(X), len(Y)), np.float32)
    unit, tight = median_time(partial(np.matmul, X, Y.T, out), 0.1), 2 * len(X) * len(Y)

    def solved(reg, memory=math.inf, **options):
        cloud = pot_accel.PointCloud(X, Y, max_memory=memory)
        result, seconds = timed(partial(pot_accel.solve, cloud, reg=reg, **options))
        assert result.converged
        return result, seconds

    yield "reg=0, no room for the matrix", solved(0, tight)[1] / unit
    yield "reg=0.005, likewise", solved(0.005, tight)[1] / unit
    yield "reg=0.2, whose kernel fits", solved(0.2)[1] / unit
    result, seconds = solved(0.2, tight, tol=1e-6)
    yield "reg=0.2, no room, tol=1e-6: each sweep", seconds / unit / result.n_sweeps
    for reg in (0, 0.005):
        matrix = timed(
            lambda reg=reg: pot_accel.solve(ot.dist(X.astype(float), Y.astype(float)), reg=reg)
        )
        yield f"reg={reg}, with room: over ot.dist and solve", solved(reg)[1] / matrix[1]


def _sources(options, n):
    """``--embeddings`` names a file of real ones, for ``numpy.load``, with 16,000 rows or more."""
    sources = {"synthetic": lambda rng: synthetic(rng, n)}
    if options.embeddings:
        real = np.load(options.embeddings)
        sources["sentence embeddings"] = lambda rng: np.split(rng.permutation(real)[: 2 * n], 2)
    return sources


def _over_matrix(n, d, reg, seed):
    X, Y = synthetic(np.random.default_rng(seed), n, d).astype(float)
    ours = median_time(lambda: pot_accel.solve(pot_accel.PointCloud(X, Y), reg=reg), 0.05)
    return ours / median_time(lambda: pot_accel.solve(ot.dist(X, Y), reg=reg), 0.05)


def run(report, options):
    sources, columns = _sources(options, _N), []
    with threadpool_limits(1), threads.limited(1):
        for make in sources.values():
            found = [dict(_units(*make(np.random.default_rng(seed)))) for seed in options.seeds]
            columns.append([np.median([own[name] for own in found]) for name in found[0]])
        report.table("clouds", ["solve", *sources], zip(found[0], *columns, strict=True))

        def worst(n, d):
            seeds = options.seeds
            return max(np.median([_over_matrix(n, d, x, s) for s in seeds]) for x in (0, 0.01, 0.2))

        dimensions = 3, 30, 384, 1024
        rows = ([n, *(worst(n, d) for d in dimensions)] for n in (10, 100, 400, 1500))
        report.table("clouds_small", ["points a side", *(f"{d}-D" for d in dimensions)], rows)


def _ours(X, Y, reg):
    cloud = pot_accel.PointCloud(X, Y)
    for tol in 1e-3, 1e-4, 1e-5, 1e-6:
        yield lambda tol=tol: pot_accel.solve(cloud, reg=reg, tol=tol).value


def _pot(X, Y, reg):
    if not reg:
        yield lambda: ot.emd2([], [], ot.dist(X, Y), numItermax=10**9)


def _ott(X, Y, reg):
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    def value(X, Y, threshold, lse_mode):
        geometry = PointCloud(X, Y, epsilon=reg)
        return linear.solve(geometry, threshold=threshold, lse_mode=lse_mode).reg_ot_cost

    for lse_mode, threshold in product((False, True), (1e-1, 1e-2, 1e-3)) if reg else ():
        solve = jax.jit(partial(value, threshold=threshold, lse_mode=lse_mode))
        yield partial(solve.lower(X, Y).compile(), X, Y)


def _geomloss(X, Y, reg):
    import torch
    from geomloss import SamplesLoss

    points, blur = [torch.from_numpy(Z) for Z in (X, Y)], math.sqrt(reg / 2)  # It halves the cost.
    for scaling in (0.5, 0.8, 0.9, 0.97) if reg else ():
        loss = SamplesLoss(blur=blur, scaling=scaling, debias=False, backend="tensorized")
        yield lambda loss=loss: 2 * loss(*points)


def _first_right(calls, truth):
    """The seconds of the first whose value is within 1e-4; NaN if there are no calls."""
    seconds = math.nan
    for call in calls:
        value, seconds = timed(lambda call=call: float(call()))
        if abs(value - truth) <= 1e-4 * truth:
            return seconds
        seconds = math.inf
    return seconds


def run_race(report, options):
    """From the raw points to the value, each at the loosest of its settings that is right."""
    sides = {"ours": _ours, "ot.dist, ot.emd2": _pot, "OTT-JAX": _ott, "GeomLoss": _geomloss}

    def seconds(make, reg, seed):
        X, Y = make(np.random.default_rng(seed))
        truth = pot_accel.solve(ot.dist(X.astype(float), Y.astype(float)), reg=reg).value
        return [_first_right(calls(X, Y, reg), truth) for calls in sides.values()]

    def rows():
        for (name, make), reg in product(_sources(options, _RACED).items(), (0, 0.02, 0.2)):
            found = np.median([seconds(make, reg, seed) for seed in options.seeds], axis=0)
            cells = ("" if x != x else "never right" if x == math.inf else x for x in found)
            yield [name, f"{reg:g}", *cells]

    report.table("clouds_race", ["points", "reg", *sides], rows())


def run_largest(report, options):
    X, Y = synthetic(np.random.default_rng(options.seed), 50_000)
    Path("/proc/self/clear_refs").write_text("5")
    cloud = pot_accel.PointCloud(X, Y, max_memory=3e8)
    result, seconds = timed(partial(pot_accel.solve, cloud, progress=True))
    row = [len(X), result.converged, seconds, resident_peak() / 1e9]
    report.table(
        "clouds_largest", ["points a side", "proved optimal", "seconds", "GB, whole process"], [row]
    )
