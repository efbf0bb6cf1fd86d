"""Exact unbalanced transport, judged by its conditions of optimality."""

from unittest import mock

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import kl_div
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.compiled import core
from pot_accel.linalg import forest
from pot_accel.linalg.simplex import Flows, Vertex


def problem(seed, n=7, m=9):
    rng = np.random.default_rng(seed)
    return ot.dist(rng.random((n, 2)), rng.random((m, 2))), rng.random(n) + 0.1, rng.random(m) + 0.1


def assert_optimal(result, M, a, b, rho):
    """Feasible duals whose objective is the plan's prove that both are optimal."""
    P, (f, g) = np.asarray(result.plan), result.potentials
    primal, dual = P[P > 0] @ M[P > 0], 0
    assert result.value_linear == pytest.approx(primal)
    for sums, w, x, penalty in zip((P.sum(1), P.sum(0)), (a, b), (f, g), rho, strict=True):
        if penalty == np.inf:
            assert_allclose(sums, w, 1e-9, 1e-14)
            dual += w @ x
        else:
            primal += penalty * kl_div(sums, w).sum()
            dual -= penalty * w[w > 0] @ np.expm1(-x[w > 0] / penalty)
    assert result.converged
    assert P.min() >= 0
    assert np.count_nonzero(P) < sum(P.shape)
    assert (f[:, None] + g <= M + 1e-12).all()
    assert_allclose([result.value, result.lower_bound, dual], primal, 1e-8, 1e-9)


PENALTIES = [(1, 1), (1e-3, 1e-3), (0.05, 30), (1e4, 1e4), (np.inf, 0.3), (2, np.inf)]
TWISTS = ["none", "ties", "zeros", "forbidden", "huge", "tails", "negative", "outlier"]


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(PENALTIES), st.sampled_from(TWISTS), st.booleans())
def test_the_plan_is_optimal(seed, rho, twist, as_large):
    rng = np.random.default_rng(seed)
    M, a, b = problem(seed, *rng.integers(1, 25, 2))
    if twist == "ties":
        M, a, b = M.round(1), ot.unif(len(a)), ot.unif(len(b))
    elif twist == "zeros":
        a[1::3] = b[1::2] = 0
    elif twist in ("forbidden", "huge"):
        M[1:, 1:][rng.random(M[1:, 1:].shape) < 0.7] = np.inf if twist == "forbidden" else 1e12
    elif twist == "tails":
        a, b = a**30, b**30
    M -= min(*rho, 1) * (twist == "negative")
    M[0] += 50 * (twist == "outlier")
    with lowered(as_large):
        assert_optimal(pot_accel.solve(M, a, b, 0, unbalanced=rho), M, a, b, rho)


def test_one_pair_has_a_closed_form():
    result = pot_accel.solve([[3.0]], [2.0], [8.0], unbalanced=1.5)
    assert result.plan == pytest.approx(4 / np.e)


@both_sides
def test_every_host_cost_and_points_without_a_partner(as_large):
    _, a, b = problem(0, 12, 12)
    x = np.linspace(0, 1, 12)
    M = (x[:, None] - x) ** 2
    sparse = np.where((M < 0.1) & (x[:, None] < 1), M + 1, np.inf)
    costs = (pot_accel.PointCloud(x, x), M), (pot_accel.Grid((12,)), M), (sparse, sparse)
    for cost, matrix in (*costs, (scipy.sparse.csr_array(np.nan_to_num(sparse, posinf=0)), sparse)):
        with lowered(as_large):
            assert_optimal(pot_accel.solve(cost, a, b, unbalanced=0.7), matrix, a, b, (0.7, 0.7))


def test_the_certificate_refuses_a_forest_that_is_not_the_best():
    M, a, b = problem(1, 5, 5)
    diagonal = np.arange(5, dtype=np.int64)
    solver = forest.planted(a, b, (1, 1), Flows(diagonal, diagonal, a), M.diagonal().copy())
    assert solver.optimise(10**6)
    f, g, *_ = solver.duals()
    assert not Vertex.of(solver.finish((M - f[:, None] - g).min(1))).is_closed(1e-6)
    with (
        mock.patch.object(
            core, "solve_unbalanced_exactly", return_value=solver.finish(-np.ones(5))
        ),
        pytest.warns(pot_accel.ConvergenceWarning),
    ):
        assert not pot_accel.solve(M, a, b, unbalanced=1).converged


@pytest.mark.parametrize("fixed", [1, np.inf])
def test_the_value_has_the_gradients_of_finite_differences(fixed):
    torch = pytest.importorskip("torch")
    M, a, b, rho, X, Y = (
        torch.tensor(x, requires_grad=True)
        for x in (*problem(2, 3, 4), np.array(0.8), *np.random.default_rng(0).random((2, 4, 2)))
    )

    def value(M, a, b, rho):
        return pot_accel.solve(M, a, b, unbalanced=(rho, fixed)).value

    assert torch.autograd.gradcheck(value, (M, a, b, rho))
    assert torch.autograd.gradcheck(
        lambda X, Y, b: value(pot_accel.PointCloud(X, Y), None, b, 0.5), (X, Y, b)
    )
    with pytest.raises(RuntimeError, match="`value` alone"):
        pot_accel.solve(M, a, b, unbalanced=1).value_linear.backward()


def test_in_jax_the_gradient_of_the_value_is_the_plan(jax):
    M, a, b = problem(3)
    gradient = jax.grad(lambda M: pot_accel.solve(M, a, b, 0, unbalanced=1.0).value)(
        jax.numpy.asarray(M)
    )
    assert_allclose(gradient, pot_accel.solve(M, a, b, unbalanced=1.0).plan)


@pytest.mark.skipif(ot.__version__ < "0.9.5", reason="this POT states other problems")
@pytest.mark.parametrize("reg", [0, 0.1])
def test_pots_functions_get_the_optimum(reg):
    M, a, b = problem(4)
    best, module = pot_accel.solve(M, a, b, reg, unbalanced=(1, 2)), ot.unbalanced
    with pot_accel.use(exact=not reg):
        unified = ot.solve(M, a, b, reg, unbalanced=(1, 2), max_iter=1000, method="mm")
        plan, log = module.lbfgsb_unbalanced(a, b, M, reg, (1, 2), numItermax=1, log=True)
        for found in (
            module.mm_unbalanced(a, b, M, (1, 2), reg=reg, numItermax=1),
            plan,
            unified.plan,
        ):
            assert_allclose(found, best.plan, atol=1e-7)
        total = module.mm_unbalanced2(a, b, M, (1, 2), reg=reg, returnCost="total", numItermax=1)
        linear = module.mm_unbalanced2(a, b, M, (1, 2), reg=reg, numItermax=1)
    assert_allclose([total, unified.value, log["total_cost"], log["res"].fun], best.value)
    assert_allclose([linear, unified.value_linear, log["cost"]], best.value_linear, 1e-6)
    pots = module.mm_unbalanced2(a, b, M, (1, 2), reg=reg, returnCost="total", numItermax=5000)
    assert pots == pytest.approx(total, 1e-4)


@pytest.mark.parametrize(
    ("exact", "options"), [(False, {}), (True, {"div": "l2"}), (True, {"log": True})]
)
def test_what_stays_pots(exact, options):
    M, a, b = problem(5)
    pots = ot.unbalanced.mm_unbalanced(a, b, M, 1, numItermax=5, **options)
    with pot_accel.use(exact=exact):
        np.testing.assert_equal(
            ot.unbalanced.mm_unbalanced(a, b, M, 1, numItermax=5, **options), pots
        )
