"""Every method on every kind of array, and what the device path may not do."""

import os

import numpy as np
import ot
import pytest
from support import assert_optimal, host, marginal_error, problem, python, reference, unit

import pot_accel

a, b, M = problem()


def solve(backend, M, a, b, reg, method="auto", dtype=np.float64, **options):
    arrays = (backend.array(x.astype(dtype)) for x in (M, a, b))
    return pot_accel.solve(*arrays, reg, method, **backend.options, **options)


@pytest.mark.parametrize("reg", [0.1, 3e-3])
def test_same_kind_and_right_plan(backend, method, reg):
    reg *= 10 if method == "greedy_stochastic" else 1  # It has Sinkhorn's own rate.
    arrays = [backend.array(x) for x in (a, b, M)]
    P, log = ot.sinkhorn(*arrays, reg, method, log=True, **backend.options)
    for answer in (P, log["u"], log["log_v"]):
        assert type(answer) is type(arrays[2])
        assert answer.dtype == arrays[2].dtype
        assert getattr(answer, "device", None) == getattr(arrays[2], "device", None)
    assert_optimal(host(P), host(log["log_u"]), host(log["log_v"]), a, b, M, reg)
    for array, original in zip(arrays, (a, b, M), strict=True):
        assert (host(array) == original).all()


def test_float32_reaches_its_floor_and_stops(backend, method):
    a, b, M = problem(8, 6, seed=1) if method == "greedy_stochastic" else problem()
    reg = 4e-3 if method in ("greedy_stochastic", "sor") else 1e-3
    result = solve(backend, M, a, b, reg, method, np.float32)
    assert str(result.plan.dtype).endswith("float32")
    assert result.converged
    assert marginal_error(host(result.plan), a, b) < 1e-6
    assert abs(host(result.plan) - pot_accel.solve(M, a, b, reg).plan).sum() < 1e-3


def test_zero_weights_forbidden_pairs_and_mass(backend, method):
    u, v = 5 * unit(a * (np.arange(40) % 3 > 0)), 5 * unit(b * (np.arange(30) % 4 > 0))
    cost = np.where(np.random.default_rng(1).random(M.shape) < 0.2, np.inf, M + 10)
    result, expected = solve(backend, cost, u, v, 0.05, method), reference(u, v, cost, 0.05)
    assert abs(host(result.plan) - expected).sum() < 1e-6
    assert float(result.value_linear) == pytest.approx((expected * (M + 10)).sum())
    assert solve(backend, cost, u, v, 0.05, method, init=result, tol=1e-8).n_iter == 0


def test_exact_transport_and_rounding(backend):
    result = solve(backend, M, a, b, 0)
    assert float(result.value) == pytest.approx(ot.emd2(a, b, M), rel=1e-6)
    rounded = pot_accel.round_plan(*(backend.array(x) for x in (M, a, b)))
    assert marginal_error(host(rounded), a, b) < 1e-14


def test_invalid_costs(backend):
    cost = M.copy()
    cost[3, 4] = np.nan
    with pytest.raises(ValueError, match=r"M\[3, 4\] is nan"):
        solve(backend, cost, a, b, 0.1)


def test_tensorflow_gets_a_clear_error(monkeypatch):
    class Tensor:
        pass

    class Backend(ot.backend.Backend):
        __name__, __type__ = "tf", Tensor

    monkeypatch.setattr(ot.backend, "_BACKEND_IMPLEMENTATIONS", [Backend])
    with pytest.raises(TypeError, match="TensorFlow"):
        pot_accel.solve(Tensor(), reg=1)


def test_the_import_brings_in_no_framework():
    code = """
        import sys, ot, pot_accel
        frameworks = {"torch", "jax", "cupy", "dask", "matplotlib.pyplot"}
        print(sorted(frameworks & set(sys.modules)), ot.backend._BACKENDS)
    """
    assert python(code) == "[] {}"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_loader_of_torch_makes_no_backend_of_its_own():
    """The constructor of POT's backend for torch starts CUDA, which a forked process cannot do."""
    pytest.importorskip("torch")
    code = """
        import ot, pot_accel, torch
        M, a = torch.rand(3, 3), torch.ones(3) / 3
        ot.dist(M)
        def refuse(self):
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")
        ot.backend.TorchBackend.__init__ = refuse
        loader = torch.utils.data.DataLoader(
            [M], None, num_workers=1, multiprocessing_context="fork",
            collate_fn=lambda M: ot.sinkhorn(a, a, M, 1.0, "auto").sum().item(),
        )
        print(*(round(mass, 4) for mass in loader))
    """
    assert python(code, env={"POT_BACKEND_DISABLE_PYTORCH": ""}) == "1.0"
