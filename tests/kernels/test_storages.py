"""Storages, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import clouds, problem

from pot_accel.arrays.blocks import ALL
from pot_accel.compiled import threads
from pot_accel.costs.cloud import CloudCost
from pot_accel.costs.matrix import MatrixCost
from pot_accel.costs.order import spatial_order
from pot_accel.kernels.dense import DenseStorage
from pot_accel.kernels.storage import Anchor
from pot_accel.kernels.streamed import StreamedStorage
from pot_accel.kernels.truncated import TruncatedStorage, truncate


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
