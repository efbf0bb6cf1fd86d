"""CuPy's own arrays without a GPU, and the stand-in that computes with them."""

import tracemalloc

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import BATCH, METHODS, clouds, host, marginal_error, problem

import pot_accel
from pot_accel.arrays.ops import astype

pytest.importorskip("cupy")
import strict_cupy
from strict_cupy import NO_CUDA, state

a, b, M = problem()


@pytest.mark.parametrize("name", ["auto", "sinkhorn"])
def test_a_plain_array_gets_as_far_as_cuda(name):
    if strict_cupy.cupy.is_available():
        pytest.skip("CUDA is there")
    arrays = [strict_cupy.over(x) for x in (a, b, M)]
    assert type(arrays[0]) is strict_cupy.cupy.ndarray
    with pot_accel.use(), pytest.raises(NO_CUDA, match=r"(?i)cuda"):
        ot.sinkhorn(*arrays, 0.1, name)


def test_the_stand_in_has_cupys_type_device_and_views(cupy):
    x = cupy.asarray(M)
    assert isinstance(x, cupy.ndarray)
    assert x.device == strict_cupy.over(M).device
    with pytest.raises(TypeError, match="unhashable"):
        hash(x.device)
    view = x.T[2:, ::-2]
    assert (view.base is x, view.strides) == (True, M.T[2:, ::-2].strides)
    view *= 2
    assert_array_equal(host(x)[::-2, 2:], 2 * M[::-2, 2:])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda cupy, x: np.asarray(x),
        lambda cupy, x: x + a,
        lambda cupy, x: a * x,
        lambda cupy, x: cupy.stack([x[0], 1.0]),
        # NumPy takes these, so it is CuPy that refuses.
        lambda cupy, x: x.sum(initial=0),
        lambda cupy, x: cupy.max(x, where=True),
        lambda cupy, x: cupy.clip(x, min=0),
        lambda cupy, x: cupy.exp(x, subok=True),
    ],
)
def test_the_stand_in_refuses_what_cupy_does(cupy, misuse):
    with pytest.raises(TypeError):
        misuse(cupy, cupy.asarray(a))


@pytest.mark.parametrize("device", [0, 1], ids=["current device", "another device"])
def test_cupy_accepts_every_call_that_we_make(cupy, monkeypatch, device):
    """The stand-in asks CuPy about each call, so this has only to make them all."""

    def put(array):
        with cupy.cuda.Device(device):
            return cupy.asarray(array)

    monkeypatch.setattr(state, "accepted", set())
    X, Y, u, v = clouds(12, 10)
    cost, A = ot.dist(X, Y), np.c_[u, u[::-1]]
    programs = [
        *(lambda on, x=x: ot.sinkhorn(on(u), on(v), on(cost), 0.3, x) for x in METHODS),
        lambda on: ot.sinkhorn(on(u), on(v), on(cost), 1e-3, "newton", preconditioner="laplacian"),
        lambda on: ot.sinkhorn(on(u), on(np.c_[v, v[::-1]]), on(cost), 0.1, log=True)[0],
        lambda on: ot.sinkhorn(on(u), on(v), on(cost), 0.1, warmstart=(on(u), on(v))),
        lambda on: ot.sinkhorn(on(u), on(v), on(np.where(np.eye(12, 10), np.inf, cost)), 0.1),
        lambda on: ot.sinkhorn2(on(u), on(v), on(cost), np.float64(0.1), "sinkhorn_stabilized"),
        lambda on: ot.sinkhorn_unbalanced(on(u), on(2 * v), on(cost), 0.1, 1.0, log=True)[0],
        lambda on: ot.sinkhorn_unbalanced2(on(u), on(v), on(cost), 0.1, 1.0, c=on(cost + 1)),
        lambda on: ot.solve(on(cost), on(u), on(v), 0.1, reg_type="entropy").value,
        lambda on: ot.solve(on(cost), on(u), on(v), method="auto").plan,
        lambda on: ot.solve_sample(on(X), on(Y), reg=0.1, metric="euclidean", lazy=True).value,
        lambda on: ot.barycenter(on(A), on(ot.dist(X)), 0.1, method="auto"),
        lambda on: pot_accel.solve(on(cost), reg=0.1, rounding=True).apply(on(Y)),
        lambda on: pot_accel.solve(on(cost), reg=0.1).apply_transpose(X),
        lambda on: pot_accel.solve(on(cost), reg=0.1, unbalanced=np.inf).value,
        lambda on: pot_accel.solve(on(cost), reg=0.1, partial=0.5).marginal_b,
        lambda on: pot_accel.solve(pot_accel.PointCloud(on(X), on(Y)), reg=0.1).plan,
        lambda on: pot_accel.solve(pot_accel.PointCloud(on(X), on(Y)), reg=0.1).apply(on(Y)),
        lambda on: pot_accel.solve(pot_accel.PointCloud(on(X), on(Y)), reg=0.1).lazy_plan[:3, :4],
        lambda on: pot_accel.barycenter(on(ot.dist(X)), on(A), reg=0.1).barycenter,
        lambda on: pot_accel.gromov(on(ot.dist(X)), on(ot.dist(Y))).marginal_a,
        lambda on: pot_accel.round_plan(on(cost), on(u), on(v)),
        lambda on: ot.partial.entropic_partial_wasserstein(on(u), on(v), on(cost), 0.1),
    ]
    if hasattr(ot, "solve_batch"):
        stack = np.stack([cost, 2 * cost])
        options = {"tol": 1e-9, BATCH: "log_sinkhorn"}
        programs.append(lambda on: ot.solve_batch(on(stack), 0.1, **options).value_linear)
    with pot_accel.use():
        for program in programs:
            found = program(put)
            assert isinstance(found, cupy.ndarray)
            assert found.device.id == device
            assert_allclose(host(found), program(np.asarray), atol=1e-7)
    assert {form[0] for form in state.accepted} >= strict_cupy.FUNCTIONS


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 promotes scalars, unlike a device")
def test_a_device_without_float64_sends_only_vectors(cupy, method):
    state.float64 = False
    u, v, cost = problem(200, 150)
    arrays = (cupy.asarray(x, np.float32) for x in (u, v, cost))
    P, log = ot.sinkhorn(*arrays, 0.2 if method == "greedy_stochastic" else 1e-2, method, log=True)
    assert state.largest <= 16 * 200  # a sample of each row, for a preconditioner
    assert marginal_error(host(P), u, v) < 1e-6
    assert log["converged"]


@pytest.mark.parametrize(
    ("name", "most"),
    [("sor", 3), ("rna", 3), ("newton", 2), ("mdot_pncg", 4), ("greedy_stochastic", 3)],
)
def test_synchronisations_per_sweep(cupy, name, most):
    reg = 0.2 if name == "greedy_stochastic" else 0.01  # It has Sinkhorn's own rate.
    result = pot_accel.solve(*map(cupy.asarray, (M, a, b)), reg, name, anneal=False)
    assert result.n_sweeps < state.waits <= most * result.n_sweeps + 20


def test_no_matrix_product_under_tf32(cupy, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.delattr(strict_cupy.Array, "__matmul__")
    monkeypatch.delattr(strict_cupy.Array, "__rmatmul__")
    cost = M.astype(np.float32)
    result = pot_accel.solve(cupy.asarray(cost), reg=2e-3, rounding=True)
    assert abs(host(result.plan) - pot_accel.solve(cost.astype(float), reg=2e-3).plan).sum() < 1e-3


def test_results_stay_on_a_device_that_is_not_the_current_one(cupy):
    with cupy.cuda.Device(1):
        u, v, cost = map(cupy.asarray, (a, b, M))
    with pytest.raises(ValueError, match="not on the current device"):
        u.astype("float32")
    assert astype(u, "float32").device.id == 1
    assert ot.sinkhorn(u, v, cost, 0.1, "auto").device.id == 1
    with pytest.raises(ValueError, match="one device"):
        ot.sinkhorn(cupy.asarray(a), v, cost, 0.1, "auto")


def test_the_memory_of_a_solve_that_samples_its_kernel(cupy):
    """The stand-in's arrays are NumPy's, so tracemalloc counts them, with the host's own."""
    cost = cupy.asarray(problem(1200, 1200)[2])
    tracemalloc.start()
    try:
        pot_accel.solve(cost, reg=0.01, method="newton", preconditioner="laplacian")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert cost.nbytes + peak < 2.5 * cost.nbytes
