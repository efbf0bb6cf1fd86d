"""Unchanged POT programs, with and without ``use("auto")``."""

import time
from functools import partial

import numpy as np
import ot
from sklearn.datasets import load_digits

import pot_accel
from pot_accel import autodiff

from . import cases
from .timing import timed


def _adaptation(rng):
    X = load_digits().data
    source, target = (rng.choice(len(X), 1000, replace=False) for _ in range(2))
    shifted = np.roll(X[target], 1, axis=1) + rng.normal(size=(1000, 64))
    model = ot.da.SinkhornTransport(reg_e=5e-3, norm="max", max_iter=10**5)
    return lambda: model.fit(Xs=X[source], Xt=shifted).transform(Xs=X[source])


def _programs(rng):
    yield "domain adaptation, digits, reg 5e-3", _adaptation(rng)
    C1, C2 = (ot.dist(X) / ot.dist(X).max() for X in cases.pixels(rng, 1000))
    yield (
        "entropic Gromov-Wasserstein, colours, reg 2e-3",
        partial(
            ot.gromov.entropic_gromov_wasserstein,
            C1,
            C2,
            epsilon=2e-3,
            max_iter=10,
            numItermax=10**5,
        ),
    )
    measures, start = cases.pixels(rng, 1000), rng.random((1000, 3))
    yield "free-support barycenter, colours, reg 5e-3", partial(
        ot.bregman.free_support_sinkhorn_barycenter,
        measures, [cases.uniform(1000)] * 2, start, 5e-3, numItermax=6, numInnerItermax=10**5,
    )  # fmt: skip
    X, Y = rng.random((2, 256, 64, 2))
    M = ((X[:, :, None] - Y[:, None]) ** 2).sum(3)
    batch = partial(ot.solve_batch, M, 1e-2, max_iter=10**5)
    yield "solve_batch, 256 of 64 x 64, reg 1e-2", lambda: batch().plan
    yield "the same with POT's method='sinkhorn'", lambda: batch(method="sinkhorn").plan


def _rows(seed):
    solve, spent = autodiff.solve, []

    def watched(*args, **options):
        start = time.perf_counter()
        result = solve(*args, **options)
        spent.append(time.perf_counter() - start)
        return result

    for name, program in _programs(np.random.default_rng(seed)):
        expected, stock = timed(program)
        autodiff.solve = watched
        with pot_accel.use("auto"):
            program()
            spent.clear()
            answer, ours = timed(program)
        autodiff.solve = solve
        yield [
            name,
            stock,
            ours,
            stock / ours,
            sum(spent) / ours,
            float(abs(answer - expected).sum() / abs(expected).sum()),
        ]


def run(report, options):
    """Whole programs at n = 1000, and a batch."""
    header = [
        "program",
        "stock, s",
        "ours, s",
        "times faster",
        "share in our solver",
        "relative difference",
    ]
    report.table("programs", header, _rows(options.seed))
