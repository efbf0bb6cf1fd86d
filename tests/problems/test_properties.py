"""Relations that hold for any problem."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import METHODS, assert_solves, benchmark, clouds, gibbs, marginal_error, unit
from thresholds import both_sides, lowered

import pot_accel

awkward, oracles = benchmark("awkward"), benchmark("oracles")


@st.composite
def problems(draw, regs=(-2.5, 1)):
    """Weights over ten decades, some of them zero, and costs that may tie."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m, decades = draw(st.integers(1, 25)), draw(st.integers(1, 25)), draw(st.integers(0, 10))
    a, b = (
        10 ** rng.uniform(-decades, 0, k) * (np.arange(k) % 4 != draw(st.integers(1, 6)))
        for k in (n, m)
    )
    M = rng.random((n, m))
    return unit(a), unit(b), M.round(1) if draw(st.booleans()) else M, 10 ** draw(st.floats(*regs))


def awkward_problems(decades=(-3, 0)):
    kinds = (st.sampled_from(list(x)) for x in (awkward.WEIGHTS, awkward.POINTS))
    return st.builds(awkward.problem, st.integers(0, 2**32), st.just(30), *kinds, st.just(decades))


def solve(as_large, *arguments, **options):
    with lowered(as_large):
        return pot_accel.solve(*arguments, **options)


@given(problems(), st.sampled_from(METHODS), st.booleans())
def test_optimal_or_warned(problem, method, as_large):
    a, b, M, reg = problem
    result = solve(as_large, M, a, b, reg, method, warn=False, max_iter=3000)
    assert result.converged == (marginal_error(result.plan, a, b) <= 1e-9)
    if result.converged:
        assert_solves(result, a, b, M, reg)


@both_sides
@given(problems(regs=(-6, 1)))
def test_auto_converges_and_is_near_the_exact_cost(as_large, problem):
    a, b, M, reg = problem
    result = solve(as_large, M, a, b, reg)
    assert_solves(result, a, b, M, reg)
    assert -1e-7 <= result.value_linear - ot.emd2(a, b, M) <= reg * np.log(min(M.shape)) + 1e-7


@both_sides
@given(awkward_problems(), st.booleans())
def test_auto_is_right_on_what_users_pass(as_large, case, lazy):
    cost = pot_accel.PointCloud(case.X, case.Y, case.metric) if lazy else case.M
    result = solve(as_large, cost, case.a, case.b, case.reg)
    assert oracles.entropic(result, case.a, case.b, case.costs if lazy else case.M, case.reg) == []


@both_sides
@given(awkward_problems((-2, 0)))
def test_offsets_and_a_common_factor_of_the_weights_change_no_plan(as_large, case):
    a, b, mass = case.a, case.b, case.a.sum()
    one = solve(as_large, case.M, a, b, case.reg, tol=1e-11)
    other = solve(as_large, case.costs, a / mass, b / mass, case.reg, tol=1e-11)
    assert abs(one.plan / mass - other.plan).sum() < 1e-8


@given(problems(), st.booleans())
def test_transposing_the_problem_transposes_the_plan(problem, as_large):
    a, b, M, reg = problem
    one = solve(as_large, M, a, b, reg, tol=1e-12)
    other = solve(as_large, M.T, b, a, reg, tol=1e-12)
    assert abs(one.plan - other.plan.T).sum() < 1e-8


@both_sides
@given(problems())
def test_the_certificate_brackets_the_exact_cost(as_large, problem):
    a, b, M, _ = problem
    result, exact = solve(as_large, M + 1, a, b, 0, rtol=1e-6), ot.emd2(a, b, M + 1)
    assert result.lower_bound - 1e-12 <= exact <= result.value + 1e-12
    assert result.value == pytest.approx(result.lower_bound, rel=1e-6)


@pytest.mark.parametrize("dimension", [2, 10])
def test_the_final_check_of_a_screened_cloud_skips_nothing_that_counts(dimension):
    X, Y, a, b = clouds(200, 200, dimension)
    result = solve(True, pot_accel.PointCloud(X, Y), a, b, reg := 0.002 * dimension, tol=1e-3)
    P = gibbs(*result.potentials, ot.dist(X, Y), reg)
    for found, axis in zip(result.marginals, (1, 0), strict=True):
        np.testing.assert_allclose(found, P.sum(axis), rtol=1e-12)


@given(problems())
def test_rounding_is_feasible_and_moves_little(problem):
    a, b, M, reg = problem
    P = reg * M * np.outer(a, b)
    rounded = pot_accel.round_plan(P, a, b)
    assert rounded.min() >= 0
    assert marginal_error(rounded, a, b) < 1e-15
    assert abs(rounded - P).sum() <= 2 * (abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum()) + 1e-15
