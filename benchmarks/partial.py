"""Partial transport against POT's two methods, and against our own balanced solve."""

import math
import statistics
from functools import partial

import numpy as np
import ot

import pot_accel

from . import cases
from .timing import clock, forked

_SAME = 1e-6  # the l1 distance from the optimum, over its mass, within which a plan is right
_LIMIT = 4  # seconds for a method of POT to find the count of iterations at which it is right
_MASSES = (0.5, 0.9)
_SIZES_AND_REGS = ((10, 0.1), (100, 0.1), (100, 1e-2), (500, 0.1), (500, 1e-2), (2000, 1e-3))


def _pot(name, problem, optimum):
    """The seconds of the fewest iterations, in powers of two, that give the optimum."""
    solve = partial(getattr(ot.partial, name), *problem)
    yield "ready"
    for count in 2 ** np.arange(20):
        plan = solve(numItermax=count)
        if not abs(plan - optimum).sum() > _SAME * optimum.sum():
            yield "found"
            yield clock(partial(solve, numItermax=count))[1] if np.isfinite(plan).all() else "wrong"
            return


def _ratios(n, reg, mass, seed):
    """Our milliseconds, our lead over POT, and our time over that of a balanced solve."""
    a, b, M = cases.colours(np.random.default_rng(seed), n)
    result, ours = clock(partial(pot_accel.solve, M, a, b, reg, partial=mass))
    balanced = clock(partial(pot_accel.solve, M, a, b, reg))[1]
    assert result.converged
    times = [
        forked(_pot, name, (a, b, M, reg, mass), result.plan, limits=(None, _LIMIT, None))
        for name in ("entropic_partial_wasserstein", "entropic_partial_wasserstein_logscale")
    ]
    pots = min((x for x in times if isinstance(x, float)), default=math.inf)
    return 1e3 * ours, pots / ours, ours / balanced


def run(report, options):
    """Medians over seeds."""

    def rows():
        for n, reg in _SIZES_AND_REGS:
            for mass in _MASSES:
                runs = [_ratios(n, reg, mass, seed) for seed in options.seeds]
                ours, lead, cost = map(statistics.median, zip(*runs, strict=True))
                yield [
                    n,
                    reg,
                    mass,
                    ours,
                    lead if lead < math.inf else f"none right in {_LIMIT} s",
                    cost,
                ]

    header = ["n", "reg", "mass", "ms", "times faster than POT", "over our balanced solve"]
    report.table("partial", header, rows())
