from itertools import pairwise

import numpy as np
import pytest
from support import assert_solves, problem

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
