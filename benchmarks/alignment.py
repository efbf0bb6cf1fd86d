"""Exact unbalanced transport and the further forms of Gromov-Wasserstein, at POT's defaults."""

import warnings
from functools import partial

import numpy as np
import ot

import pot_accel

from .timing import timed


def spaces(rng, n, m=None):
    """Two samples of six clusters in space: the distances within each, and squared ones between."""
    centres = rng.normal(size=(6, 3))
    X, Y = (centres[rng.integers(6, size=k)] + 0.4 * rng.normal(size=(k, 3)) for k in (n, m or n))
    costs = ot.dist(X, metric="euclidean"), ot.dist(Y, metric="euclidean"), ot.dist(X, Y)
    return [C / C.max() for C in costs]


def _mm(n, rng):
    return partial(ot.unbalanced.mm_unbalanced, ot.unif(n), ot.unif(n), spaces(rng, n)[2], 1.0)


def _fused(epsilon, n, rng):
    Ca, Cb, M = spaces(rng, n)
    return partial(
        ot.gromov.fused_unbalanced_gromov_wasserstein2, Ca, Cb, epsilon=epsilon, alpha=1, M=M
    )


def _partial(n, rng):
    return partial(
        ot.gromov.partial_gromov_wasserstein, *spaces(rng, n)[:2], m=0.7, numItermax=10**7
    )


def _kl(n, rng):
    return partial(ot.gromov.gromov_wasserstein, *spaces(rng, n)[:2], loss_fun="kl_loss")


CALLS = {
    "mm_unbalanced, n = 100": partial(_mm, 100),
    "mm_unbalanced, n = 500": partial(_mm, 500),
    "fused unbalanced, epsilon=0, n = 100": partial(_fused, 0, 100),
    "fused unbalanced, epsilon=0.01, n = 100": partial(_fused, 0.01, 100),
    "fused unbalanced, epsilon=0.01, n = 400": partial(_fused, 0.01, 400),
    "fused unbalanced, epsilon=0.01, n = 1000": partial(_fused, 0.01, 1000),
    "partial, n = 500": partial(_partial, 500),
    "KL loss, n = 500": partial(_kl, 500),
}


def _both(call):
    """POT's answer and seconds, and ours."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        pots = timed(call)
        with pot_accel.use(exact=True):
            return pots, timed(call)


def run(report, options):
    def rows():
        _both(_mm(160, np.random.default_rng(0)))  # It warms up.
        for name, make in CALLS.items():
            found = [_both(make(np.random.default_rng(seed))) for seed in options.seeds]
            yield (
                name,
                *np.median([(pots[1], ours[1], pots[1] / ours[1]) for pots, ours in found], 0),
            )

    report.table("alignment", ["call", "POT, seconds", "ours", "times faster"], rows())


def run_losses(report, options):
    """With ``epsilon=0``, where we may end at another stationary point than POT."""
    ratios = []
    for seed in range(options.seed, options.seed + 200):
        rng = np.random.default_rng(seed)
        Ca, Cb, M = spaces(rng, *rng.integers(10, 25, 2))
        problem = {"reg_marginals": rng.choice([0.1, 1, 10]), "alpha": rng.choice([0.1, 1]), "M": M}
        pots, ours = _both(
            partial(ot.gromov.fused_unbalanced_gromov_wasserstein2, Ca, Cb, **problem)
        )
        ratios.append(float(ours[0] / pots[0]))
    row = [
        len(ratios),
        *(f"{x:.3f}" for x in (np.mean(ratios), *np.percentile(ratios, [50, 0, 100]))),
    ]
    report.table(
        "alignment_losses",
        ["problems", "our loss over POT's: mean", "median", "least", "most"],
        [row],
    )


def run_fugw(report, options):
    """The ``fugw`` package gets the fastest of its solvers and tolerances whose plan is ours."""
    import torch
    from fugw.solvers import FUGWSolver

    def seconds(n, seed):
        Ca, Cb, M = spaces(np.random.default_rng(seed), n)
        ours, own = timed(partial(pot_accel.gromov, Ca, Cb, M, unbalanced=2, reg=0.02, tol=1e-6))
        Ds, Dt, F, w = map(torch.tensor, (Ca, Cb, M, ot.unif(n)))
        problem = {"alpha": 0.5, "eps": 0.01, "F": F, "Ds": Ds, "Dt": Dt, "ws": w, "wt": w}
        times = []
        for name in ("sinkhorn", "mm"):
            for tol in (1e-4, 1e-6, 1e-8, 1e-10):
                solver = FUGWSolver(nits_bcd=100, tol_bcd=1e-4, tol_uot=tol)
                found, theirs = timed(partial(solver.solve, solver=name, **problem))
                if abs(found["pi"].numpy() - ours.plan).sum() < 1e-3:
                    times.append(theirs)
                    break
        return (theirs := min(times, default=np.nan)), own, theirs / own

    rows = ([n, *np.median([seconds(n, seed) for seed in options.seeds], 0)] for n in (100, 300))
    report.table("alignment_fugw", ["n", "fugw, seconds", "ours", "times faster"], rows)
