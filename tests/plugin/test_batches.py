"""Each problem of a batch gets the answer of a single solve."""

from functools import partial

import numpy as np
import ot
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import BATCH, PRODUCT_METHODS, problem, reference, unit

import pot_accel
from pot_accel.problems.entropic import Entropic

a, b, M = map(np.stack, zip(*(problem(20, 15, seed) for seed in range(12)), strict=True))
needs_batches = pytest.mark.skipif(not hasattr(ot, "solve_batch"), reason="this POT has none")


def solve_batch(M, a, b, reg, method, **options):
    return ot.solve_batch(M, reg, a, b, tol=1e-10, **{BATCH: method}, **options)


def one_by_one(M, a, b, reg):
    return [reference(*weights, cost, reg) for cost, *weights in zip(M, a, b, strict=True)]


@pytest.fixture
def engine_runs(monkeypatch):
    """The shape of each problem that reaches the general engine."""
    seen, solve = [], Entropic.solve
    monkeypatch.setattr(
        Entropic, "solve", lambda self, run: seen.append(self.cost.shape) or solve(self, run)
    )
    return seen


@needs_batches
def test_a_zero_padded_batch(method, engine_runs):
    u = np.array([unit(row * (np.arange(20) <= 2 * k)) for k, row in enumerate(a)])
    v = np.array([unit(row * (np.arange(15) >= k)) for k, row in enumerate(b)])
    result = solve_batch(M, u, v, 0.05, method)
    assert_allclose(result.plan, one_by_one(M, u, v, 0.05), atol=1e-9)
    assert np.isfinite(result.value).all()
    assert len(engine_runs) == (0 if method in ("auto", "rna", "newton") else 12)


@needs_batches
def test_a_batch_of_unequal_masses_is_one_compiled_call(engine_runs):
    masses = np.logspace(-6, 6, 12)[:, None]
    result = solve_batch(M + masses[..., None] ** 0.3, masses * a, masses * b, 0.1, "auto")
    assert_allclose(result.plan / masses[..., None], one_by_one(M, a, b, 0.1), atol=1e-9)
    assert not engine_runs
    assert result.log["n_iter"] > 3


@pytest.mark.parametrize("method", PRODUCT_METHODS)
def test_the_columns_of_b(method):
    costs, log = ot.sinkhorn(a[0], b.T, M[0], 0.05, method, log=True)
    assert_allclose(costs, [(reference(a[0], v, M[0], 0.05) * M[0]).sum() for v in b], rtol=1e-7)
    assert log["converged"]
    assert log["niter"] > 3
    assert log["method"] in (("sinkhorn", "rna", "newton") if method == "auto" else (method,))


@needs_batches
def test_problems_that_the_compiled_solver_leaves_unfinished(engine_runs):
    costs = M * np.logspace(0, 5, 12)[:, None, None]
    result = solve_batch(costs, a, b, 0.02, "auto")
    assert 0 < len(engine_runs) < 8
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


def test_columns_share_a_kernel_or_build_their_own():
    B = np.tile(b.T, 20)
    B[:3, ::7] = 0
    B /= B.sum(0)
    for reg in (0.1, 2e-3):
        expected = [pot_accel.solve(M[0], a[0], v, reg, "newton").value_linear for v in B.T[:15]]
        assert_allclose(ot.sinkhorn(a[0], B, M[0], reg, "auto")[:15], expected, rtol=1e-7)


def test_columns_on_a_cost_that_is_no_matrix():
    cost = scipy.sparse.csr_matrix(M[0])
    assert_allclose(ot.sinkhorn(a[0], b.T, cost, 0.1, "auto"), ot.sinkhorn(a[0], b.T, M[0], 0.1))


@needs_batches
@pytest.mark.parametrize("name", ["auto", "newton"])
def test_torch_gradients_of_batches_and_columns(name):
    torch = pytest.importorskip("torch")
    point = [torch.tensor(x, requires_grad=True) for x in (M[:3, :4, :3], a[:3, :4], b[:3, :3])]

    def function(M, a, b):
        a, b = a / a.sum(1, keepdim=True), b / b.sum(1, keepdim=True)
        result = ot.solve_batch(M, 0.2, a, b, tol=1e-14, grad="autodiff", **{BATCH: name})
        columns = ot.sinkhorn(a[0], b.T, M[0], 0.2, name, stopThr=1e-14)
        return result.plan, result.value, result.value_linear, columns

    options = {"atol": 1e-7, "fast_mode": True}
    assert torch.autograd.gradcheck(function, point, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(function, point, **options)
    assert torch.autograd.gradcheck(
        lambda M: function(M, *(x.detach() for x in point[1:])), point[:1], **options
    )


@needs_batches
def test_jax_gradients_of_batches_and_columns(jax):
    def loss(M):
        result = ot.solve_batch(M, 0.2, a, b, tol=1e-13, grad="autodiff", **{BATCH: "auto"})
        return (result.plan**2).sum() + ot.sinkhorn(
            a[0], b.T, M[0], 0.2, "auto", stopThr=1e-13
        ).sum()

    slope = (jax.jit(jax.grad(loss))(M) * M**2).sum()
    assert float(slope) == pytest.approx(
        (loss(M + 1e-6 * M**2) - loss(M - 1e-6 * M**2)) / 2e-6, rel=1e-6
    )


@needs_batches
@pytest.mark.parametrize("shape", [(4, 4), (3, 9), (17, 6)])
@pytest.mark.parametrize("limit", [1, 2, 5])
@pytest.mark.parametrize("reg", [0.02, 1e-6])
def test_a_batch_of_a_few_iterations_has_pots_own_plans(shape, limit, reg):
    """Its first and last half steps are not counted, which puts it two iterations ahead."""
    costs = np.random.default_rng(0).random((20, *shape))
    program = partial(ot.solve_batch, costs, reg, tol=1e-12)
    with pot_accel.use(), pytest.warns(UserWarning, match="did not converge"):
        ours = program(max_iter=limit)
    assert_allclose(ours.plan, program(max_iter=limit + 2).plan, atol=1e-9)


@needs_batches
@pytest.mark.parametrize("name", ["auto", "rna"])
def test_a_batch_that_is_cut_off_has_exact_columns_as_in_pot(name):
    costs = np.random.default_rng(0).random((20, 8, 5))
    theirs = ot.solve_batch(costs, 0.01, max_iter=5).plan
    with pot_accel.use(name), pytest.warns(UserWarning, match="did not converge"):
        ours = ot.solve_batch(costs, 0.01, max_iter=5).plan
    assert_allclose(ours.sum(1), theirs.sum(1), rtol=1e-7)
    assert (abs(ours.sum(2) - 1 / 8).sum(1) <= abs(theirs.sum(2) - 1 / 8).sum(1) + 1e-7).all()
