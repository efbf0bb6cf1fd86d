"""The entropic map of new points."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import softmax
from support import clouds

from pot_accel import Grid, PointCloud, gromov, solve

X, Y, a, b = clouds(12, 9)
NEW = np.random.default_rng(1).random((5, 2))


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", cdist])
@pytest.mark.parametrize("problem", [{}, {"unbalanced": 0.5}, {"partial": 0.6}])
def test_it_extends_the_plan(metric, problem):
    targets, weights = Y.copy(), np.r_[0, b[1:] / b[1:].sum()]
    result = solve(PointCloud(X, targets, metric), a, weights, 0.05, **problem)
    targets[:] = 0
    assert_allclose(result.map(X), result.apply(Y) / result.marginal_a[:, None], atol=1e-8)
    M = metric(NEW, Y) if callable(metric) else cdist(NEW, Y, metric)
    for each in (result, pickle.loads(pickle.dumps(result)) if metric is not cdist else result):
        assert_allclose(each.map(NEW), softmax(result.potentials[1] - M / 0.05, 1) @ Y)


def test_shapes_and_dtypes():
    result = solve(PointCloud(X[:, 0].astype("f4"), Y[:, 0].astype("f4")), reg=0.1)
    assert (result.map([0.1, 0.2]).shape, result.map([0.1]).dtype) == ((2,), np.float32)
    assert result.map(np.zeros(0)).shape == (0,)
    with pytest.raises(ValueError, match=r"must have shape \(k, 1\), got \(5, 2\)"):
        result.map(NEW)


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda: solve(PointCloud(X, Y)), "positive `reg`"),
        (lambda: solve(cdist(X, Y), reg=0.1), "no PointCloud"),
        (lambda: solve(Grid((3, 3)), reg=0.1), "no PointCloud"),
        (lambda: gromov(PointCloud(X, X), PointCloud(Y, Y), reg=0.1), "Gromov"),
    ],
)
def test_a_result_without_a_map_says_why(make, why):
    with pytest.raises(ValueError, match=why):
        make().map(NEW)


def test_gradients_in_torch():
    torch = pytest.importorskip("torch")

    def images(X, Y, points, reg):
        return solve(PointCloud(X, Y), reg=reg, tol=1e-13).map(points)

    tensors = [torch.tensor(x, requires_grad=True) for x in (X[:4], Y[:3], NEW[:2], np.array(0.2))]
    assert torch.autograd.gradcheck(images, tensors, atol=1e-6)
    assert torch.autograd.gradcheck(solve(PointCloud(X, Y), reg=0.2).map, tensors[2])
