"""What else matters for a cost matrix: tiny reg, warm starts, memory, growth, start-up."""

from functools import partial

import numpy as np
import ot

import pot_accel
from pot_accel.costs.matrix import MatrixCost
from pot_accel.kernels.dense import DenseStorage
from pot_accel.kernels.storage import Anchor

from . import cases
from .timing import clock, median_time, peak_bytes, timed


def seconds(*args, **options):
    """The time of a solve, which must converge."""
    result, time = clock(partial(pot_accel.solve, *args, **options))
    return time if result.converged else float("nan")


def _coldest(seed):
    for case in cases.LARGE:
        a, b, M, _ = cases.build(case, seed)
        result, time = timed(partial(pot_accel.solve, M, a, b, 2.0**-19))
        yield [case, time if result.converged else "failed"]


def _choice(seeds):
    """The time of `auto` over that of the fastest named method, on each seed."""
    for case in cases.CASES:
        ratios = []
        for k in seeds:
            a, b, M, reg = cases.build(case, k)
            ours, *named = (seconds(M, a, b, reg, name) for name in ("auto", "rna", "newton"))
            ratios.append(ours / min(named))
        yield [case, float(np.median(ratios)), max(ratios)]


def _greedy(seed):
    for case in ("minibatch-128", "blobs-400", "mnist-784", "colours-1000"):
        a, b, M, reg = cases.build(case, seed)
        (_, log), pot = timed(
            partial(ot.bregman.greenkhorn, a, b, M, reg, 300_000, 1e-6, log=True, warn=False)
        )
        ours = seconds(M, a, b, reg, "greedy_stochastic", tol=1e-6)
        bound = ">" if log["n_iter"] == 300_000 - 1 else ""
        yield [
            case,
            ours,
            f"{bound}{pot:.3g}",
            f"{bound}{pot / ours:.0f}",
            seconds(M, a, b, reg, "greedy_stochastic"),
        ]


def _warm_and_memory(seed):
    rng = np.random.default_rng(seed)
    for case in cases.CASES:
        a, b, M, reg = cases.build(case, seed)
        # Every cost moves by up to a tenth of reg, and every weight by up to a thousandth.
        moved = (
            M + 0.1 * reg * rng.random(M.shape),
            *(cases.unit(w * (1 + 1e-3 * rng.random(len(w)))) for w in (a, b)),
        )
        init = pot_accel.solve(M, a, b, reg).potentials
        warm = seconds(*moved, reg, init=init) / seconds(*moved, reg)
        yield [case, warm, peak_bytes(partial(pot_accel.solve, M, a, b, reg)) / M.nbytes]


def _growth(seed):
    for n in (1000, 3000, 10_000):
        a, b, M = cases.colours(np.random.default_rng(seed), n)
        time, peak = seconds(M, a, b, 1e-3), peak_bytes(partial(pot_accel.solve, M, a, b, 1e-3))
        yield [n, time, 1e9 * time / n**2, peak / n**2]


def _one_sweep(seed):
    a, b, M = cases.random_cost(np.random.default_rng(seed), 4096)
    storage = DenseStorage.build(MatrixCost(M, None), Anchor(1.0, b, a, b, 1e-9), np.float64)
    _, sweep = clock(partial(storage.product, b, a, -1))
    yield [
        "one float64 sweep at n = 4096, over one BLAS K @ v",
        sweep / median_time(lambda: storage.matrix @ b),
    ]


def run(report, options):
    """Tiny reg, Greenkhorn, warm starts, memory, growth, and one sweep."""
    seed = options.seed
    report.table("coldest", ["case", "auto at reg 2^-19, s"], _coldest(seed))
    report.table(
        "greedy",
        ["case", "ours to 1e-6, s", "greenkhorn, s", "times faster", "ours to 1e-9, s"],
        _greedy(seed),
    )
    report.table(
        "warm", ["case", "warm time / cold time", "peak memory / plan"], _warm_and_memory(seed)
    )
    report.table(
        "choice",
        ["case", "auto / the faster of rna and newton, median", "at worst"],
        _choice(options.seeds),
    )
    report.table("growth", ["n", "seconds", "ns per entry", "bytes per entry"], _growth(seed))
    report.table("misc", ["what", "figure"], _one_sweep(seed))
