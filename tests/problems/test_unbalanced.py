"""Unbalanced transport, against log-domain iterations, its conditions and finite differences."""

import logging
from functools import partial

import numpy as np
import ot
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import kl_div
from support import METHODS, benchmark, clouds, host, logsumexp, reference
from thresholds import both_sides, lowered

import pot_accel

cases = benchmark("cases")
X, Y, a, b = clouds(24, 20)
a, b, M = 2 * a, 3 * b, ot.dist(X, Y)
C = np.random.default_rng(1).random(M.shape)
has_c = "c" in ot.sinkhorn_unbalanced.__wrapped__.__code__.co_varnames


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


@both_sides
@pytest.mark.parametrize("rho", [0.3, (2.0, 0.05), (np.inf, 0.5), (0.5, np.inf)])
def test_every_method_against_the_textbook(method, rho, as_large):
    with lowered(as_large):
        result = pot_accel.solve(M, a, b, 0.05, method, unbalanced=rho)
    P = iterated(a, b, M, 0.05, rho)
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
    assert result.value == pytest.approx(objective(P, u, v, M, 0.05, np.inf), rel=1e-7)


@pytest.mark.parametrize("rho", [1e6, 1e12, 1e300])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mass", [1, 1e4])
@pytest.mark.parametrize("reference_measure", ["kl", "entropy", "matrix"])
def test_the_terms_of_the_objective_do_not_cancel(rho, dtype, mass, reference_measure):
    u, v = mass * a / a.sum(), mass * b / b.sum()
    c, options = {
        "kl": (np.outer(u, v), {}),
        "entropy": (C**0, {"reg_type": "entropy"}),
        "matrix": (C, {"c": C.astype(dtype)}),
    }[reference_measure]
    if "c" in options and not has_c:
        pytest.skip("this POT has no reference measure")
    arrays = (x.astype(dtype) for x in (u, v, M))
    total = ot.sinkhorn_unbalanced2(*arrays, 0.05, rho, "auto", returnCost="total", **options)
    P = mass * reference(u / mass, v / mass, M - 0.05 * np.log(c), 0.05)
    expected = objective(P, u, v, M, 0.05, np.inf, c)
    assert total == pytest.approx(expected, rel=1e-5 if dtype == "f4" or rho == 1e6 else 1e-8)


@pytest.mark.parametrize("rho", [1e5, 1e14])
@pytest.mark.parametrize(("name", "as_large"), [*((x, False) for x in METHODS), ("auto", True)])
def test_forbidden_pairs_under_a_large_penalty(name, as_large, rho):
    """Rows of little mass must serve columns of much. Each block then has its geometric mean."""
    u, v, expected = a[:9] * np.repeat([1e-6, 1, 1e-2], 3), b[:9], []
    cost = np.where(np.kron(np.eye(3), np.ones((3, 3))), M[:9, :9], np.inf)
    cost[:3] = M[:3, :9]  # The lightest rows could serve any column, but their own need them most.
    for k in (np.s_[:3], np.s_[3:6], np.s_[6:9]):
        P = reference(u[k] / u[k].sum(), v[k] / v[k].sum(), M[k, k], 0.05)
        expected.append(np.sqrt(u[k].sum() * v[k].sum()) * P)
    with lowered(as_large):
        result = pot_accel.solve(cost, u, v, 0.05, name, unbalanced=rho, max_iter=3000)
    assert abs(result.plan - scipy.linalg.block_diag(*expected)).sum() < 1e-8 + 1 / rho


def test_far_clusters_are_translated():
    cost = ot.dist(X[:9] + 3 * (np.arange(9) % 3)[:, None], Y[:8] + 3 * (np.arange(8) % 3)[:, None])
    options = {"method": "greedy_stochastic", "unbalanced": 20, "max_iter": 1500}
    result = pot_accel.solve(cost, a[:9], b[:8], 0.002, **options)
    assert_optimal(result, a[:9], b[:8], cost, 0.002, 20)
    assert result.log["n_translations"]


def test_updating_the_light_points_never_costs_the_tolerance():
    """Each lacks far less than the tolerance, but all of them draw on the same row."""
    cost, u, v = np.repeat([[0, 5.3]], 100, axis=1), np.ones(1), ot.unif(200)
    f, g = pot_accel.solve(cost, u, v, 1e-3, unbalanced=1).potentials
    start = f, g - 10 * (cost[0] > 0)
    result = pot_accel.solve(cost, u, v, 1e-3, unbalanced=1, tol=1e-3, init=start)
    assert (result.converged, result.n_iter) == (True, 0)
    assert result.error <= 1e-3


@pytest.mark.parametrize("threshold", [1e-4, 1e-7])
def test_use_ends_closer_than_pots_threshold(threshold):
    """POT's threshold bounds a step. Plain sweeps stop as late as they may, so they show ours."""
    with pot_accel.use("rna", order=1):
        P = ot.sinkhorn_unbalanced(a, b, M, 0.02, 1.0, stopThr=threshold)
    assert abs(P - iterated(a, b, M, 0.02, 1.0)).sum() < threshold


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
        ({"unbalanced": 1, "reg": 0, "method": "sor"}, "`unbalanced` needs the method 'auto'"),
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


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("shift", "rho", "dtype"),
    [(200, 0.1, "f8"), (20, 0.1, "f4"), (0, 0.0, "f8"), (0, 0.0, "f4"), (2, 1e-6, "f8")],
)
def test_gradients_stay_finite(shift, rho, dtype, lazy):
    """Where the mass underflows, without a penalty, and at a zero weight that is far the best."""
    torch = pytest.importorskip("torch")
    points, v = np.c_[Y, np.full(20, shift**0.5)], b * (np.arange(20) > 0)
    points[0, 2] *= shift != 2
    arrays = np.c_[X, 0 * a], a, v, np.array(0.002 if shift == 2 else 0.01), np.array(rho)
    tensors = [torch.tensor(x.astype(dtype), requires_grad=True) for x in arrays]
    points = torch.tensor(points.astype(dtype))
    cost = pot_accel.PointCloud(tensors[0], points) if lazy else ot.dist(tensors[0], points)
    result = pot_accel.solve(cost, *tensors[1:4], unbalanced=tensors[4])
    for output in (result.value, result.value_linear):
        gradients = torch.autograd.grad(output, tensors, retain_graph=True)
        assert all(x.isfinite().all() for x in gradients)
        assert shift < 20 or gradients[0].abs().max() < 1e-30


def test_gradients_without_a_penalty():
    """The plan is then ``a b' exp(-M / reg)``."""
    torch = pytest.importorskip("torch")
    cost, u, v, reg = tensors = [torch.tensor(x, requires_grad=True) for x in (M, a, b, C[0, 0])]
    result, P = pot_accel.solve(*tensors, unbalanced=0), u[:, None] * v * torch.exp(-cost / reg)
    expected = (P * cost).sum(), reg * (u.sum() * v.sum() - P.sum())
    for pair in zip((result.value_linear, result.value), expected, strict=True):
        found = (torch.autograd.grad(x, tensors, retain_graph=True) for x in pair)
        torch.testing.assert_close(*found, rtol=1e-6, atol=1e-7)


def test_gradients_in_a_huge_penalty_and_in_a_small_reg():
    torch = pytest.importorskip("torch")
    u, v, rho = a / a.sum(), b / b.sum(), torch.tensor(1e10, dtype=float, requires_grad=True)
    pot_accel.solve(M, u, v, 0.05, unbalanced=rho).value.backward()
    values = [pot_accel.solve(M, u, v, 0.05, unbalanced=x, tol=1e-13).value for x in (1e4, np.inf)]
    assert rho.grad.item() * 1e20 == pytest.approx((values[1] - values[0]) * 1e4, rel=1e-3)

    def linear(reg):
        far = pot_accel.PointCloud(X + 20 * (np.arange(24) < 4)[:, None], Y)
        return pot_accel.solve(far, a, b, reg, unbalanced=(1e9, 0.005), tol=1e-13).value_linear

    reg = torch.tensor(3e-4, dtype=float, requires_grad=True)
    linear(reg).backward()
    assert reg.grad.item() == pytest.approx((linear(3.03e-4) - linear(2.97e-4)) / 6e-6, abs=0.05)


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


@pytest.mark.skipif(not has_c, reason="this POT has no reference measure")
@pytest.mark.parametrize(
    "options",
    [
        {"returnCost": "total"},
        {"reg_type": "kl"},
        {"reg_type": "entropy", "returnCost": "total"},
        {"c": C},
        {"c": C, "returnCost": "total"},
    ],
)
def test_columns_by_name_give_what_each_gives_alone(options):
    columns, c = (
        np.c_[b, b[::-1] / 2],
        options.get("c", C**0 if options.get("reg_type") == "entropy" else None),
    )
    plans = [(iterated(a, v, M, 0.05, 1, c), v) for v in columns.T]
    total = "returnCost" in options
    expected = [objective(P, a, v, M, 0.05, 1, c) if total else (P * M).sum() for P, v in plans]
    assert_allclose(ot.sinkhorn_unbalanced2(a, columns, M, 0.05, 1, "auto", **options), expected)


@pytest.mark.parametrize("options", [{}, {"returnCost": "total"}, {"reg_type": "entropy"}])
def test_columns_in_use_give_pots_answer_and_its_warning(options):
    def run():
        with pytest.warns(UserWarning, match="entropy") as caught:
            costs = ot.sinkhorn_unbalanced2(a, np.c_[b, b / 2], M, 0.1, 1, stopThr=1e-10, **options)
        return costs, [str(x.message) for x in caught]

    expected, messages = run()
    with pot_accel.use():
        found, our_messages = run()
    assert_allclose(found, expected)
    assert our_messages == messages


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
            reg_marginals=1.0, unbalanced_solver="sinkhorn", max_iter=300, tol=1e-8,
            max_iter_ot=5000, tol_ot=1e-10,
        )  # fmt: skip
        expected = program()
        with pot_accel.use(), caplog.at_level(logging.INFO, "pot_accel"):
            assert_allclose(program(), expected, atol=1e-7)
        assert "solved by" in caplog.text


@both_sides
def test_the_value_with_both_marginals_fixed_is_the_limit_of_large_penalties(as_large):
    weights = 5 * a / a.sum(), 5 * b / b.sum()
    with lowered(as_large):
        fixed = pot_accel.solve(M, *weights, 0.1, unbalanced=np.inf)
    objective = (fixed.plan * M).sum() + 0.1 * kl_div(fixed.plan, np.outer(*weights)).sum()
    assert fixed.value == pytest.approx(objective)


def test_without_a_penalty_a_zero_weight_empties_its_row_only_by_name():
    program = partial(
        ot.sinkhorn_unbalanced, np.r_[0, a[1:]], b, M, 0.1, (0, 1), reg_type="entropy"
    )
    assert not program(method="auto")[0].any()
    with pot_accel.use(), pytest.warns(UserWarning, match="overwritten by the one matrix"):
        assert_allclose(program(), iterated(a, b, M, 0.1, (0, 1), np.ones(M.shape)), rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_huge_penalty_does_not_magnify_the_rounding_of_the_mass(seed):
    weights = np.random.default_rng(seed).random(len(a))
    huge, fixed = (
        pot_accel.solve(M, weights, b, 0.1, "newton", unbalanced=(rho, 1)).value
        for rho in (1e15, np.inf)
    )
    assert huge == pytest.approx(fixed, 1e-9)


@pytest.mark.parametrize("options", [{}, {"stopThr": 1e-15}])
def test_a_large_mass_under_a_weak_penalty_draws_no_warning(options):
    with pot_accel.use():
        P = ot.sinkhorn_unbalanced(1e4 * a, 1e4 * b, M, 1, 1e-3, **options)
    assert_allclose(P, iterated(1e4 * a, 1e4 * b, M, 1, 1e-3), rtol=1e-8)
