"""All pairs and loops of tiny calls, against stock POT's loop on one thread."""

import itertools
from functools import partial

import numpy as np
import ot
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

import pot_accel
from pot_accel.compiled import threads

from . import texts
from .small import compare
from .timing import median_time, peak_bytes


def point_sets(rng, count, least, most, d):
    return [rng.random((n, d)) for n in rng.integers(least, most + 1, count)]


def _is_stock():
    return not hasattr(ot.emd2, "__wrapped__")


def _loop(count, least, most, d, rng):
    sets = [(X, ot.unif(len(X))) for X in point_sets(rng, count, least, most, d)]
    return lambda: [
        ot.emd2(a, b, ot.dist(X, Y)) for (X, a), (Y, b) in itertools.combinations(sets, 2)
    ]


def _all_pairs(count, least, most, d, rng):
    A, B = ([(X, ot.unif(len(X))) for X in point_sets(rng, count, least, most, d)] for _ in "AB")

    def program():
        if _is_stock():
            return [ot.emd2(a, b, ot.dist(X, Y)) for X, a in A for Y, b in B]
        return pot_accel.pairwise(A, B)

    return program


def _alignments(count, n, rng):
    A, B = ([ot.dist(X, metric="euclidean") for X in point_sets(rng, count, n, n, 3)] for _ in "AB")

    def program():
        if _is_stock():
            return [ot.gromov.gromov_wasserstein2(Ca, Cb) for Ca in A for Cb in B]
        return pot_accel.pairwise(A, B, "gromov")

    return program


def _dist(n, d, metric, rng):
    return partial(ot.dist, *rng.random((2, n, d)), metric=metric)


AGAINST_POT = {
    "pairwise, 5 to 15 points in 3-D": partial(_all_pairs, 25, 5, 15, 3),
    "pairwise, 20 to 60 points in 2-D": partial(_all_pairs, 10, 20, 60, 2),
    "pairwise, 20 to 60 points in 300-D": partial(_all_pairs, 10, 20, 60, 300),
    "pairwise, 80 to 160 points in 3-D": partial(_all_pairs, 5, 80, 160, 3),
    "pairwise by Gromov-Wasserstein, n = 20": partial(_alignments, 6, 20),
    "pairwise by Gromov-Wasserstein, n = 100": partial(_alignments, 2, 100),
    "unedited emd2 on dist, 5 to 15 points": partial(_loop, 20, 5, 15, 3),
    "dist, cityblock, n = 300 in 64-D": partial(_dist, 300, 64, "cityblock"),
    "dist, squared, n = 1000 in 3-D": partial(_dist, 1000, 3, "sqeuclidean"),
}


def _against_ourselves(seed):
    """Pairs of calls, of which the second should be the quicker."""
    rng = np.random.default_rng(seed)
    call = partial(pot_accel.pairwise, point_sets(rng, 60, 20, 60, 2))
    yield "two threads over one", partial(call, n_threads=1), partial(call, n_threads=2)
    images = load_digits().data
    images = rng.permutation(images / images.sum(1, keepdims=True))
    documents, words = texts.documents(rng, 510)
    for name, rows, cost in (
        ("documents", documents, pot_accel.PointCloud(words, words, "euclidean")),
        ("digits", images, pot_accel.Grid((8, 8))),
    ):
        call = partial(pot_accel.pairwise, rows[:10], rows[10:510], cost, n_threads=1)
        yield f"nearest=5 of 500 {name}, over all pairs", call, partial(call, nearest=5)


def run(report, options):
    with threadpool_limits(1), threads.limited(1):
        rows = [[name, compare(make, options.seeds)[2]] for name, make in AGAINST_POT.items()]
    ratios = {}
    for seed in options.seeds:
        for name, slow, quick in _against_ourselves(seed):
            ratios.setdefault(name, []).append(median_time(slow, 0) / median_time(quick, 0))
    rows += [[name, np.median(found)] for name, found in ratios.items()]
    report.table("pairs", ["work", "times faster"], rows)

    def beyond_the_result(count):
        sets = point_sets(np.random.default_rng(0), count, 2, 4, 2)
        return count, (peak_bytes(partial(pot_accel.pairwise, sets)) - 8 * count**2) / 1e6

    report.table(
        "pairs_memory", ["sets", "MB beyond the result"], map(beyond_the_result, (300, 3000))
    )
