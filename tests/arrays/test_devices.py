"""What the device path costs, counted on a stand-in, and what it must get right there."""

import pickle
from types import SimpleNamespace

import numpy as np
import ot
import pytest
from support import BATCH, clouds, marginal_error, problem, unit

import pot_accel
from pot_accel import Grid, PointCloud, solve

FLOAT32 = 1e-4  # the l1 distance from the float64 plan that float32 explains
needs_batches = pytest.mark.skipif(not hasattr(ot, "solve_batch"), reason="this POT has no batches")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(params=["torch"])
def device(torch):
    """Makes stand-ins."""
    from counting_device import CountingDevice

    return CountingDevice


def fetched(tensor):
    return tensor.detach().cpu().double().numpy()


def cube(n, seed=0):
    """Float32 costs between uniform points."""
    return ot.dist(*np.random.default_rng(seed).random((2, n, 3))).astype(np.float32)


def truth(M, *arguments, **options):
    return solve(M.astype(float), *arguments, **options)


def test_the_stand_in_counts_and_refuses(device, torch):
    with device(float64=False) as gpu:
        x = gpu.put(np.ones((10, 10)))
        assert float((x.T * 2).sum()) == 200
        assert (gpu.launches, gpu.waits, gpu.peak) == (2, 1, 804)
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(10)
        with pytest.raises(TypeError, match="float64"):
            x.double()


@pytest.mark.parametrize(("reg", "launches", "waits"), [(0.05, 400, 40), (0.01, 900, 80)])
def test_counts_and_memory(device, reg, launches, waits):
    M = cube(400)
    with device() as gpu:
        result = solve(gpu.put(M), reg=reg)
    assert gpu.launches < launches
    assert gpu.waits < waits
    assert gpu.peak < 2.5 * M.nbytes
    assert abs(fetched(result.plan) - truth(M, reg=reg).plan).sum() < FLOAT32


def test_the_hosts_factor_keeps_the_sweeps_near_the_hosts(device):
    M = cube(400)
    with device() as gpu:
        result = solve(gpu.put(M), reg=1e-4)
    assert result.n_sweeps < 2 * solve(M, reg=1e-4, tol=result.error).n_sweeps
    assert gpu.peak < 2.6 * M.nbytes
    assert gpu.fetched <= 16 * len(M)


def test_preconditioners_work_or_refuse(backend):
    a, b, M = problem(60, 50)
    arrays, found = [backend.array(x) for x in (M, a, b)], {}
    for name in ("laplacian", "diagonal"):
        found[name] = solve(
            *arrays, 1e-3, "newton", preconditioner=name, **backend.options
        ).n_sweeps
    assert found["laplacian"] < found["diagonal"] / 2


@pytest.mark.parametrize(
    ("cost", "name"),
    [(Grid((4, 4)), "laplacian"), (Grid((4, 4)), "cholesky"), (cube(16), "cholesky")],
)
def test_refused_preconditioners(cost, name):
    a = unit(np.arange(1.0, 17))
    with pytest.raises(ValueError, match="entries in host memory"):
        solve(cost, a, None, 0.05, "newton", preconditioner=name, compiled=False)


def test_cg_is_looked_at_every_few_iterations(device):
    with device() as gpu:
        result = solve(
            gpu.put(cube(100)), reg=5e-3, method="newton", preconditioner="diagonal", anneal=False
        )
    assert gpu.waits < result.log["n_cg"]


@needs_batches
def test_a_batchs_launches_do_not_grow(device):
    launches = []
    for repeats in (1, 16):
        M = np.stack([cube(16, seed) for seed in range(4)] * repeats)
        with device() as gpu:
            cost = gpu.put(M).requires_grad_()
            (
                ot.solve_batch(cost, 0.05, grad="autodiff", **{BATCH: "auto"}).plan ** 2
            ).sum().backward()
        launches.append(gpu.launches)
    assert launches[1] < 1.3 * launches[0]


@needs_batches
@pytest.mark.parametrize("reg", [0.1, 2e-3])
def test_each_problem_of_a_batch_is_right(device, torch, reg):
    rng = np.random.default_rng(0)
    M = np.stack([cube(12, seed)[:, :9] * (1 + seed) for seed in range(5)])
    M[1, 2, 3] = np.inf
    a, b = rng.random((5, 12)) + 0.1, rng.random((5, 9)) + 0.1
    a[2, 8:] = b[3, :2] = 0
    a, b = (w / w.sum(1, keepdims=True) * np.arange(1, 6)[:, None] for w in (a, b))

    def run(cost, a, b):
        found = ot.solve_batch(
            cost.requires_grad_(), reg, a, b, tol=1e-12, grad="autodiff", **{BATCH: "auto"}
        )
        (found.plan**2).sum().backward()
        f = found.potentials[0]
        return [found.plan, found.value, found.value_linear, f.exp().log1p(), cost.grad]

    with device() as gpu:
        found = run(*(gpu.put(x, torch.float64) for x in (M, a, b)))
    for ours, expected in zip(
        found, run(*(torch.tensor(x).double() for x in (M, a, b))), strict=True
    ):
        np.testing.assert_allclose(fetched(ours), fetched(expected), rtol=1e-6, atol=1e-7)


@needs_batches
def test_a_batch_that_fails_says_so(device):
    M = np.stack([cube(12, seed) * 100**seed for seed in range(2)])
    with device() as gpu:
        with pytest.warns(UserWarning, match="some problems"):
            log = ot.solve_batch(gpu.put(M), 0.1, max_iter=2, **{BATCH: "auto"}).log
        assert not log["converged"][1]
        M[1, 2, 3] = np.nan
        with pytest.raises(ValueError, match=r"M\[1, 2, 3\] is nan"):
            ot.solve_batch(gpu.put(M), 0.1, **{BATCH: "auto"})


def test_columns_share_a_solve(backend):
    a, b, M = problem()
    columns = np.c_[b, b[::-1]]
    values = ot.sinkhorn(*map(backend.array, (a, columns, M)), 0.02, "auto", **backend.options)
    for value, column in zip(values, columns.T, strict=True):
        assert float(value) == pytest.approx(solve(M, a, column, 0.02).value_linear)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("rho", [None, 1.0])
def test_numpy_weights_do_not_widen_the_solve(device, torch, float64, rho):
    M, a = cube(300), ot.unif(300)
    with device(float64) as gpu:
        arguments = a, a, gpu.put(M), 0.05
        P = (
            ot.sinkhorn_unbalanced(*arguments, rho, "auto")
            if rho
            else ot.sinkhorn(*arguments, "auto")
        )
    assert P.dtype == (torch.float64 if float64 else torch.float32)
    assert (
        gpu.peak < (4.2 if float64 else 2.6) * M.nbytes
    )  # The cost, the plan, and its conversion.
    assert abs(fetched(P) - truth(M, a, a, 0.05, unbalanced=rho).plan).sum() < FLOAT32


@pytest.fixture
def tf32(torch):
    matmul = torch.backends.cuda.matmul
    name, on = ("fp32_precision", "tf32") if torch.__version__ >= "2.9" else ("allow_tf32", True)
    before = getattr(matmul, name)
    setattr(matmul, name, on)
    yield
    setattr(matmul, name, before)


def test_tf32_does_not_reach_our_products(device, tf32):
    M, x, even = cube(50), np.random.default_rng(0).random((50, 3)), ot.unif(50)
    with device() as gpu:
        cost = gpu.put(M)
        result = solve(cost, reg=0.01, rounding=True)
        moved = fetched(result.apply(gpu.put(x)))
        values = fetched(ot.sinkhorn([], gpu.put(np.c_[even, even]), cost, 0.01, "auto"))
        p = pot_accel.barycenter(cost, x / x.sum(0), reg=0.1).barycenter
        assert not {"mm", "bmm"} & gpu.operations.keys()
        assert abs(fetched(cost @ cost) / (M @ M) - 1).max() > 1e-4
    assert marginal_error(fetched(result.plan), even, even) < 1e-7
    np.testing.assert_allclose(moved, fetched(result.plan) @ x, rtol=1e-6)
    np.testing.assert_allclose(values, truth(M, reg=0.01).value_linear, rtol=1e-5)
    assert (
        abs(fetched(p) - pot_accel.barycenter(M, x / x.sum(0), reg=0.1).barycenter).sum() < FLOAT32
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_far_points_in_float32(backend, lazy):
    X, Y, a, b = (x.astype(np.float32) for x in clouds(60, 50))
    Y += np.float32(10 / 2**0.5)
    M = ot.dist(X.astype(float), Y.astype(float)).astype(float if lazy else np.float32)
    cost = PointCloud(backend.array(X), backend.array(Y)) if lazy else backend.array(M)
    P = solve(cost, backend.array(a), backend.array(b), 1e-3, **backend.options).plan
    assert abs(ot.backend.get_backend(P).to_numpy(P) - truth(M, a, b, 1e-3).plan).sum() < FLOAT32


def manhattan(X, Y):
    return abs(X[:, None] - Y).sum(-1)


@pytest.mark.parametrize(
    ("metric", "dimension", "float64", "rho"),
    [
        ("sqeuclidean", 2, True, None),
        ("sqeuclidean", 8, True, 1.0),
        ("sqeuclidean", 2, False, None),
        ("euclidean", 3, True, None),
        ("cosine", 5, True, None),
        (manhattan, 2, True, None),
    ],
)
def test_a_cloud_and_its_gradients(device, torch, metric, dimension, float64, rho):
    X, Y, a, b = clouds(40, 30, dimension)
    a = unit(a * (np.arange(40) != 7))

    def run(X, Y, a):
        inputs = [x.requires_grad_() for x in (X, Y, a)]
        result = solve(PointCloud(X, Y, metric), a, b, 0.05, unbalanced=rho)
        (result.value + result.value_linear).backward()
        return result.plan, result.apply(Y), result.lazy_plan[3:5, :], *(x.grad for x in inputs)

    with device(float64) as gpu:
        found = list(map(fetched, run(*map(gpu.put, (X, Y, a)))))
    assert gpu.operations["mv"] > 20
    for ours, expected in zip(found, run(*map(torch.tensor, (X, Y, a))), strict=True):
        np.testing.assert_allclose(
            ours, fetched(expected), atol=1e-3 * fetched(expected.abs().max())
        )


def test_a_cloud_beyond_its_budget_is_never_held(device):
    X, Y, _, _ = clouds(600, 600)
    with device() as gpu:
        points = gpu.put(X).requires_grad_()
        result = solve(PointCloud(points, gpu.put(Y), max_memory=1.5e6), reg=0.5, tol=1e-4)
        result.value.backward()
    assert gpu.peak < 4 * 600 * 600
    assert gpu.fetched < 10 * 600
    expected = solve(PointCloud(X, Y), reg=0.5)
    np.testing.assert_allclose(fetched(points.grad), 2 * (X / 600 - expected.apply(Y)), atol=1e-5)


def test_a_cloud_goes_to_the_host_where_float32_is_too_coarse(device):
    X, Y, _, _ = (x.astype(np.float32) for x in clouds())
    with device(float64=False) as gpu:
        P = solve(PointCloud(gpu.put(X), gpu.put(Y + 7)), reg=1e-3).plan
    assert not gpu.operations["mv"]
    assert abs(fetched(P) - solve(PointCloud(X, Y + 7), reg=1e-3).plan).sum() < FLOAT32


def test_a_clouds_result_on_any_backend(backend):
    X, Y, a, b = clouds()
    cloud = PointCloud(backend.array(X), backend.array(Y), max_memory=1e4)
    result = solve(cloud, a, b, 0.01, "newton", rounding=True, **backend.options)
    expected = solve(ot.dist(X, Y), a, b, 0.01).plan
    to_numpy = ot.backend.get_backend(cloud.X).to_numpy
    np.testing.assert_allclose(to_numpy(result.apply_transpose(X)), expected.T @ X, atol=1e-8)
    np.testing.assert_allclose(result._lazy.sparse().toarray(), expected, atol=1e-8)
    restored = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(to_numpy(restored.plan), expected, atol=1e-8)


@pytest.mark.parametrize("kind", [{"unbalanced": 1.0}, {"partial": 0.5}])
def test_gradients_of_a_cloud_without_float64(device, torch, kind):
    X, Y, a, b = clouds(12, 10)

    def gradient(put):
        points = put(X).requires_grad_()
        solve(PointCloud(points, put(Y)), a, b, 0.1, **kind).value.backward()
        return fetched(points.grad)

    with device(float64=False) as gpu:
        found = gradient(gpu.put)
    np.testing.assert_allclose(found, gradient(torch.tensor), atol=1e-5)


@pytest.mark.parametrize("allowed", [False, True])
def test_a_torch_that_has_only_the_flag_for_tf32(device, torch, monkeypatch, allowed):
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(allow_tf32=allowed))
    M, A = cube(12), np.random.default_rng(0).dirichlet(np.ones(12), 3).T
    with device() as gpu:
        found = pot_accel.barycenter(gpu.put(M), gpu.put(A), reg=0.1).barycenter
    expected = pot_accel.barycenter(M.astype(float), A, reg=0.1).barycenter
    assert abs(fetched(found) - expected).sum() < 1e-5


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    "program",
    [
        lambda X, Y, M, a, **o: solve(M, a, None, 0.05, **o).plan.square().sum(),
        lambda X, Y, M, a, **o: solve(M, a, None, 0.05, unbalanced=1, **o).value_linear,
        lambda X, Y, M, a, **o: solve(M, a, None, 0.05, partial=0.5, **o).value_linear,
        lambda X, Y, M, a, **o: solve(M, a, None, 0, **o).value,
        lambda X, Y, M, a, **o: solve(PointCloud(X, Y), a, None, 0.05, **o).value_linear,
        lambda X, Y, M, a, **o: solve(PointCloud(X, Y), a, None, 0.05, unbalanced=1, **o).value,
        lambda X, Y, M, a, **o: solve(PointCloud(X, Y, "euclidean"), a, None, 0, **o).value,
        lambda X, Y, M, a, **o: solve(M, a, None, 0.05, **o).apply(np.ones(8)).square().sum(),
        lambda X, Y, M, a, **o: solve(PointCloud(X, Y), a, None, 0.1, **o).sparse_plan.sum() * a[0],
        lambda X, Y, M, a, **o: pot_accel.gromov(M, M.T, None, a, **o).value,
        lambda X, Y, M, a, **o: pot_accel.barycenter(M.detach(), a[:, None], reg=1).barycenter[0],
        lambda X, Y, M, a, **o: ot.sinkhorn2(a, a, M, 0.05, log=True)[0],
        lambda X, Y, M, a, **o: ot.sinkhorn_unbalanced2(a, a, M, 0.05, 1.0, log=True)[0],
        lambda X, Y, M, a, **o: ot.emd2(a, a, M),
    ],
)
@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_torchs_default_device_is_never_used(torch, program, compiled):
    """On "meta", any tensor that is made without a device would have no values."""
    X, Y, a, _ = clouds(8, 8)
    tensors = [torch.tensor(x, requires_grad=True) for x in (X, Y, ot.dist(X, Y), a)]

    def run():
        with pot_accel.use(exact=True):
            loss = program(*tensors, compiled=compiled)
        return [loss, *torch.autograd.grad(loss, tensors, materialize_grads=True)]

    with torch.device("meta"):
        found = run()
    torch.testing.assert_close(found, run())
