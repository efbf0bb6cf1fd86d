from itertools import pairwise

import numpy as np
import ot
import pytest
from support import assert_solves, marginal_error, problem

import pot_accel

a, b, M = problem()


def test_the_error_squares_near_the_end():
    result = pot_accel.solve(M, a, b, 0.01, "newton", tol=1e-15, cg_tol=1e-12, anneal=False)
    pairs = [(e, following) for e, following in pairwise(result.log["err"]) if 1e-8 < e < 1e-3]
    assert len(pairs) >= 2
    assert all(following < 300 * e**2 for e, following in pairs)


def test_the_default_takes_few_steps():
    log = pot_accel.solve(M, a, b, 1e-4, "newton").log
    assert 0 < log["n_newton"] <= len(log["err"]) < 50
    assert log["n_cg"] >= log["n_newton"]


@pytest.mark.parametrize(("size", "reg"), [(60, 2e-3), (400, 5e-4)])  # a dense and a sparse kernel
def test_better_preconditioners_take_fewer_iterations(size, reg):
    u, v, cost = problem(size, size)
    v = v**4 / (v**4).sum()
    counts = {}
    for name in ("none", "diagonal", "laplacian", "cholesky", "auto"):
        result = pot_accel.solve(cost, u, v, reg, "newton", preconditioner=name)
        assert_solves(result, u, v, cost, reg)
        counts[name] = result.log["n_cg"]
    assert (
        counts["none"] > counts["diagonal"] > 1.5 * counts["laplacian"] > 1.5 * counts["cholesky"]
    )
    assert counts["auto"] < counts["diagonal"]


def test_cg_options():
    def log(**options):
        return pot_accel.solve(M, a, b, 0.02, "newton", preconditioner="diagonal", **options).log

    capped, loose, tight = log(cg_max_iter=2), log(cg_tol=0.5), log(cg_tol=1e-10)
    assert capped["n_cg"] <= 2 * capped["n_newton"]
    assert tight["n_newton"] < loose["n_newton"]
    assert tight["n_cg"] / tight["n_newton"] > 3 * loose["n_cg"] / loose["n_newton"]


def test_a_factor_needs_the_entries():
    with pytest.raises(ValueError, match="entries in host memory"):
        pot_accel.solve(M, a, b, 0.02, "newton", preconditioner="cholesky", compiled=False)


def test_auto_says_what_ran():
    easy, hard = (pot_accel.solve(M, a, b, reg).log for reg in (10, 1e-4))
    assert (easy["method"], "n_newton" in easy) == ("rna", False)
    assert (hard["method"], hard["n_rna"] > 0) == ("newton", True)
    assert 0 < hard["n_newton"] < 50
    assert np.all(np.diff(hard["regs"]) < 0)


def test_outliers_that_the_sample_of_the_costs_misses():
    """Between points that are all in order, the cityblock cost is nothing but offsets."""
    X, Y = np.random.default_rng(0).normal(size=(2, 200, 2)) / 2
    Y += 5
    X[0], Y[0] = (6, -1), (-1, 6)
    cost, weights = ot.dist(X, Y, "cityblock"), ot.unif(200)
    result = pot_accel.solve(cost, reg=1e-4)
    assert_solves(result, weights, weights, cost, 1e-4)
    assert result.log["regs"][0] > 1e-2


@pytest.mark.parametrize("seed", [48, 86])
def test_a_long_way_is_not_taken_for_a_stall(seed):
    """The potentials of outliers move by thousands of nats, while the error stands still."""
    rng = np.random.default_rng(seed)
    cost, (u, v) = ot.dist(*rng.standard_t(1.5, (2, 300, 3))), rng.dirichlet(np.full(300, 0.2), 2)
    assert_solves(pot_accel.solve(cost, u, v, 0.03), u, v, cost, 0.03)


def test_full_steps_are_algorithm_1():
    reg, P, expected = 0.05, np.exp(-M / 0.05), []
    for _ in range(8):
        jacobian = np.block([[np.diag(P.sum(1)), P], [P.T, np.diag(P.sum(0))]])
        step = np.linalg.lstsq(jacobian, np.r_[a - P.sum(1), b - P.sum(0)], rcond=1e-13)[0]
        P = P * np.exp(step[:40, None] + step[40:])
        expected.append(marginal_error(P, a, b))
    result = pot_accel.solve(M, a, b, reg, "newton", full_steps=True, start="ones", anneal=False)
    np.testing.assert_allclose(result.log["err"][:8], expected, rtol=1e-6)
    assert_solves(result, a, b, M, reg)
    with pytest.raises(ValueError, match="`preconditioner`"):
        pot_accel.solve(M, a, b, reg, "newton", full_steps=True, preconditioner="cholesky")
