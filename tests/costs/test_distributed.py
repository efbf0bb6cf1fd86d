import os
import pickle
import signal
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import LEAN, assert_solves, clouds, unit

import pot_accel
from pot_accel.compiled import threads
from pot_accel.pairs.answers import Whole
from pot_accel.pairs.blocks import Blocks

distributed = pytest.importorskip("distributed")
dask_array = pytest.importorskip("dask.array")

pytestmark = pytest.mark.xdist_group("cluster")

X, Y, a, b = clouds(150, 120)
M = ot.dist(X, Y)


@contextmanager
def local_cluster(n_workers, processes=True, threads_per_worker=1, **options):
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"env": LEAN} if processes else {}
    with (
        mock.patch.dict(os.environ),  # The nanny sets its variables in this process too.
        distributed.LocalCluster(
            n_workers=n_workers,
            processes=processes,
            threads_per_worker=threads_per_worker,
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    for cost in (
        pot_accel.PointCloud(X, Y),
        M,
    ):  # Or else each worker would compile the same loops.
        pot_accel.solve(cost, a, b, 1e-3, "newton", preconditioner="laplacian")
    with local_cluster(2) as client:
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


@pytest.mark.parametrize(("n", "reg"), [(150, 1e-3), (1500, 2e-4)])
def test_a_cluster_takes_at_most_twice_the_sweeps(client, n, reg):
    cost = pot_accel.PointCloud(*clouds(n, n)[:2])
    remote = pot_accel.solve(cost, reg=reg, client=client)
    assert remote.converged
    assert remote.n_sweeps <= 2 * pot_accel.solve(cost, reg=reg).n_sweeps


@pytest.mark.filterwarnings("error:Sending large graph")
def test_long_vectors_pass_the_scheduler_by(client, monkeypatch):
    relayed = []
    for name in ("scatter", "gather"):
        monkeypatch.setitem(client.cluster.scheduler.handlers, name, lambda **_: relayed.append(1))
    X, Y, a, b = clouds(8, 1_400_000, 1)
    cost = pot_accel.PointCloud(X, Y, client=client)
    result = pot_accel.solve(cost, a, b, 5.0, tol=1e-7)
    assert abs(result.plan.sum(0) - b).sum() < 1e-3
    assert result.converged
    assert not relayed


def test_vectors_are_relayed_to_workers_out_of_reach(client, monkeypatch):
    with distributed.Client(client.scheduler.address, set_as_default=False) as outsider:
        scatter, routes = outsider.scatter, []

        def through_the_scheduler(data, direct, **options):
            routes.append(direct)
            if direct:
                raise OSError("Timed out trying to connect")
            return scatter(data, direct=direct, **options)

        monkeypatch.setattr(outsider, "scatter", through_the_scheduler)
        X, Y, a, b = clouds(8, 20_000)
        result = pot_accel.solve(pot_accel.PointCloud(X, Y), a, b, 1.0, client=outsider)
        assert_solves(result, a, b, ot.dist(X, Y), 1.0)
    assert 0 < sum(routes) <= 2 < len(routes)


@pytest.mark.skipif(threads.cores() < 2, reason="there is only one core")
def test_an_adaptive_cluster_starts_a_worker_that_uses_its_own_threads():
    def metric(x, y):
        if os.getpid() != parent:
            assert (os.environ["OMP_NUM_THREADS"], threads.available()) == ("1", 2)
        return ot.dist(x, y)

    parent = os.getpid()
    with local_cluster(0, threads_per_worker=2) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
        result = pot_accel.solve(pot_accel.PointCloud(X, Y, metric, client=client), a, b, 0.1)
        assert_solves(result, a, b, M, 0.1)


@pytest.mark.parametrize("kind", ["cloud", "array"])
def test_a_worker_that_joins_late_gets_its_share(kind):
    def grow(progress):
        if progress.n_iter == 2 and len(client.nthreads()) == 1:
            client.cluster.scale(2)
            client.wait_for_workers(2)

    cost = pot_accel.PointCloud(X, Y) if kind == "cloud" else dask_array.from_array(M)
    with (
        local_cluster(1, processes=False, protocol="tcp://") as client,
        distributed.get_task_stream(client) as stream,
    ):
        result = pot_accel.solve(cost, a, b, 0.1, "rna", client=client, callback=grow)
        assert_solves(result, a, b, M, 0.1)
    tasks = Counter(task["worker"] for task in stream.data)
    assert len(tasks) == 2
    assert min(tasks.values()) >= result.n_sweeps - 4


@pytest.mark.parametrize(
    ("event", "moment", "direct"),
    [
        ("pause", "between", True),
        ("retire", "between", True),
        ("retire", "scatter", True),
        ("retire", "scatter", False),
        ("pause", "task", True),
    ],
)
def test_a_worker_pauses_or_retires(monkeypatch, event, moment, direct):
    """Between two calls, or just as it is to get its data, or with a task that it has not begun."""
    monkeypatch.setattr("pot_accel.costs.cluster._SCATTER_WAIT", 0.2)
    X, Y, a, b = clouds(8, 20_000)
    iterations = []

    def pause():  # As when its memory is nearly full.
        victim.status = distributed.Status.paused

    def happen(now):
        if now == moment and iterations and victim.status == distributed.Status.running:
            if event == "retire":
                client.retire_workers([victim.address])
            elif now == "task":
                pause()
            else:
                victim.loop.add_callback(pause)

    def callback(progress):
        iterations.append(progress.n_iter)
        happen("between")

    def scatter(data, **options):
        if options["workers"] == [victim.address]:
            happen("scatter")
        return distributed.Client.scatter(client, data, **options)

    def handle_stimulus(*stimuli):
        if type(stimuli[0]).__name__ == "ComputeTaskEvent":
            happen("task")
        distributed.Worker.handle_stimulus(victim, *stimuli)

    with local_cluster(2, processes=False, protocol="tcp://", memory_limit=0) as client:
        client.direct_to_workers, victim = direct, client.cluster.workers[0]
        client.scatter, victim.handle_stimulus = scatter, handle_stimulus
        result = pot_accel.solve(
            pot_accel.PointCloud(X, Y, client=client), a, b, 1.0, callback=callback
        )
        assert_solves(result, a, b, ot.dist(X, Y), 1.0)
        assert victim.status != distributed.Status.running


@pytest.mark.parametrize("kind", ["cloud", "array"])
def test_a_worker_dies_in_mid_solve(client, kind):
    client.wait_for_workers(2)
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def kill(progress):
        if progress.n_iter == 3 and not killed:
            killed.append(os.kill(victim, signal.SIGKILL))

    cost = (
        pot_accel.PointCloud(X, Y, client=client) if kind == "cloud" else dask_array.from_array(M)
    )
    assert_solves(pot_accel.solve(cost, a, b, 0.01, "newton", callback=kill), a, b, M, 0.01)
    assert killed


def test_all_pairs_survive_the_loss_of_a_worker(client):
    client.wait_for_workers(2)
    sets = np.random.default_rng(0).random((40, 6, 2))
    alive, finished = [next(iter(client.run(os.getpid).values()))], Whole.add

    def add(*arguments):
        while alive:
            os.kill(alive.pop(), signal.SIGKILL)
        finished(*arguments)

    with (
        mock.patch.object(Whole, "add", add),
        mock.patch.object(Blocks, "solve", side_effect=AssertionError),
    ):
        found = pot_accel.pairwise(sets, client=client)
    assert not alive
    assert_allclose(found, pot_accel.pairwise(sets))


def test_workers_screen_points_in_many_dimensions(client):
    X, Y = np.random.default_rng(0).normal(size=(2, 300, 100))
    result = pot_accel.solve(pot_accel.PointCloud(X, Y, "cosine", client=client), reg=5e-3)
    assert_solves(result, ot.unif(300), ot.unif(300), ot.dist(X, Y, "cosine"), 5e-3)


@pytest.mark.parametrize("preload", [False, True])
def test_a_worker_that_is_its_own_program_knows_our_methods_by_preload(preload, tmp_path):
    paths = LEAN["PYTHONPATH"], str(Path(pot_accel.__file__).parents[1])
    env = os.environ | LEAN | {"PYTHONPATH": os.pathsep.join(paths)}
    with local_cluster(0) as client:
        command = [sys.executable, "-m", "dask", "worker", client.scheduler.address]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--no-nanny", "--nthreads", "1"]
        command += ["--preload", "pot_accel"] * preload
        with subprocess.Popen(command, env=env, cwd=tmp_path, stderr=subprocess.DEVNULL) as worker:
            try:
                future = client.submit(ot.sinkhorn, a, b, M, 0.1, "newton")
                error = future.exception(timeout=120)
                if preload:
                    assert_allclose(future.result(), ot.sinkhorn(a, b, M, 0.1), atol=1e-9)
                else:
                    assert "Unknown method" in str(error)
            finally:
                worker.kill()
