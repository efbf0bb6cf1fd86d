"""Small calls, batches and loops: stock POT's time over ours within ``use("auto")``."""

import contextlib
import itertools
import statistics
import time
import warnings
from functools import partial

import numpy as np
import ot

import pot_accel

from . import cases

_ROUNDS, _ROUND_SECONDS = 3, 0.02


def _seconds(program):
    program()
    times = []
    while sum(times) < _ROUND_SECONDS:
        start = time.perf_counter()
        program()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


@contextlib.contextmanager
def _stock():
    pot_accel.uninstall()
    try:
        yield
    finally:
        pot_accel.install()


def _within_use():
    return pot_accel.use("auto", exact=True)


def compare(make, seeds, ours=_within_use):
    """The median over seeds of POT's seconds, ours, and their ratio. The two take turns."""
    rows = []
    for k in seeds:
        program, times = make(np.random.default_rng(k)), []
        for _ in range(_ROUNDS):
            with _stock():
                pots = _seconds(program)
            with ours():
                times.append((pots, _seconds(program)))
        pots, own = np.median(times, axis=0)
        rows.append((pots, own, pots / own))
    return np.median(rows, axis=0)


def cost_of_points(rng, *shape):
    X, Y = rng.random((2, *shape, 2))
    M = ((X[..., None, :] - Y[..., None, :, :]) ** 2).sum(-1)
    return M / M.max((-2, -1), keepdims=True)


def _plain(n, reg, rng):
    return partial(ot.sinkhorn, ot.unif(n), ot.unif(n), cost_of_points(rng, n), reg)


def _training(n, reg, rng):
    import torch

    w, M = torch.full((n,), 1 / n), torch.tensor(cost_of_points(rng, n), dtype=torch.float32)
    # POT cannot reach its default tolerance in float32, and would make all 1000 iterations.
    return lambda: ot.sinkhorn2(w, w, M.detach().requires_grad_(), reg, stopThr=1e-6).backward()


def _batch(count, n, reg, max_iter, grad, rng):
    import torch

    M = torch.tensor(cost_of_points(rng, count, n), dtype=torch.float32)
    solve = partial(ot.solve_batch, reg=reg, max_iter=max_iter, grad=grad)
    return lambda: solve(M.detach().requires_grad_()).value.sum().backward()


def _columns(count, n, reg, rng):
    M = ot.dist(cases.square(round(n**0.5)))
    return partial(
        ot.sinkhorn, rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(n), count).T, M / M.max(), reg
    )


def _graphs(n, rng):
    """The inner solves of ten steps of entropic FGW, without the outer loop's own work."""
    C1, C2 = (np.triu(rng.random((n, n)) < 0.2, 1) * 1.0 for _ in range(2))
    C1, C2, M, w = C1 + C1.T, C2 + C2.T, cost_of_points(rng, n), ot.unif(n)
    terms, T, costs = ot.gromov.init_matrix(C1, C2, w, w), np.outer(w, w), []
    for _ in range(10):
        costs.append((ot.gromov.gwggrad(*terms, T) + M) / 2)
        T = ot.sinkhorn(w, w, costs[-1], 0.05, numItermax=10)
    return lambda: [ot.sinkhorn(w, w, cost, 0.05, numItermax=10) for cost in costs]


def sweep(make, **choices):
    """A label and a maker of programs, for each combination of the choices."""
    for values in itertools.product(*choices.values()):
        label = ", ".join(f"{name} {value}" for name, value in zip(choices, values, strict=True))
        yield label, partial(make, *values)


def _groups():
    """Each row of the table: the programs of which it shows the worst."""
    regs = (0.02, 0.1, 1.0)
    yield "ot.sinkhorn, n up to 128", sweep(_plain, n=(2, 8, 32, 64, 128), reg=regs)
    yield "ot.sinkhorn, n up to 512", sweep(_plain, n=(256, 512), reg=regs)
    yield "torch float32, forward and backward", sweep(_training, n=(32, 128, 512), reg=regs)
    for count, n in ((1024, 4), (256, 16), (64, 64)):
        options = {"reg": (0.1, 1.0), "max_iter": (5, 1000), "grad": ("envelope", "autodiff")}
        yield (
            f"solve_batch with gradients, {count} of {n} x {n}",
            sweep(partial(_batch, count, n), **options),
        )
    yield "2-D b, 256 columns of 64", sweep(partial(_columns, 256, 64), reg=[0.1])
    yield "2-D b, 100 columns of 784", sweep(partial(_columns, 100, 784), reg=[0.05])
    yield "inner solves of entropic FGW, 10 iterations each", sweep(_graphs, n=(10, 20, 40))


def run(report, options):
    groups = [(*group, compare) for group in _groups()]
    write_table(report, "small", groups, options.seeds)


def write_table(report, title, groups, seeds):
    """The worst and the typical ratio of each group of programs."""

    def rows():
        for name, programs, measure in groups:
            found = {label: measure(make, seeds) for label, make in programs}
            label = min(found, key=lambda label: found[label][2])
            pots, ours, worst = found[label]
            typical = statistics.geometric_mean(x[2] for x in found.values())
            yield [name, typical, worst, label, 1e3 * pots, 1e3 * ours]

    header = ["work", "times faster, geometric mean", "at worst", "which is", "POT, ms", "ours, ms"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report.table(title, header, rows())
