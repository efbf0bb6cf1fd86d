"""Every method on every kind of array, and what the device path may not do."""

import numpy as np
import ot
import pytest
import strict_cupy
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
    result = solve(backend, M, a, b, 1e-3, method, np.float32)
    assert str(result.plan.dtype).endswith("float32")
    assert result.converged
    assert marginal_error(host(result.plan), a, b) < 1e-6
    assert abs(host(result.plan) - pot_accel.solve(M, a, b, 1e-3).plan).sum() < 1e-3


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


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 promotes scalars, unlike a device")
def test_a_device_without_float64_sends_only_vectors(monkeypatch, method):
    strict_cupy.install(monkeypatch, float64=False)
    u, v, cost = problem(200, 150)
    arrays = (strict_cupy.cupy.asarray(x, np.float32) for x in (u, v, cost))
    P, log = ot.sinkhorn(*arrays, 1e-2, method, log=True)
    assert strict_cupy.traffic.largest <= 16 * 200  # a sample of each row, for a preconditioner
    assert marginal_error(P._data.astype(float), u, v) < 1e-6
    assert log["converged"]


@pytest.mark.parametrize(
    ("name", "most"),
    [("sor", 3), ("rna", 3), ("newton", 2), ("mdot_pncg", 4), ("greedy_stochastic", 3)],
)
def test_synchronisations_per_sweep(monkeypatch, name, most):
    strict_cupy.install(monkeypatch)
    result = pot_accel.solve(*map(strict_cupy.cupy.asarray, (M, a, b)), 0.01, name, anneal=False)
    assert result.n_sweeps < strict_cupy.traffic.waits <= most * result.n_sweeps + 20


def test_the_stand_in_is_strict():
    x = strict_cupy.cupy.asarray(a)
    for misuse in (lambda: np.asarray(x), lambda: x + a, lambda: a * x, lambda: np.exp(x)):
        with pytest.raises(TypeError):
            misuse()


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
