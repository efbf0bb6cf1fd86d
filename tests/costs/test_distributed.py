import os
import pickle
import signal

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import LEAN, assert_solves, clouds, unit

import pot_accel

distributed = pytest.importorskip("distributed")
dask_array = pytest.importorskip("dask.array")

pytestmark = pytest.mark.xdist_group("cluster")

X, Y, a, b = clouds(150, 120)
M = ot.dist(X, Y)


@pytest.fixture(scope="module")
def client():
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "env": LEAN,
    }
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_cloud(client, method):
    reg, tol = (0.3, 1e-6) if method == "greedy_stochastic" else (0.03, 1e-9)
    result = pot_accel.solve(pot_accel.PointCloud(X, Y, client=client), a, b, reg, method, tol=tol)
    assert_solves(result, a, b, M, reg, tol)


def test_an_array_with_zero_weights_and_forbidden_pairs(client):
    u, cost = unit(a * (np.arange(150) % 4 > 0)), np.where(M > 0.8, np.inf, M)
    result = pot_accel.solve(dask_array.from_array(cost, chunks=50), u, b, 1e-3)
    assert_solves(result, u, b, cost, 1e-3)
    assert_allclose(result.apply(Y), result.plan @ Y, atol=1e-10)
    assert_allclose(result.sparse_plan.toarray(), result.plan, atol=1e-11)


def test_the_address_of_a_scheduler_and_one_task_a_worker_a_sweep(client):
    with distributed.get_task_stream(client) as stream:
        result = pot_accel.solve(
            pot_accel.PointCloud(X, Y), a, b, 0.1, "rna", client=client.scheduler.address
        )
    assert_solves(result, a, b, M, 0.1)
    assert 2 * result.n_sweeps <= len(stream.data) <= 2 * (result.n_sweeps + 4)
    assert len({task["worker"] for task in stream.data}) == 2


@pytest.mark.parametrize("kind", ["cloud", "array"])
def test_exact_transport_and_pickling(client, kind):
    X, Y, a, b = clouds(470, 450)
    M = ot.dist(X, Y)
    cost = (
        pot_accel.PointCloud(X, Y, client=client) if kind == "cloud" else dask_array.from_array(M)
    )
    assert pot_accel.solve(cost, a, b, 0).value == pytest.approx(ot.emd2(a, b, M), rel=1e-9)
    assert_solves(pickle.loads(pickle.dumps(pot_accel.solve(cost, a, b, 0.1))), a, b, M, 0.1)


def test_nan_is_found_on_the_workers(client):
    with pytest.raises(ValueError, match="NaN"):
        pot_accel.solve(dask_array.from_array(np.where(M > 1, np.nan, M)), reg=1)


@pytest.mark.parametrize("kind", ["cloud", "array"])
def test_a_worker_dies_in_mid_solve(client, kind):
    client.wait_for_workers(2)
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def kill(progress):
        if progress.n_iter == 3:
            killed.append(os.kill(victim, signal.SIGKILL))

    cost = (
        pot_accel.PointCloud(X, Y, client=client) if kind == "cloud" else dask_array.from_array(M)
    )
    assert_solves(pot_accel.solve(cost, a, b, 0.01, "newton", callback=kill), a, b, M, 0.01)
    assert killed
