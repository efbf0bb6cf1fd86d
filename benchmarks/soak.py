"""Random problems of every family: how many end right, how many warned, and how many wrong."""

from collections import Counter

import numpy as np
import ot

import pot_accel

from . import cases
from .referee import certify

VERDICTS = ("right", "warned", "wrong")
# Problems of each family. The last two methods can take many seconds to give up on one.
_COUNTS = {"auto": 300, "newton": 100, "rna": 30, "sor": 4, "mdot_pncg": 4}


def entropic(family, seed, method, largest=300):
    a, b, M, reg = cases.random_problem(family, seed, largest)
    result = pot_accel.solve(M, a, b, reg, method, warn=False)
    if not result.converged:
        return "warned"
    return "right" if certify(result.plan, a, b, M, reg, 1.001e-9) else "wrong"


def exact(family, seed, method, largest=100):
    """The bound must be one in any case. Odd seeds are in float32, half of them as on a device."""
    a, b, M, _ = cases.random_problem(family, seed, largest)
    dtype = np.float32 if seed % 2 else np.float64
    a, b, M = (x.astype(dtype) for x in (a, b, M))
    result = pot_accel.solve(M, a, b, 0, method, warn=False, compiled=seed % 4 != 3)
    a, b, M, P, f, g = (np.asarray(x, float) for x in (a, b, M, result.plan, *result.potentials))
    b *= a.sum() / b.sum()
    # Any feasible plan costs at least the bound. That of ot.emd is feasible to its own rounding.
    best = ot.emd(a, b, M, numItermax=10**7)
    slack = M.max() * (abs(best.sum(1) - a).sum() + abs(best.sum(0) - b).sum())
    if result.lower_bound > (best * M).sum() * (1 + 1e-14) + slack or (f[:, None] + g > M).any():
        return "wrong"
    if not result.converged:
        return "warned"
    eps = np.finfo(dtype).eps
    feasible = P.min() >= 0 and abs(P.sum(1) - a).max() + abs(P.sum(0) - b).max() < 200 * eps
    return (
        "right"
        if feasible and (P * M).sum() <= result.lower_bound * (1 + 1e-6 + 8 * eps)
        else "wrong"
    )


def run(report, options):
    """A table of verdicts for each method, with reg and without."""

    def rows():
        runs = [(entropic, *pair) for pair in _COUNTS.items()]
        for judge, method, count in [*runs, (exact, "auto", 100), (exact, "newton", 30)]:
            seeds = range(options.seed, options.seed + count)
            found = Counter(judge(family, k, method) for family in cases.FAMILIES for k in seeds)
            yield [f"{method}, {judge.__name__}", *(found[verdict] for verdict in VERDICTS)]

    report.table("soak", ["method, problem", *VERDICTS], rows())
