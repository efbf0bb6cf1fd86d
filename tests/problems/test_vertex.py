"""Exact transport by ``auto``: a true vertex, on every kind of cost."""

import logging
import re
import tracemalloc

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import benchmark, clouds, marginal_error, problem, python, unit

import pot_accel
from pot_accel.problems import vertex

cases = benchmark("cases")


@pytest.fixture(params=["direct", "annealed"])
def route(request, monkeypatch):
    if request.param == "annealed":
        monkeypatch.setattr(vertex, "DIRECT_ENTRIES", 0)
    return request.param


def assert_vertex(result, a, b, M):
    """Feasible, with feasible duals that are tight on its entries: so it is optimal."""
    P, (f, g) = result.plan, result.potentials
    assert result.converged
    assert P.min() >= 0
    assert np.count_nonzero(P) < np.count_nonzero(a) + np.count_nonzero(b)
    assert marginal_error(P, a, b) < 1e-13
    slack, size = M - f[:, None] - g, abs(P[P > 0] * M[P > 0]).sum()
    assert slack.min() >= -1e-14 * (abs(f).max() + abs(g).max())
    assert (P[P > 0] * slack[P > 0]).sum() <= 1e-9 * size + 1e-15
    assert result.value == pytest.approx((P[P > 0] * M[P > 0]).sum(), rel=1e-12)
    assert result.lower_bound <= result.value + 1e-13 * size


@pytest.mark.parametrize("family", cases.FAMILIES)
@pytest.mark.parametrize("seed", range(6))
def test_random_problems(route, family, seed):
    a, b, M, _ = cases.random_problem(family, seed, 150)
    result = pot_accel.solve(M, 3 * a, 3 * b, 0)
    assert_vertex(result, 3 * a, 3 * b, M)
    assert result.value <= 3 * ot.emd2(a, b, M) * (1 + 1e-9) + 1e-15 * M.max()
    assert bool(result.n_sweeps) == (route == "annealed" and max(a.max(), b.max()) < 1)


@given(st.integers(1, 40), st.integers(0, 2**32), st.sampled_from([1, 6]), st.sampled_from([0, -3]))
def test_a_uniform_square_problem_gives_a_permutation(n, seed, digits, shift):
    M = np.random.default_rng(seed).random((n, n)).round(digits) + shift
    result = pot_accel.solve(M, reg=0)
    assert np.count_nonzero(result.plan) == n
    assert_allclose(result.plan.max(1), 1 / n)
    assert result.value == pytest.approx(M[linear_sum_assignment(M)].mean(), abs=1e-13)


@pytest.mark.parametrize("builder", [cases.colours, cases.embeddings, cases.sphere, cases.line])
def test_larger_problems(route, builder):
    a, b, M = builder(np.random.default_rng(0), 560)
    result = pot_accel.solve(M, a, b, 0)
    assert_vertex(result, a, b, M)
    assert result.value == pytest.approx(ot.emd2(a, b, M, numItermax=10**7), rel=1e-10)
    assert result.log["n_simplex"] < 15
    assert builder is not cases.colours or np.count_nonzero(result.plan) == 560


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", "chebyshev"])
@pytest.mark.parametrize("dimension", [2, 20])
def test_clouds_with_equal_points_and_zero_weights(route, metric, dimension):
    X, Y, a, b = clouds(150, 130, dimension)
    X[:40], Y[:20], a[::7], b[3] = X[40:80], X[:20], 0, 0
    given = (lambda x, y: cdist(x, y, metric)) if metric == "chebyshev" else metric
    result = pot_accel.solve(pot_accel.PointCloud(X, Y, given), unit(a), unit(b), 0)
    assert_vertex(result, unit(a), unit(b), cdist(X, Y, metric))
    assert result.sparse_plan.nnz < 280
    assert_allclose(result.apply(Y), result.plan @ Y, atol=1e-15)
    assert_allclose(result.lazy_plan[3:9, 5], result.plan[3:9, 5])


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_grids(route, metric):
    a, b = (unit(w * (w > 0.2)) for w in np.random.default_rng(0).random((2, 144)))
    M = cdist(cases.square(12), cases.square(12), metric)
    assert_vertex(pot_accel.solve(pot_accel.Grid((12, 12), metric), a, b, 0), a, b, M)


def test_a_large_cloud_forms_no_matrix():
    X, Y, _, _ = clouds(6000, 6000)
    pot_accel.solve(pot_accel.PointCloud(X[:500], Y[:500]), reg=0)
    tracemalloc.start()
    result = pot_accel.solve(pot_accel.PointCloud(X, Y), reg=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.converged, result.sparse_plan.nnz) == (True, 6000)
    assert peak < 6000**2 * 4


@pytest.mark.parametrize("sparse", [False, True])
def test_forbidden_pairs_and_infeasibility(route, sparse):
    def solve(M):
        i, j = np.nonzero(np.isfinite(M))
        return pot_accel.solve(scipy.sparse.coo_matrix((M[i, j], (i, j))) if sparse else M, a, b, 0)

    a, b, M = problem()
    M[np.random.default_rng(1).random(M.shape) < 0.5] = np.inf
    assert_vertex(solve(M), a, b, M)
    M[:12, 4:], M[:12, :4] = np.inf, 1
    with pytest.warns(UserWarning, match="did not converge.*infeasible"):
        result = solve(M)
    assert not result.converged
    assert f"infeasible for {a[:12].sum() - b[:4].sum():.2g} of the mass" in result.status


@pytest.mark.parametrize("apart", [0, 1e3, 1e6])
def test_zero_and_tiny_costs(route, apart):
    rng = np.random.default_rng(0)
    X = rng.random((40, 2)) + apart * (np.arange(40) % 4)[:, None]
    assert pot_accel.solve(cdist(X, X, "sqeuclidean"), reg=0).value == 0
    M = cdist(X, X + 1e-3 * rng.normal(size=X.shape), "sqeuclidean")
    assert pot_accel.solve(M, reg=0).value == pytest.approx(M.diagonal().mean(), rel=1e-12)


def test_the_callback_still_stops_it():
    a, b, M = problem(470, 450)
    with pytest.warns(UserWarning, match="callback stopped"):
        assert not pot_accel.solve(M, a, b, 0, callback=lambda progress: True).converged


def test_emd_is_taken_only_on_request(caplog):
    a, b, M = problem(470, 450)
    a[:3], a[3] = 0, a[:4].sum()
    C1, C2 = M @ M.T / 400, M.T @ M / 400
    programs = [
        lambda: ot.emd(a, b, M),
        lambda: ot.emd2(a, np.c_[b, b[::-1]], M),
        lambda: ot.solve(M, a, b).plan,
        lambda: ot.da.EMDTransport().fit(Xs=M[:, :3], Xt=M.T[:, :3]).coupling_,
        lambda: ot.gromov.gromov_wasserstein2(C1, C2, a, b, tol_rel=0.5),
    ]
    taken = re.compile(r"(emd2?|solve|gromov_wasserstein2): solved by")
    for program in programs:
        expected = program()
        with caplog.at_level(logging.INFO, "pot_accel"):
            with pot_accel.use():
                # Only POT's Gromov loop has products that `use` sums in another order.
                assert_allclose(program(), expected, 1e-14 if program is programs[-1] else 0)
            assert not taken.search(caplog.text)
            with pot_accel.use(exact=True):
                assert_allclose(program(), expected, atol=1e-12)
            assert taken.search(caplog.text)
        caplog.clear()
    with pytest.raises(ValueError, match="`exact` needs"), pot_accel.use("sor", exact=True):
        pass


def test_emd2_keeps_pots_torch_gradients():
    torch = pytest.importorskip("torch")

    def gradients():
        tensors = [torch.tensor(x, requires_grad=True) for x in problem(470, 450)]
        return torch.autograd.grad(ot.emd2(*tensors), tensors)

    with pot_accel.use(exact=True):
        ours = gradients()
    torch.testing.assert_close(ours, gradients())


def test_the_launchers_flag(tmp_path):
    (tmp_path / "script.py").write_text(
        "import logging, sys, numpy, ot\n"
        "logging.basicConfig(stream=sys.stdout, level='INFO', format='%(message)s')\n"
        "ot.emd([], [], numpy.random.default_rng(0).random((470, 450)))\n"
    )
    assert (
        python(["-m", "pot_accel", "--exact", str(tmp_path / "script.py")])
        == "emd: solved by 'auto'"
    )


def test_one_heavy_column_does_not_blur_the_plan_that_gives_the_candidates(monkeypatch):
    regs, width = [], vertex.width

    def watched(problem, cost, reg, g):
        regs.append(reg)
        return width(problem, cost, reg, g)

    monkeypatch.setattr(vertex, "DIRECT_ENTRIES", 0)
    monkeypatch.setattr(vertex, "width", watched)
    cloud = pot_accel.PointCloud(*np.random.default_rng(0).random((2, 600, 2)))
    assert pot_accel.solve(cloud, None, unit(np.r_[1e4, np.ones(599)])).converged
    assert max(regs) < 0.03
