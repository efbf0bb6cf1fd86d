from itertools import islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import (
    assert_solves,
    gibbs,
    problem,
    reference,
    sinkhorn_errors,
    sinkhorn_iterates,
    trace,
    unit,
)

import pot_accel
from pot_accel import theory
from pot_accel.solvers.sor import Sor, largest_safe_relaxation

a, b, M = problem()


def phi(omega, x):
    return x * (1 - x**-omega) - omega * np.log(x)


def true_rate(P):
    return np.linalg.svd(P / np.sqrt(np.outer(P.sum(1), P.sum(0))), compute_uv=False)[1] ** 2


def run(reg, **options):
    return pot_accel.solve(M, a, b, reg, "sor", anneal=False, **options)


@pytest.mark.parametrize(("omega", "safeguard"), [(1.0, True), (1.4, False), (0.7, True)])
def test_a_fixed_relaxation_is_the_textbook_iteration(omega, safeguard):
    errors = run(0.05, relaxation=omega, safeguard=safeguard).log["err"][:15]
    assert_allclose(errors, sinkhorn_errors(a, b, M, 0.05, 15, omega), rtol=1e-6)


def test_the_default_overrelaxes():
    result, rate = run(0.005), true_rate(reference(a, b, M, 0.005))
    assert result.log["relaxation"] == pytest.approx(pot_accel.optimal_relaxation(rate), abs=0.08)
    assert sinkhorn_errors(a, b, M, 0.005, 3 * result.n_iter)[-1] > 1e-9


def test_each_half_step_lowers_the_lyapunov_function_by_eq_24():
    reg, target, throttled = 0.01, 1.95, 0
    best = reference(a, b, M, reg)

    def lyapunov(P):
        return (best * np.log(best / P) - best + P).sum()

    for (f, g), (f1, g1) in pairwise(trace(Sor(relaxation=target), a, b, M, reg, 25)):
        plans = [gibbs(*pair, M, reg) for pair in ((f, g), (f, g1), (f1, g1))]
        for before, after, move, w, axis in zip(
            plans, plans[1:], (g1 - g, f1 - f), (b, a), (0, 1), strict=False
        ):
            ratio = before.sum(axis) / w
            omega = -move @ np.log(ratio) / (np.log(ratio) @ np.log(ratio))
            assert 1 - 1e-9 <= omega <= target + 1e-9
            assert phi(omega, ratio).min() >= -1e-12
            x = ratio.min()
            largest = brentq(phi, 1, 2, args=(x,))
            assert omega == pytest.approx(np.clip(largest - 1e-3, 1, target), abs=1e-6)  # eq. 29
            assert lyapunov(before) - lyapunov(after) == pytest.approx(
                w @ phi(omega, ratio), rel=1e-5
            )
            throttled += omega < target - 1e-3
    assert 0 < throttled < 50


@pytest.mark.parametrize("t", [-30, -5, -1, -0.05, -1e-3])
def test_the_largest_safe_relaxation_is_the_root_of_eq_25(t):
    root = brentq(lambda omega: np.expm1(t) - np.expm1((1 - omega) * t) - omega * t, 1, 2)
    assert largest_safe_relaxation(t) == pytest.approx(root, abs=1e-6)
    assert root >= 2 + t / 3


def test_the_security_distance_caps_the_relaxation():
    capped = run(0.05, relaxation=1.9, security=0.999)
    assert_allclose(capped.log["err"][:10], sinkhorn_errors(a, b, M, 0.05, 10), rtol=0.02)


@pytest.mark.parametrize("omega", [1.0, 1.3, 1.9])
def test_the_observed_rate_is_eq_32(omega):
    errors = run(0.01, relaxation=omega, tol=1e-13).log["err"]
    observed = (errors[-2] / errors[-102]) ** (1 / 100)
    assert observed == pytest.approx(
        pot_accel.sor_rate(omega, true_rate(reference(a, b, M, 0.01))), abs=5e-3
    )


@pytest.mark.parametrize("rule", ["once", "spectral"])
def test_estimates_come_near_the_optimum(rule):
    result = run(0.02, relaxation=rule, estimate_after=80)
    best = pot_accel.optimal_relaxation(true_rate(reference(a, b, M, 0.02)))
    assert result.log["relaxation"] == pytest.approx(best, abs=0.02)
    assert_solves(result, a, b, M, 0.02)


@pytest.mark.parametrize("rule", ["once", "spectral"])
def test_each_estimate_is_its_own_formula(rule):
    plans = [gibbs(*pair, M, 0.02) for pair in islice(sinkhorn_iterates(a, b, M, 0.02), 7)]
    before, now = (abs(plans[k].sum(0) - b).sum() for k in (4, 6))
    rate = true_rate(plans[6]) if rule == "spectral" else np.sqrt(now / before)
    found = run(0.02, relaxation=rule, estimate_after=6).log["relaxation"]
    assert found == pytest.approx(2 / (1 + np.sqrt(1 - rate)), rel=1e-7)


def test_the_a_priori_relaxation_is_faster_than_sinkhorn():
    cost, u = 1 - np.eye(3), np.array([0.3, 0.3, 0.4])
    result = pot_accel.solve(cost, u, u[::-1], 0.7, "sor", relaxation="a_priori")
    assert 1 < result.log["relaxation"] < 1 + true_rate(result.plan)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (5, 3), (3, 5)])
@pytest.mark.parametrize("seed", range(5))
def test_the_a_priori_bounds_enclose_the_rate(shape, seed):
    rng = np.random.default_rng(seed)
    cost, (u, v) = rng.random(shape), (unit(rng.random(k) + 0.5) for k in shape)
    K, rate = np.exp(-cost / 0.3), true_rate(reference(u, v, cost, 0.3))
    eta = np.einsum("ik,jl,jk,il->ijkl", K, K, 1 / K, 1 / K).max()
    ratio = pot_accel.birkhoff_ratio(cost, 0.3)
    assert ratio == pytest.approx((eta**0.5 - 1) / (eta**0.5 + 1))
    assert 0 < theory.rate_lower_bound(K, u, v) <= rate <= ratio**2
    assert 1 < pot_accel.relaxation_range(cost, u, v, 0.3)[1] <= min(1 + rate, 2 / (1 + ratio))


@pytest.mark.parametrize("size", [10, 90])
def test_the_sinkhorn_rate_of_a_plan(size):
    P = reference(*problem(size + 5, size), 0.05)
    assert pot_accel.sinkhorn_rate(P) == pytest.approx(true_rate(P))
    assert pot_accel.sinkhorn_rate(np.ones((size, size))) == pytest.approx(0, abs=1e-12)


def test_unguarded_divergence_is_reported():
    with pytest.warns(UserWarning, match="^Sinkhorn did not converge"):
        result = run(1e-4, relaxation=1.999, safeguard=False, max_iter=300)
    assert np.isfinite(result.plan).all()
