"""Clouds in hundreds of dimensions: float32 may skip a pair, but never decides one."""

from unittest import mock

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.costs.cloud import CloudCost
from pot_accel.costs.products import Products
from pot_accel.kernels.storage import Anchor

TRAPS = ["none", "near-duplicates", "offset", "outlier", "lone outlier", "norms"]


def points(trap, seed=0, n=40, d=130):
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(2, n, d))
    if trap == "near-duplicates":
        X, Y = X[rng.permutation(n) % 4] + 1e-6 * Y, X[np.arange(n) % 4] + 1e-6 * X[::-1]
    elif trap == "offset":
        X, Y = X + 1e6, Y + 1e6
    elif trap == "outlier":
        X[0], Y[1] = X[0] + 1e7, Y[1] + 1e7
    elif trap == "lone outlier":
        X[0] *= 1e5
    elif trap == "norms":
        X, Y = (Z * np.logspace(-3, 3, n)[:, None] for Z in (X, Y))
    return X, Y


@given(
    st.sampled_from(TRAPS),
    st.sampled_from(["sqeuclidean", "euclidean"]),
    st.integers(0, 10**6),
    st.integers(-3, 12),
)
def test_a_pair_is_exact_or_truly_out_of_reach(trap, metric, seed, power):
    X, Y = points(trap, seed)
    M, zeros, gamma = cdist(X, Y, metric), np.zeros(len(X)), 10.0**power
    anchor = Anchor(gamma, gamma * M.min(0), zeros, zeros, 1e-3)
    tiles = Products(X, Y, metric, keeps=False).sifted(slice(0, len(X)), anchor, None)
    found, logits = np.vstack([tile.source for tile in tiles]), anchor.g - gamma * M
    assert_allclose(found[found < np.inf], M[found < np.inf], 1e-13)
    assert (logits < logits.max(1, keepdims=True) - anchor.depth)[found == np.inf].all()
    assert trap != "none" or power < 2 or (found == np.inf).mean() > 0.8


@both_sides
@pytest.mark.parametrize("trap", TRAPS)
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_exact_plans_are_those_of_the_true_costs(metric, trap, as_large):
    X, Y = points(trap)
    M = cdist(X, Y, metric)
    with lowered(as_large):
        result = pot_accel.solve(pot_accel.PointCloud(X, Y, metric))
    assert result.value == pytest.approx(pot_accel.solve(M).value, 1e-11, 0)
    assert (
        np.add.outer(*result.potentials) <= M * (1 + 1e-12) + 1e-15 * abs(result.potentials[1])
    ).all()


@both_sides
@pytest.mark.parametrize("problem", [{}, {"unbalanced": 1.0}, {"partial": 0.5}])
@pytest.mark.parametrize(("reg", "tol"), [(0, 1e-9), (3e-3, 1e-9), (0.1, 1e-9), (0.1, 1e-6)])
def test_every_problem_agrees_with_its_matrix(reg, tol, problem, as_large):
    X, Y = points("none")
    with lowered(as_large):
        result = pot_accel.solve(pot_accel.PointCloud(X, Y, "cosine"), reg=reg, tol=tol, **problem)
        moved = result.apply(Y)
    assert_allclose(
        moved, pot_accel.solve(cdist(X, Y, "cosine"), reg=reg, **problem).plan @ Y, atol=100 * tol
    )


def test_costs_that_fit_are_computed_once_and_not_kept_by_the_result():
    X, Y = points("none", n=700, d=8)
    metric = mock.Mock(wraps=ot.dist)
    result = pot_accel.solve(pot_accel.PointCloud(X, Y, metric), reg=0.05)
    assert sum(len(x) * len(y) for (x, y), _ in metric.call_args_list) < 1.1 * 700**2
    assert type(result._lazy.cost) is CloudCost
