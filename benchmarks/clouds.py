"""Point clouds in hundreds of dimensions. The unit is one float32 product of all pairs by BLAS."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import ot

import pot_accel

from .timing import median_time, resident_peak, timed

_N, _DIMENSION = 8000, 384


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


def run(report, options):
    """``--embeddings`` names a file of real ones, for ``numpy.load``, with 16,000 rows or more."""
    sources = {"synthetic": lambda rng: synthetic(rng, _N)}
    if options.embeddings:
        real = np.load(options.embeddings)
        sources["sentence embeddings"] = lambda rng: np.split(rng.permutation(real)[: 2 * _N], 2)
    columns = []
    for make in sources.values():
        found = [dict(_units(*make(np.random.default_rng(seed)))) for seed in options.seeds]
        columns.append([np.median([own[name] for own in found]) for name in found[0]])
    report.table("clouds", ["solve", *sources], zip(found[0], *columns, strict=True))


def run_largest(report, options):
    X, Y = synthetic(np.random.default_rng(options.seed), 50_000)
    Path("/proc/self/clear_refs").write_text("5")
    cloud = pot_accel.PointCloud(X, Y, max_memory=3e8)
    result, seconds = timed(partial(pot_accel.solve, cloud, progress=True))
    row = [len(X), result.converged, seconds, resident_peak() / 1e9]
    report.table(
        "clouds_largest", ["points a side", "proved optimal", "seconds", "GB, whole process"], [row]
    )
