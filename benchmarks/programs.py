"""Whole POT programs, with and without ``use("auto")``."""

import warnings
from functools import partial

import numpy as np
import ot
from sklearn.datasets import load_digits

import pot_accel

from . import cases
from .timing import timed

_RAISED = 10**5  # a limit on the iterations at which POT converges


def _adaptation(rng):
    X = load_digits().data
    source, target = (rng.choice(len(X), 1000, replace=False) for _ in range(2))
    shifted = np.roll(X[target], 1, axis=1) + rng.normal(size=(1000, 64))

    def program(**limit):
        model = ot.da.SinkhornTransport(reg_e=5e-3, norm="max", **limit)
        return model.fit(Xs=X[source], Xt=shifted).transform(Xs=X[source])

    return program, "max_iter"


def _gromov(rng):
    C1, C2 = (ot.dist(X) / ot.dist(X).max() for X in cases.pixels(rng, 500))
    program = partial(ot.gromov.entropic_gromov_wasserstein, C1, C2, epsilon=2e-3, max_iter=10)
    return program, "numItermax"


def _free_support(rng):
    arguments = cases.pixels(rng, 500), [cases.uniform(500)] * 2, rng.random((500, 3)), 5e-3
    program = partial(ot.bregman.free_support_sinkhorn_barycenter, *arguments, numItermax=6)
    return program, "numInnerItermax"


def _batch(rng):
    X, Y = rng.random((2, 256, 64, 2))
    M = ((X[:, :, None] - Y[:, None]) ** 2).sum(3)
    # POT's default method for a batch is far slower than this one.
    return lambda **limit: ot.solve_batch(M, 1e-2, method="sinkhorn", **limit).plan, "max_iter"


_PROGRAMS = {
    "domain adaptation, 1000 digits, reg 5e-3": _adaptation,
    "entropic Gromov-Wasserstein, 500 colours, reg 2e-3": _gromov,
    "free-support barycenter, 500 colours, reg 5e-3": _free_support,
    "solve_batch, 256 of 64 x 64, reg 1e-2": _batch,
}


def _compare(program):
    """Both times, their ratio, and the relative difference of the answers."""
    expected, stock = timed(program)
    with pot_accel.use("auto"):
        program()
        answer, ours = timed(program)
    return stock, ours, stock / ours, abs(answer - expected).sum() / abs(expected).sum()


def _rows(seeds):
    for name, make in _PROGRAMS.items():
        programs = [make(np.random.default_rng(seed)) for seed in seeds]
        for label in ("POT's", "raised"):
            found = [
                _compare(partial(program, **({limit: _RAISED} if label == "raised" else {})))
                for program, limit in programs
            ]
            yield [name, label, *np.median(found, axis=0)]


def run(report, options):
    """Each program with POT's own limit on the iterations, and with one that lets it converge."""
    header = ["program", "limit", "POT, s", "within use, s", "times faster", "relative difference"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report.table("programs", header, _rows(options.seeds))
