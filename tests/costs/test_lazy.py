"""Costs without a matrix give the dense answer."""

import pickle
import tracemalloc

import numpy as np
import ot
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import PRODUCT_METHODS, assert_solves, clouds, marginal_error, problem, unit

import pot_accel
from pot_accel import Grid, PointCloud
from pot_accel.costs import cloud


def assert_like_dense(result, a, b, M, reg):
    assert_solves(result, a, b, M, reg)
    P, finite = result.plan, np.where(np.inf > M, M, 0)
    assert result.value_linear == pytest.approx((P * finite).sum(), rel=1e-9)
    assert result.value == pytest.approx(pot_accel.solve(M, a, b, reg).value, rel=1e-6)
    x, y = np.cos(np.arange(len(b))), np.sin(np.arange(2 * len(a))).reshape(-1, 2)
    assert_allclose(result.apply(x), P @ x, atol=1e-10)
    assert_allclose(result.apply_transpose(y), P.T @ y, atol=1e-10)
    assert_allclose(result.sparse_plan.toarray(), P, atol=1e-11)
    assert_allclose(result.lazy_plan[2:9, 1::3], P[2:9, 1::3], atol=1e-15)
    assert_allclose(result.lazy_plan[4], P[4], atol=1e-15)
    assert_allclose(result.marginal_b, P.sum(0), atol=1e-12)


def with_zeros(weights):
    return unit(weights * (np.arange(len(weights)) % 5 > 0))


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", "chebyshev"])
@pytest.mark.parametrize("dimension", [2, 7, 20, 70])
def test_metrics(monkeypatch, metric, dimension):
    monkeypatch.setattr(cloud, "_ORDER_ABOVE", 0)
    X, Y, a, b = clouds(150, 130, dimension)
    Y[:5] = X[:5]
    given = (lambda x, y: cdist(x, y, metric)) if metric == "chebyshev" else metric
    a, b = with_zeros(a), with_zeros(b)
    result = pot_accel.solve(PointCloud(X, Y, given), a, b, 1e-3)
    assert_like_dense(result, a, b, cdist(X, Y, metric), 1e-3)


@pytest.mark.parametrize(
    ("reg", "max_memory"), [(0.05, 1e9), (0.05, 1e4), (1e-3, 1e6), (1e-3, 1e4)]
)
def test_clouds_within_any_budget(method, reg, max_memory):
    X, Y, a, b = clouds(250, 200)
    reg = max(reg, 0.01) if method == "greedy_stochastic" else reg
    result = pot_accel.solve(PointCloud(X, Y, max_memory=max_memory), a, b, reg, method)
    assert_like_dense(result, a, b, ot.dist(X, Y), reg)


@pytest.mark.parametrize(("dimension", "reg"), [(2, 0.05), (2, 1e-3), (2, 1e-4), (20, 0.05)])
def test_the_budget_bounds_the_peak(dimension, reg):
    X, Y, a, b = clouds(3000, 3000, dimension)  # The matrix would take 72 MB.
    pot_accel.solve(
        PointCloud(X[:300], Y[:300]), reg=reg, max_memory=1e5
    )  # Compiling takes memory too.
    pot_accel.solve(PointCloud(X[:300], Y[:300]), reg=reg)
    tracemalloc.start()
    result = pot_accel.solve(PointCloud(X, Y), a, b, reg, tol=1e-6, max_memory=8e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 8e6 + 1000 * 6000


def shapes_built_with_shortcuts(monkeypatch):
    monkeypatch.setattr(cloud, "_COARSEN_ABOVE", 10**6)
    seen = []
    monkeypatch.setattr(
        cloud,
        "choose",
        lambda cost, *rest, choose=cloud.choose: seen.append(cost.shape) or choose(cost, *rest),
    )
    return seen


def test_equal_points_are_merged(monkeypatch):
    X, Y, a, b = clouds(1500, 1400)
    X, Y, seen = (8 * X).round() / 8, (8 * Y).round() / 8, shapes_built_with_shortcuts(monkeypatch)
    result = pot_accel.solve(PointCloud(X, Y), a, b, 1e-2)
    assert_solves(result, a, b, ot.dist(X, Y), 1e-2)
    assert set(seen[:-1]) == {(len(np.unique(X, axis=0)), len(np.unique(Y, axis=0)))}
    assert seen[-1] == (1500, 1400)
    stopped = pot_accel.solve(PointCloud(X, Y), a, b, 1e-2, max_iter=3, warn=False)
    assert (stopped.converged, stopped.n_iter) == (False, 3)


def test_a_coarse_start_saves_stages(monkeypatch):
    X, Y, a, b = clouds(1500, 1400)
    plain = pot_accel.solve(PointCloud(X, Y + 1), a, b, 1e-3)
    seen = shapes_built_with_shortcuts(monkeypatch)
    assert_solves(pot_accel.solve(PointCloud(X, Y + 1), a, b, 1e-3), a, b, ot.dist(X, Y + 1), 1e-3)
    assert 0 < seen.count((1500, 1400)) < plain.log["n_builds"]


def test_a_lazy_result_keeps_its_own_points():
    X, Y, a, b = clouds()
    result, M = pot_accel.solve(PointCloud(X, Y), a, b, 0.1), ot.dist(X, Y)
    X[:] = 0
    assert_solves(result, a, b, M, 0.1)


def grid_problem(shape, metric, coordinates=None):
    axes = coordinates or [np.linspace(0, 1, size) for size in shape]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    rng = np.random.default_rng(0)
    a, b = (unit(w * (w > 0.3)) for w in rng.random((2, len(points))))
    return a, b, cdist(points, points, metric)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("shape", [(37,), (11, 13), (4, 1, 5, 3)])
@pytest.mark.parametrize("reg", [0.1, 1e-4])
def test_grids(metric, shape, reg):
    a, b, M = grid_problem(shape, metric)
    assert_like_dense(pot_accel.solve(Grid(shape, metric), a.reshape(shape), b, reg), a, b, M, reg)


def test_grids_with_every_method_and_coordinates(method):
    coordinates = [np.linspace(0, 1, 9) ** 2, np.array([3.0, 2.5, 2.9, 2.2])]
    a, b, M = grid_problem((9, 4), "sqeuclidean", coordinates)
    reg = 2e-3 if method in PRODUCT_METHODS else 0.05
    assert_like_dense(
        pot_accel.solve(Grid((9, 4), coordinates=coordinates), a, b, reg, method), a, b, M, reg
    )


@pytest.mark.parametrize("kind", ["cloud", "grid"])
def test_exact_transport_without_a_matrix(kind):
    X, Y, a, b = clouds()
    cost, (a, b, M) = (
        (Grid((6, 7)), grid_problem((6, 7), "sqeuclidean"))
        if kind == "grid"
        else (PointCloud(X, Y), (a, b, ot.dist(X, Y)))
    )
    result = pot_accel.solve(cost, a, b, 0, "newton", rtol=1e-2)
    assert (
        result.lower_bound - 1e-12 <= ot.emd2(a, b, M) <= result.value <= 1.01 * result.lower_bound
    )
    assert (result.plan * M).sum() == pytest.approx(result.value, rel=1e-9)
    assert marginal_error(result.plan, a, b) < 1e-12
    assert marginal_error(result.sparse_plan.toarray(), a, b) < 1e-10
    assert_allclose(result.apply(b), result.plan @ b, atol=1e-11)


def sparse_problem():
    a, b, M = problem(60, 50)
    M[::7, ::3] = 0  # free pairs
    i, j = np.nonzero(np.random.default_rng(0).random(M.shape) < 0.4)
    dense = np.full(M.shape, np.inf)
    dense[i, j] = M[i, j]
    return with_zeros(a), b, dense, scipy.sparse.coo_matrix((M[i, j], (i, j)), shape=M.shape)


@pytest.mark.parametrize("reg", [0.1, 2e-3])
def test_sparse_costs(method, reg):
    a, b, dense, sparse = sparse_problem()
    assert_like_dense(pot_accel.solve(sparse, a, b, reg, method), a, b, dense, reg)


@pytest.mark.parametrize("form", ["csr", "csc", "lil", "dok"])
def test_sparse_formats_keep_stored_zeros(form):
    a, b, dense, sparse = sparse_problem()
    assert_solves(pot_accel.solve(sparse.asformat(form), a, b, 0.1), a, b, dense, 0.1)


def test_a_large_banded_cost():
    n = 50_000  # As a matrix this would take 20 GB.
    cost = scipy.sparse.dia_matrix((np.outer([1, 0, 1], np.ones(n)), [-1, 0, 1]), shape=(n, n))
    plan = pot_accel.solve(cost, reg=0.5).sparse_plan
    assert plan.nnz == 3 * n - 2
    assert n * plan[n // 2, n // 2] == pytest.approx(1 / (1 + 2 * np.exp(-2)), rel=1e-4)


def test_infeasible_sparse_costs():
    with pytest.raises(ValueError, match="infeasible: row 1"):
        pot_accel.solve(scipy.sparse.csr_matrix([[1.0, 1], [0, 0]]), reg=1)
    pattern = np.ones((6, 6))
    pattern[:3, 2:] = 0
    with pytest.warns(UserWarning, match="infeasible"):
        assert not pot_accel.solve(scipy.sparse.csr_matrix(pattern), reg=1).converged


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PointCloud(np.ones((3, 2)), np.ones((3, 3))), "same dimension"),
        (lambda: PointCloud([[np.nan]], [[1.0]]), r"X\[0, 0\] is nan"),
        (lambda: PointCloud([[1.0]], [[1.0]], "hamming"), "`metric` must be one of"),
        (lambda: PointCloud([[1.0]], [[0.0]], "cosine"), r"Y\[0\] is 0"),
        (lambda: PointCloud([[1.0]], [[1.0]], lambda x, y: 0.0), "`metric` must return shape"),
        (lambda: PointCloud([[1.0]], [[1.0]], lambda x, y: x * np.nan), "must not contain NaN"),
        (lambda: Grid((3, 0)), "`shape`"),
        (lambda: Grid((3,), "euclidean"), "`metric`"),
        (lambda: Grid((3,), coordinates=[[0, 1]]), "`coordinates`"),
        (lambda: scipy.sparse.csr_matrix([[1.0, np.nan]]), r"M\[0, 1\] is nan"),
    ],
)
def test_invalid_costs(make, message):
    with pytest.raises(ValueError, match=message):
        pot_accel.solve(make(), reg=1)


@pytest.mark.parametrize("d", [2, 100])
@pytest.mark.parametrize("reg", [0, 0.05, 1])
def test_a_small_cloud_needs_no_engine_and_has_the_same_result(reg, d, monkeypatch):
    rng = np.random.default_rng(0)
    X, Y, a = rng.random((9, d)), rng.random((7, d)), 3 * rng.dirichlet(np.ones(9))
    arguments = pot_accel.PointCloud(X, Y, "euclidean"), a, np.full(7, 3 / 7), reg
    true = pot_accel.solve(*arguments, callback=lambda progress: False)
    monkeypatch.delattr("pot_accel.tasks.task.Task._run_engine")
    found = pickle.loads(pickle.dumps(pot_accel.solve(*arguments)))
    for read in (
        lambda x: x.plan,
        lambda x: x.sparse_plan.toarray(),
        lambda x: x.apply(Y),
        lambda x: [x.value, x.value_linear, *x.marginal_b],
        lambda x: x.map(X + 0.1) if reg else x.lower_bound,
    ):
        np.testing.assert_allclose(read(found), read(true), atol=1e-7)
