"""Sliced and one-dimensional distances, against stock POT, on one thread."""

from functools import partial
from pathlib import Path

import numpy as np
import ot
from threadpoolctl import threadpool_limits

import pot_accel
from pot_accel.compiled import threads

from .small import compare
from .timing import resident_peak, timed


def _sliced(n, share, is_weighted, rng):
    X, Y = rng.normal(size=(n, 10)), rng.normal(size=(int(share * n), 10)) + 0.3
    a, b = (rng.dirichlet(np.ones(len(x))) if is_weighted else None for x in (X, Y))
    return partial(ot.sliced_wasserstein_distance, X, Y, a, b, seed=0)


def _trained(n, rng):
    import torch

    X, Y = (torch.tensor(x, dtype=torch.float32) for x in rng.normal(size=(2, n, 10)))
    X.requires_grad_()
    return lambda: ot.sliced_wasserstein_distance(X, Y).backward()


def _on_a_line(name, n, rng):
    return partial(getattr(ot, name), *rng.normal(size=(2, n)))


_SIZES = 1000, 10_000
ROWS = {
    "sliced, equal sizes": [partial(_sliced, n, 1, False) for n in _SIZES],
    "sliced, unequal sizes": [partial(_sliced, n, 1.37, False) for n in _SIZES],
    "sliced, with weights": [partial(_sliced, n, 1.37, True) for n in _SIZES],
    "torch float32, forward and backward": [partial(_trained, n) for n in _SIZES],
    "the same at n = 128": [partial(_trained, 128)],
    "wasserstein_1d": [partial(_on_a_line, "wasserstein_1d", n) for n in _SIZES],
    "emd2_1d": [partial(_on_a_line, "emd2_1d", n) for n in _SIZES],
    "wasserstein_1d at n = 5": [partial(_on_a_line, "wasserstein_1d", 5)],
}


def run(report, options):
    import torch

    torch.set_num_threads(1)
    with threadpool_limits(1), threads.limited(1):
        ratios = {
            name: [compare(make, options.seeds)[2] for make in cases]
            for name, cases in ROWS.items()
        }
    rows = ([name, min(found), max(found)] for name, found in ratios.items())
    report.table("sliced", ["call", "times faster at worst", "at best"], rows)

    X, Y = np.random.default_rng(options.seed).normal(size=(2, 10**6, 3))
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_peak()
    with pot_accel.use():
        seconds = timed(partial(ot.sliced_wasserstein_distance, X, Y, n_projections=1000))[1]
    row = [len(X), 1000, seconds, (resident_peak() - before) / 1e6]
    report.table(
        "sliced_large", ["points", "projections", "seconds", "MB beyond the points"], [row]
    )
