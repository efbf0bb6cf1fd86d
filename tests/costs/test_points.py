"""Points are read where they lie during a solve, and a result never depends on the caller's."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.compiled import core
from pot_accel.costs.order import distinct
from pot_accel.costs.points import Points


def clouds(n, d, dtype):
    return np.random.default_rng(0).normal(size=(2, n, d)).astype(dtype)


@given(st.sampled_from(["f4", "f8"]), st.booleans(), st.sampled_from("CF"), st.integers(0, 10**6))
def test_points_stand_for_the_array_of_their_scaled_rows(dtype, is_scaled, order, seed):
    rng = np.random.default_rng(seed)
    array, scales = np.asarray(rng.normal(size=(30, 70)), dtype, order), rng.random(30)
    points = Points(array, scales if is_scaled else None)
    true = array.astype(float) * (scales[:, None] if is_scaled else 1)
    for rows in slice(None), slice(25, 2, -1), rng.integers(-23, 23, 40), np.arange(40) % 3 > 0:
        points, true = points.take(rows), true[rows]
        for same in points, points.private(), points.plain(), pickle.loads(pickle.dumps(points)):
            assert_array_equal(same[:], true)
        assert points[:0].shape == (0, 70)
        X, centre, products = (
            rng.normal(size=(3, 70)),
            rng.normal(size=70),
            np.empty((3, len(true))),
        )
        with lowered():
            points.multiply(X, centre, 0.5, products)
        assert_allclose(products, X @ (true - centre).T / 2, atol=1e-12)
        assert_allclose(points.squared_norms(centre), ((true - centre) ** 2).sum(1))


@pytest.mark.parametrize(
    ("scales", "chosen", "message"), [([], [3], "entries in"), ([1.0], [0], "length 3")]
)
def test_the_core_refuses_points_that_it_cannot_read(scales, chosen, message):
    points = np.ones((3, 2)), np.array(scales, float), np.array(chosen, np.int64)
    with pytest.raises(ValueError, match=message):
        core.read_points(points, np.zeros(2), 1.0, np.empty((1, 2)))


def test_points_with_one_projection_are_not_taken_for_equal():
    array = np.array([[1e20, k % 3] for k in range(7)])
    firsts, labels = distinct(Points(array))
    assert len(firsts) == 3
    assert_array_equal(array[firsts][labels], array)


@both_sides
@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("has_zeros", [False, True])
@pytest.mark.parametrize(("d", "dtype"), [(2, "f8"), (20, "f8"), (70, "f8"), (70, "f4")])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_caller_may_reuse_the_points(metric, d, dtype, has_zeros, reg, as_large):
    X, Y = both = clouds(30, d, dtype)
    b, new = np.arange(30) % 3 / 30 if has_zeros else None, X[:4] + 1

    def answers(result):
        return result.plan, *result.potentials, *([result.map(new)] if reg else [])

    with lowered(as_large):
        early, late = (
            pot_accel.solve(pot_accel.PointCloud(X, Y, metric), b=b, reg=reg) for _ in range(2)
        )
        expected = answers(early)
        both[:] = np.nan
        for found, true in zip(answers(late), expected, strict=True):
            assert_allclose(found, true, 1e-5, equal_nan=False)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_cosine_does_not_depend_on_norms_beyond_the_range_of_their_squares(size):
    X, Y = clouds(30, 70, float)
    true = pot_accel.solve(cdist(X, Y, "cosine")).value
    X[::2] *= size
    assert pot_accel.solve(pot_accel.PointCloud(X, Y, "cosine")).value == pytest.approx(true, 1e-12)


@pytest.mark.parametrize(
    ("reg", "metric", "dtype", "offset"),
    [
        (0, "cosine", "f4", 0),
        (0, "euclidean", "f8", 100),
        (0.01, "cosine", "f4", 0),
        (0.003, "cosine", "f4", 0),  # Newton's steps, on a kernel that is never stored
    ],
)
def test_a_solve_takes_two_kilobytes_a_point_and_a_result_one_copy(reg, metric, dtype, offset):
    X, Y = both = clouds(2000, 1024, dtype) + offset
    b, limit = np.arange(2000) % 5 / 4000, 8e6
    tracemalloc.start()
    try:
        result = pot_accel.solve(pot_accel.PointCloud(X, Y, metric, max_memory=limit), b=b, reg=reg)
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    copy = both.nbytes if reg else 0
    assert result.converged
    assert held < copy + 500 * 4000
    assert peak < max(limit, copy) + 2000 * 4000
