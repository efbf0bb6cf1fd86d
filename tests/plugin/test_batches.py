"""Many small problems are iterated together, and each gets the answer of a single solve."""

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import BATCH, PRODUCT_METHODS, problem, reference, unit, watch

import pot_accel
from pot_accel.solvers.newton import Newton

a, b, M = map(np.stack, zip(*(problem(20, 15, seed) for seed in range(12)), strict=True))
needs_batches = pytest.mark.skipif(not hasattr(ot, "solve_batch"), reason="this POT has none")


def solve_batch(M, a, b, reg, method, **options):
    return ot.solve_batch(M, reg, a, b, tol=1e-10, **{BATCH: method}, **options)


def one_by_one(M, a, b, reg):
    return [reference(*weights, cost, reg) for cost, *weights in zip(M, a, b, strict=True)]


@pytest.fixture
def widths(monkeypatch):
    return watch(monkeypatch, Newton)


@needs_batches
def test_a_zero_padded_batch(method, widths):
    u = np.array([unit(row * (np.arange(20) <= 2 * k)) for k, row in enumerate(a)])
    v = np.array([unit(row * (np.arange(15) >= k)) for k, row in enumerate(b)])
    result = solve_batch(M, u, v, 0.05, method)
    assert_allclose(result.plan, one_by_one(M, u, v, 0.05), atol=1e-9)
    assert np.isfinite(result.value).all()
    assert method != "newton" or widths[0] == np.count_nonzero(v)


@needs_batches
def test_a_batch_is_iterated_as_one(widths):
    masses = np.logspace(-6, 6, 12)[:, None]
    result = solve_batch(M + masses[..., None] ** 0.3, masses * a, masses * b, 0.1, "newton")
    assert_allclose(result.plan / masses[..., None], one_by_one(M, a, b, 0.1), atol=1e-9)
    assert widths[0] == 12 * 15
    assert widths.count(15) <= 2
    assert result.log["n_iter"] > 3


@pytest.mark.parametrize("method", PRODUCT_METHODS)
def test_the_columns_of_b(method):
    costs, log = ot.sinkhorn(a[0], b.T, M[0], 0.05, method, log=True)
    assert_allclose(costs, [(reference(a[0], v, M[0], 0.05) * M[0]).sum() for v in b], rtol=1e-7)
    assert log["converged"]
    assert log["niter"] > 3
    assert log["method"] in (("rna", "newton") if method == "auto" else (method,))


@needs_batches
def test_problems_that_the_joint_solve_leaves_unfinished(widths):
    costs = M * np.logspace(0, 3, 12)[:, None, None]
    result = solve_batch(costs, a, b, 0.02, "newton")
    assert {12 * 15, 15} == set(widths)
    for plan, *triple in zip(result.plan, costs, a, b, strict=True):
        assert_allclose(plan, pot_accel.solve(*triple, 0.02, tol=1e-12).plan, atol=1e-8)


@needs_batches
def test_forbidden_pairs():
    costs = np.where(np.eye(20, 15), np.inf, M)
    result = solve_batch(costs, a, b, 0.05, "auto")
    assert_allclose(result.plan, one_by_one(costs, a, b, 0.05), atol=1e-9)


@needs_batches
def test_one_bad_problem_is_reported():
    last = (np.arange(12) == 11)[:, None]
    with pytest.raises(ValueError, match="same mass"):
        solve_batch(M, a, np.where(last, 2 * b, b), 0.05, "auto")
    with pytest.raises(ValueError, match="NaN"):
        solve_batch(np.where(last[..., None], np.nan, M), a, b, 0.05, "auto")
    with pytest.warns(UserWarning, match="did not converge.*batch"):
        assert "12 of 12 failed" in solve_batch(M, a, b, 0.01, "sor", max_iter=1).status
