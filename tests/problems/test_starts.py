"""Exact transport that needs no annealing: thin, sparse, on a line, tied or repeated."""

import tracemalloc

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from thresholds import lowered

import pot_accel
from pot_accel import PointCloud, solve

seeds, flags = st.integers(0, 10**6), st.booleans()


def weights(rng, shape, are_even):
    return [ot.unif(k) if are_even else rng.dirichlet(np.ones(k)) for k in shape]


def assert_optimal(P, f, g, a, b, M):
    assert_allclose(np.r_[P.sum(1), P.sum(0)], np.r_[a, b], atol=1e-13)
    assert np.count_nonzero(P) < sum(M.shape)
    assert (f[:, None] + g - M).max() <= 1e-12
    assert P[P > 0] @ M[P > 0] == pytest.approx(a @ f + b @ g, abs=1e-11)


def assert_solved_at_once(cost, a, b, M):
    result = solve(cost, a, b)
    assert (result.converged, result.n_sweeps) == (True, 0)
    assert_optimal(result.plan, *result.potentials, a, b, M)


@given(seeds, st.integers(1, 9), flags, flags, st.sampled_from([2, 10**9]), flags)
def test_a_few_points_against_many(seed, few, is_tall, are_even, levels, forbids):
    rng, shape = np.random.default_rng(seed), (5000, few) if is_tall else (few, 5000)
    M = rng.integers(levels, size=shape) / levels
    if forbids and few > 1:
        M[(slice(9), 0) if is_tall else (0, slice(9))] = np.inf
    assert_solved_at_once(M, *weights(rng, shape, are_even), M)


@given(seeds, st.sampled_from([2, 8, 15]), flags, flags, flags)
def test_a_long_matrix_of_a_few_values(seed, levels, is_tall, are_even, forbids):
    rng = np.random.default_rng(seed)
    M = rng.integers(levels, size=(4200, 32)) / levels
    if forbids:
        M[rng.random(M.shape) < 0.1] = np.inf
    M = M if is_tall else M.T
    assert_solved_at_once(M, *weights(rng, M.shape, are_even), M)


@given(seeds, flags, st.sampled_from(["sqeuclidean", "cityblock"]), st.sampled_from([9, 10**9]))
def test_points_on_a_line(seed, are_even, metric, levels):
    rng = np.random.default_rng(seed)
    x, y = (rng.integers(levels, size=(k, 1)) / levels for k in (60, 45))
    with lowered():
        assert_solved_at_once(
            PointCloud(x, y, metric), *weights(rng, (60, 45), are_even), cdist(x, y, metric)
        )
    M = cdist(np.sort(x, 0), np.sort(y, 0), metric)
    M[30, 7] = -1  # It only looks sorted.
    assert_solved_at_once(M, *weights(rng, M.shape, are_even), M)


@given(seeds, flags)
def test_repeated_points(seed, are_even):
    rng = np.random.default_rng(seed)
    X, Y = (rng.integers(4, size=(k, 2)) / 4 for k in (500, 450))
    assert_solved_at_once(
        PointCloud(X, Y), *weights(rng, (500, 450), are_even), cdist(X, Y, "sqeuclidean")
    )


@pytest.mark.skipif(not hasattr(ot, "emd2_lazy"), reason="this POT has no sparse solver")
@given(seeds, st.sampled_from([(7, 5), (300, 300), (400, 3)]), flags)
def test_a_sparse_cost_with_a_pair_stored_twice(seed, shape, has_zeros):
    rng = np.random.default_rng(seed)
    a, b = weights(rng, shape, False)
    if has_zeros:
        a[:2], b[:2] = (0, a[:2].sum()), (b[:2].sum(), 0)
    is_allowed = ot.emd_1d(*map(rng.random, shape), a, b) > 0
    i, j = (np.tile(x, 2) for x in np.nonzero(is_allowed | (rng.random(shape) < 0.02)))
    costs, M = rng.random(len(i)), np.full(shape, np.inf)
    np.minimum.at(M, (i, j), costs)
    with pot_accel.use(exact=True):
        P, log = ot.emd(a, b, scipy.sparse.coo_array((costs, (i, j)), shape), log=True)
    assert_optimal(P.toarray(), log["u"], log["v"], a, b, M)


def test_ties_among_distinct_points_take_no_quadratic_memory():
    X, Y = np.random.default_rng(0).random((2, 2500, 2))
    tracemalloc.start()  # In l1, every plan between boxes that lie apart on a diagonal ties.
    result = solve(PointCloud(X, Y + 1, "cityblock", max_memory=2e6), n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.value == pytest.approx(2 + (Y - X).sum(1).mean())
    assert peak < 2 * len(X) * len(Y)


def test_the_rounding_of_very_many_flows_does_not_spoil_the_proof():
    rng = np.random.default_rng(0)
    M = ot.dist(rng.random((300_000, 2)), rng.random((3, 2)))
    assert pot_accel.solve(M, None, [0.2, 0.3, 0.5]).converged


def test_the_rounding_of_a_sum_is_not_optimised():
    x, y = np.random.default_rng(0).normal(size=(2, 300))
    M, a, b = x[:, None] + y[:5], ot.unif(300), ot.unif(5)
    assert_solved_at_once(M, a, b, M)
    assert solve(M, a, b).log["n_simplex"] == 1


def test_points_on_a_circle_are_not_taken_for_points_on_a_line():
    steps = np.arange(3000.0)[:, None] - np.arange(4)
    M, a, b = np.minimum(steps % 3000, -steps % 3000), ot.unif(3000), ot.unif(4)
    assert_solved_at_once(M, a, b, M)
    assert solve(M, a, b).log["n_simplex"] == 1
