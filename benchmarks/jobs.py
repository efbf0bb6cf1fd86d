"""Whole programs that know only POT, on real data, with and without ``use("auto", exact=True)``.

Each gets its raw data and returns the program, whose answer must agree with stock POT's.
"""

import itertools
import statistics
import warnings

import numpy as np
import ot
from sklearn.datasets import load_breast_cancer, load_digits

import pot_accel

from . import cases, texts
from .timing import timed


def _torch_pixels(rng, n):
    import torch

    return torch, *(torch.tensor(x, dtype=torch.float32) for x in cases.pixels(rng, n))


def word_movers_distances(rng):
    documents, words = texts.documents(rng, 60)
    bags = [(words[row.indices], row.data) for row in documents]
    return lambda: [
        ot.emd2(a, b, ot.dist(X, Y, metric="euclidean"))
        for (X, a), (Y, b) in itertools.combinations(bags, 2)
    ]


def permutation_test(rng):
    X, labels = load_breast_cancer(return_X_y=True)
    X, orders = (X - X.mean(0)) / X.std(0), [rng.permutation(labels) for _ in range(100)]
    return lambda: [
        ot.sliced_wasserstein_distance(X[own == 0], X[own == 1], seed=0)
        for own in (labels, *orders)
    ]


def _training(rng, n, steps, loss):
    torch, X, Y = _torch_pixels(rng, n)

    def program():
        colours = torch.eye(3, requires_grad=True)
        optimiser = torch.optim.SGD([colours], lr=0.02)
        for step in range(steps):
            optimiser.zero_grad()
            loss(X @ colours, Y, step).backward()
            optimiser.step()
        return colours.detach().numpy()

    return program


def training_with_an_exact_loss(rng):
    return _training(rng, 512, 20, lambda X, Y, _: ot.emd2([], [], ot.dist(X, Y)))


def training_with_a_sliced_loss(rng):
    return _training(
        rng, 2000, 30, lambda X, Y, step: ot.sliced_wasserstein_distance(X, Y, seed=step)
    )


def two_sets_of_embeddings(rng):
    X, Y = (rng.permutation(x)[:2500] for x in texts.embeddings("sklearn", "scipy"))
    return lambda: ot.emd2([], [], ot.dist(X, Y), numItermax=10**7)


def l1_costs(rng):
    X, Y = np.array_split(rng.permutation(load_digits().data), 2)
    return lambda: ot.emd2([], [], ot.dist(X, Y, metric="cityblock"))


def outliers(rng):
    X, Y = cases.pixels(rng, 400)
    X[:20] += 2
    return lambda: ot.solve_sample(X, Y, unbalanced=0.1).value


def domain_adaptation(rng):
    (X, Y), others = cases.pixels(rng, 600), cases.pixels(rng, 5000)[0]
    return lambda: ot.da.SinkhornTransport(reg_e=0.01).fit(Xs=X, Xt=Y).transform(Xs=others)


def unbalanced_alignment(rng):
    X, Y = np.split(rng.permutation(load_digits().data)[:200] / 64, 2)

    def program():
        costs = ot.dist(X), ot.dist(Y), ot.dist(X, Y)
        return ot.solve_gromov(*costs, unbalanced=1.0).value

    return program


JOBS = (
    word_movers_distances, permutation_test, training_with_an_exact_loss,
    training_with_a_sliced_loss, two_sets_of_embeddings, l1_costs, outliers, domain_adaptation,
    unbalanced_alignment,
)  # fmt: skip
_UNFINISHED = outliers, unbalanced_alignment  # POT stops above the minimum, by a few per cent.


def compare(job, seed):
    """POT's seconds, ours and their ratio. Ours is timed first, after a run to warm up."""
    program = job(np.random.default_rng(seed))
    with pot_accel.use("auto", exact=True):
        program()
        ours, seconds = timed(program)
    pot_accel.uninstall()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pots, pots_seconds = timed(program)
    pot_accel.install()
    if job in _UNFINISHED:
        assert 0.8 * pots < ours <= 1.001 * pots, (job.__name__, ours, pots)
    else:
        np.testing.assert_allclose(ours, pots, 1e-4, 1e-4, err_msg=job.__name__)
    return pots_seconds, seconds, pots_seconds / seconds


def run(report, options):
    def rows():
        ratios = []
        for job in JOBS:
            figures = np.median([compare(job, seed) for seed in options.seeds], 0)
            ratios.append(figures[-1])
            yield job.__name__.replace("_", " "), *figures
        yield "geometric mean", "", "", statistics.geometric_mean(ratios)

    report.table("jobs", ["program", "POT, seconds", "ours", "times faster"], rows())
