"""Barycenters, against the fastest of POT's methods that reaches the same one."""

import statistics
import warnings
from functools import partial

import numpy as np
import ot

import pot_accel

from . import cases
from .timing import clock, isolated, timed

_SAME = 1e-4  # the l1 distance from the true barycenter within which an answer is the same
_THRESHOLDS = (1e-4, 1e-5, 1e-6, 1e-7)  # each contestant gets the loosest that gives that answer
_PEER_LIMIT = 25  # times our own time, after which POT is stopped


def _digits(rng, count=10):
    threes = cases.digits()[1500:2000]
    A, M = rng.choice(threes, count, replace=False).reshape(count, -1).T, ot.dist(cases.square(28))
    return A / A.sum(0), M / M.max()


def _shapes(rng, side=128):
    y, x = np.indices((side, side))[:, None] / (side - 1) - rng.uniform(0.4, 0.6, (2, 4, 1, 1))
    r, cross = np.hypot(x, y), np.minimum(abs(x), abs(y)) < 0.06
    box = (abs(x) < 0.15) & (abs(y) < 0.3)
    A = np.array([r[0] < 0.25, abs(r[1] - 0.3) < 0.05, box[2], cross[3] & (r[3] < 0.35)], float)
    return (A / A.sum((1, 2), keepdims=True),)


def _bumps(rng, n=100):
    x = np.linspace(0, 1, n)[:, None]
    A = np.exp(-(((x - rng.uniform(0.2, 0.8, 2)) / rng.uniform(0.05, 0.1, 2)) ** 2) / 2)
    return A / A.sum(0), ot.dist(x)


_FAMILIES = {
    "two bumps, n = 100": _bumps,
    "ten digits": _digits,
    "four shapes, 32 x 32": partial(_shapes, side=32),
    "four shapes, 128 x 128": _shapes,
}


def _program(arrays, reg, debiased=False):
    name = "barycenter" if len(arrays) == 2 else "convolutional_barycenter2d"
    return partial(getattr(ot.bregman, name + "_debiased" * debiased), *arrays, reg)


def _contestant(arrays, reg, method, truth):
    """Yields "ready", then "wrong" for each threshold until one gives its seconds."""
    solve = partial(_program(arrays, reg), method=method, numItermax=10**6)
    yield "ready"
    for threshold in _THRESHOLDS:
        p, seconds = timed(partial(solve, stopThr=threshold))
        is_same = abs(p - truth).sum() <= _SAME
        yield seconds if is_same else "wrong"
        if is_same or not np.isfinite(p).all():
            return


def _to_the_same_answer(seeds):
    for name, reg in (("ten digits", 1e-3), ("four shapes, 128 x 128", 1e-3), ("ten digits", 1e-4)):
        found = []
        for seed in seeds:
            arrays = _FAMILIES[name](np.random.default_rng(seed))
            truth = _program(arrays, reg)(method="auto")
            *_, ours = _contestant(arrays, reg, "auto", truth)
            limit = _PEER_LIMIT * ours
            limits = (60, *[limit] * len(_THRESHOLDS))
            for method in ("sinkhorn", "sinkhorn_log"):  # The second is far slower, but stable.
                pots = isolated(_contestant, arrays, reg, method, truth, limits=limits)
                if pots != "wrong":
                    break
            stopped = not isinstance(pots, float)
            pots = limit if stopped else pots
            found.append((pots / ours, ours, pots, stopped, method))
        speed, ours, pots, stopped, method = sorted(found)[len(found) // 2]
        yield name, reg, ours, method, *(f"{'over ' * stopped}{x:.3g}" for x in (pots, speed))


def _at_pots_defaults(seeds):
    for name, reg, debiased in (
        *(("two bumps, n = 100", reg, False) for reg in (1e-2, 1e-3)),
        *(("ten digits", reg, False) for reg in (0.1, 1e-2, 1e-3)),
        *(("four shapes, 32 x 32", reg, False) for reg in (0.1, 4e-3)),
        ("four shapes, 128 x 128", 0.02, False),
        ("ten digits", 4e-3, True),
        ("four shapes, 32 x 32", 4e-3, True),
    ):
        found = []
        for seed in seeds:
            program = _program(_FAMILIES[name](np.random.default_rng(seed)), reg, debiased)
            pots = clock(program)[1]
            with pot_accel.use("auto"):
                ours = clock(program)[1]
            found.append((1e3 * pots, 1e3 * ours, pots / ours))
        yield name + ", debiased" * debiased, reg, *map(statistics.median, zip(*found, strict=True))


def run(report, options):
    seeds = options.seeds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = "inputs", "reg", "POT, ms", "within use, ms", "speed"
        report.table("barycenters_default", header, _at_pots_defaults(seeds))
        header = "inputs", "reg", "auto, s", "POT's method", "POT, s", "speed"
        report.table("barycenters", header, _to_the_same_answer(seeds))
