"""Relations that hold for any problem."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import METHODS, assert_solves, marginal_error, unit

import pot_accel


@st.composite
def problems(draw, regs=(-2.5, 1)):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m, decades = draw(st.integers(1, 25)), draw(st.integers(1, 25)), draw(st.integers(0, 10))
    a, b = (
        10 ** rng.uniform(-decades, 0, k) * (np.arange(k) % 4 != draw(st.integers(1, 6)))
        for k in (n, m)
    )
    M = rng.random((n, m))
    return unit(a), unit(b), M.round(1) if draw(st.booleans()) else M, 10 ** draw(st.floats(*regs))


@given(problems(), st.sampled_from(METHODS))
def test_optimal_or_warned(problem, method):
    a, b, M, reg = problem
    result = pot_accel.solve(M, a, b, reg, method, warn=False, max_iter=3000)
    assert result.converged == (marginal_error(result.plan, a, b) <= 1e-9)
    if result.converged:
        assert_solves(result, a, b, M, reg)


@given(problems(regs=(-6, 1)))
def test_auto_converges_and_is_near_the_exact_cost(problem):
    a, b, M, reg = problem
    result = pot_accel.solve(M, a, b, reg)
    assert_solves(result, a, b, M, reg)
    assert -1e-7 <= result.value_linear - ot.emd2(a, b, M) <= reg * np.log(min(M.shape)) + 1e-7


@given(problems())
def test_transposing_the_problem_transposes_the_plan(problem):
    a, b, M, reg = problem
    one = pot_accel.solve(M, a, b, reg, tol=1e-12)
    other = pot_accel.solve(M.T, b, a, reg, tol=1e-12)
    assert abs(one.plan - other.plan.T).sum() < 1e-8


@given(problems())
def test_the_certificate_brackets_the_exact_cost(problem):
    a, b, M, _ = problem
    result, exact = pot_accel.solve(M + 1, a, b, 0, rtol=1e-6), ot.emd2(a, b, M + 1)
    assert result.lower_bound - 1e-12 <= exact <= result.value + 1e-12
    assert result.value == pytest.approx(result.lower_bound, rel=1e-6)


@given(problems())
def test_rounding_is_feasible_and_moves_little(problem):
    a, b, M, reg = problem
    P = reg * M * np.outer(a, b)
    rounded = pot_accel.round_plan(P, a, b)
    assert rounded.min() >= 0
    assert marginal_error(rounded, a, b) < 1e-15
    assert abs(rounded - P).sum() <= 2 * (abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum()) + 1e-15
