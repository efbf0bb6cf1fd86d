"""Storages and compiled loops, against plain NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import clouds, problem

from pot_accel.arrays.blocks import ALL
from pot_accel.compiled import laplacian, threads
from pot_accel.compiled.exponential import exponentiate, log
from pot_accel.costs.cloud import CloudCost
from pot_accel.costs.matrix import MatrixCost
from pot_accel.costs.points import spatial_order
from pot_accel.kernels.dense import DenseStorage
from pot_accel.kernels.storage import Anchor
from pot_accel.kernels.streamed import StreamedStorage
from pot_accel.kernels.truncated import TruncatedStorage, truncate


@pytest.mark.parametrize(
    ("dtype", "lowest", "rtol"), [(np.float64, -699, 5e-16), (np.float32, -69, 2e-7)]
)
def test_exp(dtype, lowest, rtol):
    logs, out = np.linspace(lowest, 80, 10_007).astype(dtype).astype(float), np.empty(10_007, dtype)
    exponentiate(logs, 0.0, out)
    assert_allclose(out, np.exp(logs), rtol=rtol)
    exponentiate(np.tile([-np.inf, lowest - 2.0], 20), 0.0, out[:40])
    assert not out[:40].any()


def test_log():
    x = np.r_[np.logspace(-307, 308, 5001), 1 + np.logspace(-16, 0, 99), 1, 0, np.inf, np.nan, -1]
    with np.errstate(all="ignore"):
        assert_allclose(numba.vectorize(lambda x: log(x))(x), np.log(x), rtol=5e-16)


@pytest.mark.parametrize("power", [-1, 0, 1, -1.7])
@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize(
    ("build", "rtol"),
    [
        (lambda cost, anchor: DenseStorage.build(cost, anchor, np.float64), 1e-12),
        (lambda cost, anchor: DenseStorage.build(cost, anchor, np.float32), 1e-6),
        (lambda cost, anchor: StreamedStorage(cost, anchor, np.float64), 1e-10),
        (lambda cost, anchor: truncate(cost, anchor, 10, np.inf), 1e-10),
        (lambda cost, anchor: truncate(cost, anchor, 10, np.inf, np.float32), 2e-6),
    ],
)
def test_the_fused_product(build, rtol, n_threads, power):
    X, Y, a, b = clouds(1003, 701)
    cost = CloudCost(X[spatial_order(X)], Y, "sqeuclidean", 1e9)
    logits = np.log(b) - 300 * cost.block(ALL, ALL)
    K, x = np.exp(logits - logits.max(1, keepdims=True)), 1 + b * 100
    with threads.limited(n_threads):
        storage = build(cost, Anchor(300.0, np.log(b), np.log(a), np.log(b), 1e-11))
        s, t = storage.product(x, a, power)
        assert_allclose(storage.multiply(1 + Y, False), K @ (1 + Y), rtol=rtol)
        assert_allclose(storage.multiply(1 + X, True), K.T @ (1 + X), rtol=rtol)
    assert_allclose(s, K @ x, rtol=rtol)
    assert_allclose(t, (a * (K @ x) ** power) @ K, rtol=rtol)


@pytest.mark.parametrize(
    ("gamma", "accuracy", "kind"),
    [(10, 1e-3, np.float32), (10, 1e-10, np.float64), (3000, 1e-8, None)],
)
def test_the_choice_of_storage(gamma, accuracy, kind):
    a, b, M = problem(300, 300)
    storage = MatrixCost(M, None).build(
        Anchor(float(gamma), np.log(b), np.log(a), np.log(b), accuracy)
    )
    assert storage.matrix.dtype == kind if kind else isinstance(storage, TruncatedStorage)


def test_the_laplacian_factor_is_exact_on_a_tree():
    rng, n = np.random.default_rng(0), 50
    pairs = np.array([(k, k - 1 - k % 2 * (k > 2)) for k in range(1, n)], np.int32)
    weights, ground, rhs = rng.random(n - 1), rng.random(n) / 100, rng.normal(size=n)
    incidence = np.eye(n)[pairs[:, 0]] - np.eye(n)[pairs[:, 1]]
    expected = np.linalg.solve(incidence.T * weights @ incidence + np.diag(ground), rhs)
    factor = (
        np.empty(n, np.uint32),
        np.empty(n),
        np.zeros(n + 1, np.int64),
        np.empty(4 * n, np.uint32),
        np.empty(4 * n),
    )
    assert laplacian.factorise(pairs.ravel(), weights, ground, *factor)
    laplacian.solve(*factor, rhs)
    assert_allclose(rhs, expected)
