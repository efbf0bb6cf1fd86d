"""What users really pass, for every method."""

import warnings

import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, assert_optimal, marginal_error, python, reference, unit

import pot_accel

_rng = np.random.default_rng(0)
N, REG = 40, 0.05
M = ot.dist(_rng.random((N, 2)), _rng.random((N, 2)))
M /= M.max()
A = np.full(N, 1 / N)
Z = unit(A * (np.arange(N) % 3 > 0))
PLAN = reference(A, A, M, REG)


def close(P, Q, tol=1e-7):
    assert abs(P - Q).sum() <= tol * Q.sum()


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


def test_tiny_reg(method):
    P, log = ot.sinkhorn(A, A, M, 1e-5, method, log=True)
    assert_optimal(P, log["log_u"], log["log_v"], A, A, M, 1e-5)
    assert 0 <= (P * M).sum() - ot.emd2(A, A, M) + 1e-8 <= 1e-5 * np.log(N)


def test_scaled_and_shifted_costs(method):
    close(ot.sinkhorn(A, A, 1e6 * M, 1e6 * REG, method), PLAN)
    expected = reference(A, A, M, 0.01)
    for shift in (10, -10, 50 * np.arange(N), 50 * np.arange(N)[:, None]):
        close(ot.sinkhorn(A, A, M + shift, 0.01, method), expected, 1e-6)


@pytest.mark.parametrize(("a", "b"), [(Z, Z), (np.eye(N)[3], A), (A, np.eye(N)[3])])
def test_zero_weights(method, a, b):
    P = ot.sinkhorn(a, b, M, REG, method)
    assert not P[a == 0].any()
    assert not P[:, b == 0].any()
    close(P, reference(a, b, M, REG))


def test_weights_down_to_subnormal(method):
    x = np.linspace(0, 1, N)
    a, b = unit(np.exp(-740 * x**2)), unit(np.exp(-300 * (x - 1) ** 2))
    P, log = ot.sinkhorn(a, b, M, 0.01, method, log=True)
    assert_optimal(P, log["log_u"], log["log_v"], a, b, M, 0.01)


def test_forbidden_pairs(method):
    forbidden = np.random.default_rng(1).random(M.shape) < 0.3
    cost = np.where(forbidden, np.inf, M)
    P, expected = ot.sinkhorn(A, A, cost, REG, method), reference(A, A, cost, REG)
    assert not P[forbidden].any()
    close(P, expected)
    assert ot.sinkhorn2(A, A, cost, REG, method) == pytest.approx((expected * M).sum(), rel=1e-6)


@pytest.mark.parametrize("huge", [1e9, 1e30, 1e300])
@pytest.mark.parametrize("groups", [2, 20])
def test_huge_costs_act_as_forbidden(method, huge, groups):
    apart = np.not_equal.outer(*[np.arange(N) % groups] * 2)
    expected = reference(A, A, np.where(apart, np.inf, M), 0.2)
    close(ot.sinkhorn(A, A, np.where(apart, huge, M), 0.2, method), expected, 1e-6)


def test_forbidden_row_of_zero_weight_is_fine(method):
    close(ot.sinkhorn(Z, Z, changed(M, 0, np.inf), REG, method), reference(Z, Z, M, REG))


@pytest.mark.parametrize(("index", "text"), [(5, "row 5"), ((slice(None), 7), "column 7")])
def test_infeasible_line(method, index, text):
    with pytest.raises(ValueError, match=f"infeasible: {text}"):
        ot.sinkhorn(A, A, changed(M, index, np.inf), REG, method)


def test_infeasible_pattern(method):
    cost = changed(M, (slice(10), slice(5, None)), np.inf)  # ten rows for five columns
    with pytest.warns(UserWarning, match="^Sinkhorn did not converge.*infeasible"):
        P, log = ot.sinkhorn(A, A, cost, REG, method, log=True, numItermax=10**9)
    assert np.isfinite(P).all()
    assert not log["converged"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"M": changed(M, (2, 3), np.nan)}, r"M\[2, 3\] is nan"),
        ({"M": changed(M, (2, 3), -np.inf)}, r"M\[2, 3\] is -inf"),
        ({"a": changed(A, 4, np.nan)}, r"a\[4\] is nan"),
        ({"b": changed(A, 4, -0.5)}, r"b\[4\] is -0.5"),
        ({"b": changed(A, 4, np.inf)}, r"b\[4\] is inf"),
        ({"a": 0 * A}, "`a` must have positive mass"),
        ({"a": A[1:]}, r"`a` must have shape \(40,\).*\(39,\)"),
        ({"M": M[0]}, r"`M` must be a non-empty matrix, got shape \(40,\)"),
        ({"M": np.ma.masked_greater(M, 0.5)}, "`M` has masked entries"),
        ({"reg": -1}, "`reg`.*-1"),
        ({"reg": np.nan}, "`reg`.*nan"),
        ({"reg": 0}, "`reg` must be positive"),
        ({"b": 1.1 * A}, "got 1 and 1.1.*unbalanced"),
        ({"warmstart": (A, A[1:])}, "warm start must have shapes"),
        ({"stopThr": -1}, "`tol`.*-1"),
    ],
)
def test_invalid(method, changes, message):
    with pytest.raises(ValueError, match=message):
        ot.sinkhorn(**{"a": A, "b": A, "M": M, "reg": REG, **changes}, method=method)


def test_complex_costs_are_refused():
    with pytest.raises(TypeError, match=r"`M`.*complex128"):
        pot_accel.solve(M + 0j, reg=REG)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (5, 6)])
@pytest.mark.parametrize("reg", [1e-4, 1])
def test_only_one_plan_is_possible(method, shape, reg):
    a, b = (unit(np.arange(1.0, size + 1)) for size in shape)
    cost = M[: shape[0], : shape[1]] if 1 in shape else np.full(shape, 3.0)
    close(ot.sinkhorn(a, b, cost, reg, method), np.outer(a, b), 1e-9)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-5), (np.float16, 1e-2)])
def test_low_precision(method, dtype, tol):
    P, log = ot.sinkhorn(A.astype(dtype), A.astype(dtype), M.astype(dtype), REG, method, log=True)
    assert P.dtype == np.float32
    assert log["converged"]
    close(P, PLAN, tol)


def test_other_types(method):
    counts, whole = np.arange(1, N + 1), (10 * M).astype(int)
    expected = reference(1.0 * counts, 1.0 * counts[::-1], 1.0 * whole, 1)
    close(ot.sinkhorn(counts, counts[::-1], whole, 1, method), expected)
    close(
        ot.sinkhorn(
            counts.astype(np.uint8), counts[::-1].astype("f4"), whole.astype(np.uint8), 1.0, method
        ),
        expected,
        1e-5,
    )
    close(
        ot.sinkhorn(A > 0, A > 0, M > 0.2, 0.5, method), N * reference(A, A, 1.0 * (M > 0.2), 0.5)
    )
    close(ot.sinkhorn(list(A), tuple(A), M.tolist(), REG, method), PLAN)
    close(ot.sinkhorn(pd.Series(A), pd.Series(A), pd.DataFrame(M), REG, method), PLAN)
    mixed = ot.sinkhorn(A, A, M.astype(np.float32), REG, method)
    assert mixed.dtype == np.float64
    close(mixed, PLAN, 1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        P = ot.sinkhorn(np.matrix(A), np.matrix(A), np.matrix(M), REG, method)
    assert type(P) is np.ndarray
    close(P, PLAN)


def test_layouts_and_untouched_inputs(method, tmp_path):
    np.save(tmp_path / "M.npy", M)
    strided = np.repeat(np.repeat(M, 2, 0), 2, 1)[::2, ::2]
    mapped = np.load(tmp_path / "M.npy", mmap_mode="r")
    for cost in (M.copy(), np.asfortranarray(M), strided, mapped, M.astype(">f8")):
        a, init = np.repeat(2 * A, 2)[::2], (np.ones(N), np.ones(N))
        close(ot.sinkhorn(a, a, cost, REG, method, warmstart=init), 2 * PLAN)
        assert_array_equal(cost, M)
        assert_array_equal(a, 2 * A)
        assert_array_equal(init, 1)


def test_rounding_in_the_masses_is_absorbed(method):
    close(ot.sinkhorn(A, A * (1 + 5e-8), M, REG, method), PLAN)
    close(ot.sinkhorn(A, A.astype(np.float32), M, REG, method), PLAN)


@pytest.mark.parametrize("mass", [1e9, 1e-9])
def test_tolerance_is_relative_to_the_mass(method, mass):
    P, log = ot.sinkhorn(mass * A, mass * A, M, REG, method, log=True)
    assert_optimal(P, log["log_u"], log["log_v"], mass * A, mass * A, M, REG)


@pytest.mark.parametrize("function", [ot.sinkhorn, ot.sinkhorn2])
@pytest.mark.parametrize("reg", [REG, 1e-5])
def test_too_few_iterations(method, function, reg):
    with pytest.warns(UserWarning, match=r"^Sinkhorn did not converge.*marginal error") as caught:
        answer, log = function(A, A, M, reg, method, numItermax=2, log=True)
    assert caught[0].filename == __file__
    assert np.isfinite(answer).all()
    assert (log["converged"], log["niter"]) == (False, 2)
    assert f"error of {log['err'][-1]:.2g}" in log["status"]
    if function is ot.sinkhorn:
        assert log["err"][-1] == pytest.approx(marginal_error(answer, A, A))
    assert_array_equal(function(A, A, M, reg, method, numItermax=2, warn=False), answer)


@pytest.mark.parametrize("function", [ot.sinkhorn, ot.sinkhorn2])
@pytest.mark.parametrize("k", [1, 3])
def test_many_targets(method, function, k):
    B = np.stack([Z, A, Z[::-1]][:k], axis=1)
    costs, log = function(A, B, M, REG, method, log=True)
    assert_allclose(costs, [(reference(A, b, M, REG) * M).sum() for b in B.T], rtol=1e-6)
    assert log["log_u"].shape == log["v"].shape == (N, k)
    assert function(A, B, M, REG, method, log=True, warmstart=log["warmstart"])[1]["niter"] == 0


@pytest.mark.parametrize("source", [*METHODS, "sinkhorn_log"])
def test_right_warm_start_needs_no_iteration(method, source):
    _, log = ot.sinkhorn(A, A, M, REG, source, log=True, stopThr=1e-10)
    P, again = ot.sinkhorn(A, A, M, REG, method, log=True, warmstart=(log["log_u"], log["log_v"]))
    assert again["niter"] == 0
    close(P, PLAN)


@pytest.mark.parametrize("scale", [np.nan, np.inf, 1e300, 1e18, 1e3, 10])
def test_bad_warm_start(method, scale):
    noise = np.random.default_rng(2).normal(size=N)
    for g in (scale * noise, np.full(N, scale), changed(noise, 3, -scale)):
        close(ot.sinkhorn(A, A, M, REG, method, warmstart=(g, g)), PLAN)


def test_misspelt_options(method):
    with pytest.warns(UserWarning, match="no option `max_iter`.*Did you mean `numItermax`"):
        close(ot.sinkhorn(A, A, M, REG, method, max_iter=1), PLAN)
    with pytest.raises(TypeError, match=r"no option `aneal`.*Did you mean `anneal`"):
        pot_accel.solve(M, A, A, REG, method, aneal=False)


def test_plan_too_large_for_memory(method):
    with pytest.raises(MemoryError, match="PointCloud"):
        ot.sinkhorn([], [], np.broadcast_to(1.0, (10**7, 10**7)), REG, method)


def test_pythons_generator_is_left_alone():
    """In a process of its own, as the threads that other tests leave behind may draw from it."""
    code = f"""
        import random, numpy as np, ot, pot_accel
        before, M = random.getstate(), np.random.default_rng(0).random((5, 5))
        for method in {[*METHODS]}:
            ot.sinkhorn([], [], M, 1e-3, method, log=True, warn=False)
        print(random.getstate() == before)
    """
    assert python(code) == "True"


def test_global_state_is_left_alone(method):
    def state():
        return (
            np.random.get_state()[1].tobytes(),  # noqa: NPY002
            np.geterr(),
            list(warnings.filters),
        )

    with np.errstate(all="raise"):
        before = state()
        ot.sinkhorn(Z, A, M, 1e-3, method, log=True)
        assert state() == before
