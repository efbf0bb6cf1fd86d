"""Unbalanced transport, against log-domain iterations, its conditions and finite differences."""

import logging
from functools import partial

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import kl_div
from support import METHODS, benchmark, clouds, host, logsumexp, reference

import pot_accel

cases = benchmark("cases")
X, Y, a, b = clouds(24, 20)
a, b, M = 2 * a, 3 * b, ot.dist(X, Y)


def iterated(a, b, M, reg, rho, c=None):
    """The plan, by the textbook iteration in the log domain."""
    tau = [1.0 if r == np.inf else r / (r + reg) for r in np.broadcast_to(rho, 2)]
    logs = np.log(np.outer(a, b) if c is None else c) - M / reg
    f, g = np.zeros(len(a)), np.zeros(len(b))
    for _ in range(100_000):
        f, old = tau[0] * (np.log(a) - logsumexp(logs + g, 1)), g
        g = tau[1] * (np.log(b) - logsumexp(logs + f[:, None], 0))
        if abs(g - old).max() < 1e-13:
            return np.exp(logs + f[:, None] + g)
    raise AssertionError("the reference needs a larger reg")


def objective(P, a, b, M, reg, rho, c=None):
    value = (P * np.where(P > 0, M, 0)).sum() + reg * kl_div(
        P, np.outer(a, b) if c is None else c
    ).sum()
    pairs = zip(np.broadcast_to(rho, 2), (P.sum(1), P.sum(0)), (a, b), strict=True)
    return value + sum(r * kl_div(x, w).sum() for r, x, w in pairs if r < np.inf)


def assert_optimal(result, a, b, M, reg, rho, tol=1e-9):
    P, potentials = host(result.plan), [host(x) for x in result.potentials]
    assert result.converged
    assert (
        abs(P - np.exp(potentials[0][:, None] + potentials[1] - M / reg)).sum()
        <= 10 * tol * P.sum()
    )
    for r, sums, w, f in zip(
        np.broadcast_to(rho, 2), (P.sum(1), P.sum(0)), (a, b), potentials, strict=True
    ):
        live = np.isfinite(f)
        target = w[live] * np.exp(-(f[live] - np.log(w[live])) * reg / r)
        assert np.linalg.norm(sums[live] - target) <= 1.01 * tol * P.sum()
        assert not sums[~live].any()


@pytest.mark.parametrize("rho", [0.3, (2.0, 0.05), (np.inf, 0.5), (0.5, np.inf)])
def test_every_method_against_the_textbook(method, rho):
    result, P = pot_accel.solve(M, a, b, 0.05, method, unbalanced=rho), iterated(a, b, M, 0.05, rho)
    assert_optimal(result, a, b, M, 0.05, rho)
    assert_allclose(result.plan, P, atol=1e-8)
    assert result.value == pytest.approx(objective(P, a, b, M, 0.05, rho), rel=1e-9)
    assert result.value_linear == pytest.approx((P * M).sum(), rel=1e-7)


@pytest.mark.parametrize("reg", [1e-3, 1e-5])
@pytest.mark.parametrize("name", ["auto", "newton", "rna", "sor", "mdot_pncg"])
def test_small_reg_and_warm_starts(name, reg):
    result = pot_accel.solve(M, a, b, reg, name, unbalanced=(1, 50))
    assert_optimal(result, a, b, M, reg, (1, 50))
    assert (
        pot_accel.solve(M, a, b, reg, name, unbalanced=(1, 50), init=result, tol=1e-8).n_iter == 0
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mdot_pncg", "semi_dual": False},
        {"method": "newton", "full_steps": True},
        {"method": "sor", "relaxation": "spectral", "start": "ones"},
        *({"method": "newton", "preconditioner": x} for x in ("laplacian", "cholesky", "diagonal")),
    ],
)
def test_the_variants_of_the_methods(options):
    assert_optimal(pot_accel.solve(M, a, b, 0.05, unbalanced=1, **options), a, b, M, 0.05, 1)


def test_the_slow_mode_is_gone():
    plain = pot_accel.solve(M, a, b, 0.5, "rna", unbalanced=1e4, order=1)
    assert plain.n_iter < 20  # The textbook iteration gains a ten-thousandth in each.


@given(
    st.sampled_from(list(cases.FAMILIES)[:5]),
    st.integers(0, 10**6),
    st.tuples(*[st.one_of(st.floats(-2, 3), st.just(np.inf))] * 2).filter(lambda x: min(x) < 9),
)
def test_random_problems(family, seed, decades):
    a, b, M, reg = cases.random_problem(family, seed, 60)
    M, rho = np.minimum(M, 1e4 * reg), [30 * reg * 10**x for x in decades]
    assert_optimal(
        pot_accel.solve(M, a, 1.7 * b, reg, unbalanced=rho), a, 1.7 * b, M, reg, rho, 2e-9
    )


def test_every_backend(backend, method):
    arrays = (backend.array(x) for x in (M, a, b))
    result = pot_accel.solve(*arrays, 0.1, method, unbalanced=0.5, **backend.options)
    assert_optimal(result, a, b, M, 0.1, 0.5)


@pytest.mark.parametrize("rho", [1e-3, 0.5, 100])
def test_float32(backend, rho):
    arrays = (backend.array(x.astype("f4")) for x in (M, a, b))
    result = pot_accel.solve(*arrays, 0.02, unbalanced=rho, **backend.options)
    P = pot_accel.solve(M, a, b, 0.02, unbalanced=rho).plan
    assert abs(host(result.plan) - P).sum() < 1e-4 * P.sum()


@pytest.mark.parametrize("kind", ["cloud", "streamed", "grid", "sparse"])
@pytest.mark.parametrize("reg", [0.05, 1e-3])
def test_every_cost(kind, reg):
    X, Y, a, b = clouds(256, 256)
    X[:5], a[7] = X[:5] + 3, 0
    M = ot.dist(X, Y)
    cost = pot_accel.PointCloud(X, Y, max_memory=1e4 if kind == "streamed" else 1e9)
    if kind == "grid":
        M, cost = ot.dist(cases.square(16)), pot_accel.Grid((16, 16))
    elif kind == "sparse":
        M, cost = np.where(M < 0.1, M, np.inf), scipy.sparse.csr_matrix(M * (M < 0.1))
    result = pot_accel.solve(cost, a, 2 * b, reg, unbalanced=0.3)
    assert_optimal(result, a, 2 * b, M, reg, 0.3)
    assert result.value == pytest.approx(objective(result.plan, a, 2 * b, M, reg, 0.3), rel=1e-8)
    assert_allclose(result.apply(Y), result.plan @ Y, atol=1e-10)


def test_outliers_lose_their_mass_and_keep_their_digits(method):
    cost = M.copy()
    cost[:2] += 30
    cost[:, :2] += [[10, 40]]
    result = pot_accel.solve(cost, a, b, 0.1, method, unbalanced=0.2)
    P = iterated(a, b, cost, 0.1, 0.2)
    assert P[:, 1].sum() < 1e-50
    assert_allclose(result.plan, P, rtol=1e-4)


def test_lines_with_no_allowed_pair():
    cost = M.copy()
    cost[3] = cost[:, 5] = np.inf
    result = pot_accel.solve(cost, a, b, 0.1, unbalanced=0.5)
    kept = np.ix_(np.arange(24) != 3, np.arange(20) != 5)
    assert_allclose(
        result.plan[kept], iterated(a[kept[0][:, 0]], b[kept[1][0]], M[kept], 0.1, 0.5), atol=1e-8
    )
    assert result.value == pytest.approx(objective(result.plan, a, b, cost, 0.1, 0.5))
    with pytest.raises(ValueError, match="row 3 has no allowed pair, and its marginal is fixed"):
        pot_accel.solve(cost, a, b, 0.1, unbalanced=(np.inf, 1))


@pytest.mark.parametrize("rho", [1e9, 1e15, 1e300, np.inf])
def test_a_huge_penalty_gives_the_balanced_plan(method, rho):
    u, v = a / a.sum(), b / b.sum()
    result, P = pot_accel.solve(M, u, v, 0.05, method, unbalanced=rho), reference(u, v, M, 0.05)
    assert_allclose(result.plan, P, atol=1e-8)
    assert rho > 1e15 or result.value == pytest.approx(
        objective(P, u, v, M, 0.05, np.inf), rel=1e-6
    )


@pytest.mark.parametrize("rho", [1e-4, 1e-12, 0, (1e-9, 1)])
@pytest.mark.parametrize("shift", [0, 20])
def test_a_tiny_penalty(method, rho, shift):
    result = pot_accel.solve(M + shift, a, b, 0.05, method, unbalanced=rho)
    P = iterated(a, b, M + shift, 0.05, rho)
    assert abs(result.plan - P).sum() < 1e-7 * P.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unbalanced": -1}, "`unbalanced`.*-1"),
        ({"unbalanced": (1, np.nan)}, "`unbalanced`.*nan"),
        ({"unbalanced": (1, 2, 3)}, "`unbalanced`.*pair"),
        ({"unbalanced": 1, "reg": 0}, "`unbalanced` needs a positive `reg`"),
        ({"unbalanced": 1, "rounding": True}, "`rounding`"),
        ({"unbalanced": np.inf}, "same mass"),
    ],
)
def test_invalid(options, message):
    with pytest.raises(ValueError, match=message):
        pot_accel.solve(M, a, b, **{"reg": 0.1} | options)


@pytest.mark.parametrize("name", METHODS)
def test_too_few_iterations(name):
    with pytest.warns(UserWarning, match="did not converge"):
        assert not pot_accel.solve(M, a, b, 1e-3, name, unbalanced=1, max_iter=2).converged


def fields(result):
    return result.plan, result.value, result.value_linear, *result.potentials


@pytest.mark.parametrize("fixed", [None, 0, 1])
def test_torch_derivatives(fixed):
    torch = pytest.importorskip("torch")

    def function(M, a, b, reg, rho):
        rho = [np.inf if k == fixed else x for k, x in enumerate(rho)]
        return fields(pot_accel.solve(M, a, b, reg, unbalanced=rho, tol=1e-14))

    point = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for x in (M[:4, :3], a[:4], b[:3], 0.2, [0.4, 2])
    ]
    options = {"atol": 1e-6, "check_batched_grad": True}
    assert torch.autograd.gradcheck(function, point, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(
        function, point, check_fwd_over_rev=True, fast_mode=True, **options
    )


@pytest.mark.parametrize("field", ["value", "value_linear"])
def test_torch_gradients_in_points_and_at_zero_weights(field):
    torch = pytest.importorskip("torch")

    def function(X, a, rho, dense=False):
        cost = ot.dist(X, torch.tensor(Y[:4])) if dense else pot_accel.PointCloud(X, Y[:4])
        return getattr(pot_accel.solve(cost, a, None, 0.2, unbalanced=rho, tol=1e-14), field)

    point = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (X[:5], a[:5], 0.7)]
    assert torch.autograd.gradcheck(function, point, atol=1e-7)
    unit = torch.eye(5, dtype=torch.float64)[1]
    point[1] = point[1] * (1 - unit)
    slope = (function(point[0], point[1] + 1e-8 * unit, point[2]) - function(*point)) / 1e-8
    for dense in (False, True):
        found = torch.autograd.grad(function(*point, dense), point[1])[0][1]
        assert found.item() == pytest.approx(slope.item(), rel=1e-4)
    _, tangent = torch.func.jvp(
        lambda a: function(point[0], a, point[2], True), (point[1],), (unit,)
    )
    assert tangent.item() == pytest.approx(slope.item(), rel=1e-4)


def test_jax_derivatives(jax):
    def loss(x):
        result = pot_accel.solve(x[0] * M, x[1] * a, b ** x[2], x[3], unbalanced=x[4:], tol=1e-14)
        return result.value + result.value_linear + (result.plan**2).sum() + result.potential_a[0]

    x = np.array([1, 1, 1, 0.1, 0.5, 2])
    slopes = [(loss(x + h) - loss(x - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    for derivative in (jax.jit(jax.grad(loss)), jax.jacfwd(loss)):
        assert_allclose(derivative(x), slopes, rtol=1e-5)


C = np.random.default_rng(1).random(M.shape)
has_c = "c" in ot.sinkhorn_unbalanced.__wrapped__.__code__.co_varnames


@pytest.mark.skipif(not has_c, reason="this POT has no reference measure")
@pytest.mark.parametrize("rho", [0.5, (np.inf, 0.2)])
@pytest.mark.parametrize(
    ("options", "c"), [({}, np.outer(a, b)), ({"c": C}, C), ({"reg_type": "entropy"}, C**0)]
)
def test_pots_conventions(options, c, rho):
    solve = partial(ot.sinkhorn_unbalanced2, a, b, M, 0.05, rho, "newton", log=True, **options)
    P, (total, log) = iterated(a, b, M, 0.05, rho, c), solve(returnCost="total")
    assert_allclose(ot.sinkhorn_unbalanced(a, b, M, 0.05, rho, "sor", **options), P, atol=1e-8)
    assert_allclose(c * np.exp(log["logu"][:, None] + log["logv"] - M / 0.05), P, atol=1e-8)
    assert total == log["total_cost"] == pytest.approx(objective(P, a, b, M, 0.05, rho, c))
    linear, again = solve(warmstart=(log["logu"], log["logv"]), stopThr=1e-8)
    assert (linear, again["niter"]) == (pytest.approx((P * M).sum()), 0)
    result = ot.solve(M, a, b, 0.05, unbalanced=rho, method="auto", **options)
    assert result.value == pytest.approx(total)


def test_columns_lazy_samples_and_pots_callers(caplog):
    expected = [(iterated(a, v, M, 0.05, 1, C**0) * M).sum() for v in (b, b[::-1] / 2)]
    assert_allclose(ot.sinkhorn_unbalanced(a, np.c_[b, b[::-1] / 2], M, 0.05, 1, "auto"), expected)
    lazy = ot.solve_sample(X, Y, a, b, reg=0.05, unbalanced=1, lazy=True, method="auto")
    assert_allclose(lazy.lazy_plan[:], iterated(a, b, M, 0.05, 1), atol=1e-8)
    model = ot.da.UnbalancedSinkhornTransport(2e-3, 1.0, method="auto").fit(Xs=X, Xt=Y)
    assert_allclose(model.coupling_, pot_accel.solve(M, reg=2e-3, unbalanced=1).plan, atol=1e-8)
    if hasattr(ot.gromov, "fused_unbalanced_gromov_wasserstein"):
        program = partial(
            ot.gromov.fused_unbalanced_gromov_wasserstein, ot.dist(X), ot.dist(Y), epsilon=0.1,
            reg_marginals=1.0, unbalanced_solver="sinkhorn", max_iter=3, max_iter_ot=5000,
            tol_ot=1e-10,
        )  # fmt: skip
        expected = program()
        with pot_accel.use(), caplog.at_level(logging.INFO, "pot_accel"):
            assert_allclose(program(), expected, atol=1e-7)
        assert "solved by" in caplog.text
