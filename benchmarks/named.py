"""The five methods by name on tiny problems, against POT's default."""

import contextlib
import itertools
from functools import partial

import numpy as np
import ot

import pot_accel

from .small import compare, cost_of_points


def _call(name, n, reg, rng):
    call = partial(ot.sinkhorn, ot.unif(n), ot.unif(n), cost_of_points(rng, n), reg)
    return lambda: call(name if hasattr(ot.sinkhorn, "__wrapped__") else "sinkhorn")


def run(report, options):
    def rows():
        for name in pot_accel.methods():
            ratios = [
                compare(partial(_call, name, *case), options.seeds, contextlib.nullcontext)[2]
                for case in itertools.product((8, 32), (1.0, 0.1, 0.03))
            ]
            yield name, min(ratios), np.median(ratios), max(ratios)

    report.table("named", ["method", "speed-up at worst", "median", "at best"], rows())
