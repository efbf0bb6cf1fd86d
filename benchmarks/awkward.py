"""Random problems with what users pass: counts, spikes, tails, outliers, offsets and zeros."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist


def _counts(rng, size):
    return np.maximum(rng.poisson(rng.choice([0.1, 4, 300]), size), 1).astype(float)


def _spikes(rng, size):
    weights = np.full(size, rng.choice([0, 1e-12]))
    weights[rng.integers(size, size=2)] = 1, rng.random()
    return weights


def _gaussian_tails(rng, size):
    """Down to 1e-40 or so."""
    return np.exp(-(((np.linspace(0, 1, size) - rng.random()) / rng.uniform(0.1, 0.3)) ** 2))


def _zeros(rng, size):
    weights = rng.random(size)
    return weights * (weights >= min(0.5, weights.max()))


WEIGHTS = {
    "even": lambda rng, size: np.ones(size),
    "uneven": lambda rng, size: rng.random(size) + 0.01,
    "counts": _counts,
    "spikes": _spikes,
    "gaussian tails": _gaussian_tails,
    "zeros": _zeros,
}
POINTS = {  # Each moves points of the unit cube.
    "plain": lambda rng, X: X,
    "lattice": lambda rng, X: np.round(4 * X) / 4,
    "far clusters": lambda rng, X: X + 30 * rng.integers(3, size=(len(X), 1)),
    "outliers": lambda rng, X: X + 10 ** rng.uniform(0, 2) * (rng.random((len(X), 1)) < 0.1),
    "far from the origin": lambda rng, X: X + 1e4,
}
MASSES = (1, 1, 1e-8, 1e6)


class Awkward(NamedTuple):
    """Weights of equal mass on two sets of points, and a ``reg`` for their costs."""

    a: np.ndarray
    b: np.ndarray
    X: np.ndarray
    Y: np.ndarray
    metric: str
    reg: float
    offsets: np.ndarray
    """A constant for each row plus one for each column, which change no balanced plan."""

    @property
    def costs(self):
        """Those between the points."""
        return cdist(self.X, self.Y, self.metric)

    @property
    def M(self):
        """The costs with the offsets."""
        return self.costs + self.offsets


def histograms(rng, kind, sizes):
    """Weights of one kind and one mass for each size. Counts stay whole numbers."""
    each = [WEIGHTS[kind](rng, size) for size in sizes]
    if kind != "counts":
        mass = rng.choice(MASSES)
        return [mass * weights / weights.sum() for weights in each]
    mass = max(weights.sum() for weights in each)
    for weights in each:  # As in matching persistence diagrams, one point takes up the difference.
        weights[-1] += mass - weights.sum()
    return each


def problem(seed, largest=40, weights=None, points=None, decades=(-3, 0)):
    """``weights`` and ``points`` name a kind, or are drawn. ``decades`` is the range of ``reg``."""
    rng = np.random.default_rng(seed)
    (n, m), dimension = rng.integers(1, largest + 1, 2), rng.choice([1, 2, 3, 10, 20])
    weights, points = weights or rng.choice(list(WEIGHTS)), points or rng.choice(list(POINTS))
    X, Y = (POINTS[points](rng, rng.random((size, dimension))) for size in (n, m))
    metric = str(rng.choice(["sqeuclidean", "euclidean", "cityblock"]))
    offsets = rng.choice([0, 0, 100]) * (rng.normal(size=(n, 1)) + rng.normal(size=m))
    reg = float(dimension * 10 ** rng.uniform(*decades))
    return Awkward(*histograms(rng, weights, (n, m)), X, Y, metric, reg, offsets)
