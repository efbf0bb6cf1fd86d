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
from pot_accel.costs.kept import KeptProducts, keeping
from pot_accel.costs.points import Points
from pot_accel.costs.products import Products
from pot_accel.kernels.storage import Anchor, Potentials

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
    tiles = Products(Points(X), Points(Y), metric, keeps=False).sifted(
        slice(0, len(X)), anchor, None
    )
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


@given(st.sampled_from(TRAPS), st.sampled_from(["sqeuclidean", "euclidean"]), st.integers(0, 10**6))
def test_a_reserve_clears_no_violated_pair_however_the_duals_move(trap, metric, seed):
    (X, Y), rng = points(trap, seed), np.random.default_rng(seed)
    M, cost, zeros = cdist(X, Y, metric), CloudCost(X, Y, metric, np.inf), np.zeros(len(X))
    g, gap = M.min(0), np.median(np.diff(np.sort(M)[:, :2]))
    with lowered(True):
        for step in (0, 0.01, 1, 100, 0.01):
            g = g + step * gap * rng.normal(size=len(g)) * (rng.random(len(g)) < 0.2)
            f, noise = (M - g).min(1), 1e-12 * (abs(g).max() + M.max(1))
            is_raised = rng.random(len(f)) < 0.03
            f += np.where(is_raised, 10 * noise, -noise)
            least, rows, columns = cost.price(Potentials(f, g, zeros, zeros), 0.0)
            reduced = M - g - f[:, None]
            assert (least <= reduced.min(1) + noise).all()
            assert (reduced[rows, columns] < 0).all()
            assert (len(rows) > 0) == is_raised.any() == (least.min() < 0)


def test_an_exact_solve_takes_a_few_products_for_all_its_rounds():
    X, Y = points("none", n=1500, d=70)
    strips, products = Products._strips, []

    def counted(self, run):
        products.append((run.stop - run.start) * len(self._Y) / 1500**2)
        return strips(self, run)

    with (
        mock.patch.object(Products, "_strips", counted),
        mock.patch.multiple("pot_accel.costs.cloud", _COARSEN_ABOVE=0),
    ):
        result = pot_accel.solve(pot_accel.PointCloud(X, Y, max_memory=1e6))
    assert result.log["n_simplex"] > 1
    assert sum(products) < 2.6
    assert result.value == pytest.approx(ot.emd2([], [], ot.dist(X, Y), numItermax=10**7), 1e-12)


@pytest.mark.parametrize("trap", TRAPS)
def test_products_that_are_kept_give_the_exact_plan(trap):
    X, Y = points(trap, n=500)
    cloud = pot_accel.PointCloud(X, Y, max_memory=3.5e6)
    assert type(keeping(CloudCost(X, Y, "sqeuclidean", cloud.max_memory), True)) is KeptProducts
    true = pot_accel.solve(cdist(X, Y, "sqeuclidean")).value
    assert pot_accel.solve(cloud).value == pytest.approx(true, 1e-11, 0)


def test_float32_is_known_not_to_suit_near_duplicates_or_wide_norms():
    costs = {trap: CloudCost(*points(trap, n=300), "sqeuclidean", np.inf) for trap in TRAPS}
    assert {trap for trap in TRAPS if not costs[trap].suits_float32} == {"near-duplicates", "norms"}
