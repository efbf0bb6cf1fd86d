"""Exact transport on a matrix of which many rows, or columns, are equal."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pot_accel


@given(
    st.tuples(st.integers(64, 130), st.integers(64, 130)),
    st.tuples(st.sampled_from([1, 2, 5, 20]), st.sampled_from([1, 3, 20, 1000])),
    st.sampled_from([0, 1, 8]),
    st.sampled_from([0, 1e-15, 1e-9]),
    st.integers(0, 10**6),
)
def test_the_plan_is_an_optimal_vertex(shape, kinds, orders, noise, seed):
    rng = np.random.default_rng(seed)
    M = rng.random(kinds)[np.ix_(*map(rng.integers, [0, 0], kinds, shape))]
    M[rng.integers(shape[0])] += noise * rng.random(shape[1])
    a, b = (w / w.sum() for w in (10 ** (-orders * rng.random(size)) for size in shape))
    result = pot_accel.solve(M, a, b)
    assert result.converged
    assert np.count_nonzero(result.plan) < sum(shape)
    assert_allclose(result.plan.sum(1), a, 1e-9)
    assert_allclose(result.plan.sum(0), b, 1e-9)
    assert result.value == pytest.approx(ot.emd2(a, b, M), 1e-11)
    assert (np.add.outer(*result.potentials) <= M + 1e-15).all()


def test_whole_weights_get_whole_flows():
    rng = np.random.default_rng(0)
    M = ot.dist(*rng.integers(2, size=(2, 170, 2)).astype(float))
    result = pot_accel.solve(M, np.ones(170), np.ones(170))
    assert set(result.plan.flat) == {0, 1}
