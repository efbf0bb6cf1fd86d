"""Exact unbalanced transport by an active-set method. See ``compiled/src/exact/forest.hpp``."""

import math

import numpy as np

from ..arrays.blocks import contiguous
from ..compiled import core, tuning
from .simplex import Flows, Vertex

Penalties = tuple[float, float]


def planted(
    a: np.ndarray, b: np.ndarray, rho: Penalties, start: Flows, costs: np.ndarray
) -> core.Forest:
    """A solver that sets out from some flows, whose pairs have these costs."""
    forest = core.Forest(contiguous(a), contiguous(b), *rho)
    forest.add(start.rows, start.columns, costs)
    forest.plant(start.masses)
    return forest


def solve_matrix(
    M: np.ndarray, a: np.ndarray, b: np.ndarray, rho: Penalties, start: Flows | None = None
) -> Vertex:
    """For float64 arrays and positive weights, in one call. Its ``cost`` has no penalties."""
    M, a, b = map(contiguous, (M, a, b))
    if start is None:
        return Vertex.of(core.solve_unbalanced_exactly(M, a, b, *rho))
    return Vertex.of(planted(a, b, rho, start, M[start.rows, start.columns]).solve(M))


def penalties(
    sums: tuple[np.ndarray, ...], weights: tuple[np.ndarray, ...], rho: Penalties
) -> float:
    """Those that a plan with these marginals pays. A fixed marginal pays none."""
    return sum(x * divergence(sums[k], weights[k]) for k, x in enumerate(rho) if x < math.inf)


def divergence(sums: np.ndarray, weights: np.ndarray) -> float:
    """``KL(sums | weights)`` for positive weights, in terms that keep their digits near zero."""
    ratios = sums / weights
    change = ratios - 1
    series = change * change * (1 / 2 - change * (1 / 6 - change * (1 / 12 - change / 20)))
    plain = ratios * np.log(ratios + (ratios == 0)) - change
    return float(weights @ np.where(abs(change) < tuning.SERIES_BELOW, series, plain))
