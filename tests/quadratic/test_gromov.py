"""`pot_accel.gromov`, against POT's iterates and the definition of the loss."""

import pickle
import warnings

import numpy as np
import ot
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from support import benchmark, clouds, frank_wolfe_gap, graph, host, unit, watch
from thresholds import both_sides, lowered

import pot_accel
from pot_accel import PointCloud, gromov
from pot_accel.solvers import Newton, Rna, Sor

oracles = benchmark("oracles")
X, Y, a, b = clouds(14, 11)
Ca, Cb, M = cdist(X, X), cdist(Y, Y), cdist(X, Y)
both_forms = pytest.mark.parametrize("reg", [0, 0.02], ids=["exact", "entropic"])


def random_problem(seed, largest=30):
    """Without ties. A third are asymmetric, and half are fused."""
    rng = np.random.default_rng(seed)
    X, Y, a, b = clouds(*rng.integers(3, largest, 2), rng.integers(2, 5), seed)
    Ca, Cb = (cdist(Z, Z) * (1 + (seed % 3 == 0) * rng.random((len(Z),) * 2)) for Z in (X, Y))
    return Ca, Cb, cdist(X, Y) if seed % 2 else None, a, b, rng.uniform(0.1, 0.9)


def pots_plan(Ca, Cb, M, a, b, alpha, reg=0, **options):
    prefix, fused = "entropic_" if reg else "", "" if M is None else "fused_"
    options |= {"epsilon": reg} if reg else {"tol_rel": 1e-13, "tol_abs": 0}
    options |= {} if M is None else {"M": M, "alpha": alpha}
    function = getattr(ot.gromov, f"{prefix}{fused}gromov_wasserstein")
    return function(C1=Ca, C2=Cb, p=a, q=b, **options)


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_it_ends_at_pots_plan(first):
    for seed in range(first, first + 25):
        *arrays, alpha = case = random_problem(seed)
        result = gromov(*arrays, alpha=alpha, tol=1e-13)
        assert abs(result.plan - pots_plan(*case)).sum() < 1e-6, seed
        assert oracles.gromov(result, *case, 0) == []


@pytest.mark.parametrize("seed", range(6))
def test_the_entropic_form_ends_at_pots_plan(seed):
    *arrays, alpha = case = random_problem(seed)
    expected = pots_plan(*case, 0.1)
    for as_large in (False, True):
        with lowered(as_large):
            result = gromov(*arrays, alpha=alpha, reg=0.1)
        assert abs(result.plan - expected).sum() < 1e-6
        assert oracles.gromov(result, *case, 0.1) == []


@pytest.mark.parametrize(("n", "m"), [(20, 20), (10, 7)])
def test_converged_means_a_gap_of_zero(n, m):
    """Graphs have tied vertices, and optima within a face."""
    for seed in range(60):
        A, B = graph(seed, n), graph(999 - seed, m)
        result = gromov(A, B)
        assert frank_wolfe_gap(result.plan, A, B) <= 1e-9 * result.value + 1e-14, seed
        assert oracles.gromov(result, A, B, None, ot.unif(n), ot.unif(m), 1, 0) == []


def test_a_convex_loss_ends_at_its_minimum_within_a_face():
    A, B = cdist(X, X), Y @ Y.T
    first, second = (gromov(A, B, None, a, b, init=ot.emd(a, b, x)) for x in (M, -M))
    assert frank_wolfe_gap(first.plan, A, B) < 1e-10
    assert np.count_nonzero(first.plan) > 14 + 11
    assert first.value == pytest.approx(second.value, 1e-9)


def test_the_error_is_the_relative_gap():
    cut = gromov(Ca, Cb, max_iter=1, warn=False)
    scale = min(Ca.var() + Cb.var(), cut.value)
    assert cut.error == pytest.approx(frank_wolfe_gap(cut.plan, Ca, Cb) / scale, 1e-5)
    assert cut.error > 1e-3


def hops(rng, n):
    edges = (rng.random((n, n)) < 2 / n) + np.eye(n, k=1)
    return shortest_path(edges, directed=False, unweighted=True)


@pytest.mark.parametrize("n", [12, 24])
def test_with_ties_the_loss_is_on_average_no_worse_than_pots(n):
    rng, w, logs = np.random.default_rng(n), ot.unif(n), []
    for _ in range(60):
        A, B, order = hops(rng, n), hops(rng, n), rng.permutation(n)
        ours = gromov(A, B).value
        pots = [ot.gromov.gromov_wasserstein2(C, B, w, w) for C in (A, A[order][:, order])]
        logs.append(np.log([ours / pots[0], pots[1] / pots[0]]))
    excess, renumbered = np.transpose(logs)
    assert excess.mean() <= renumbered.std() / np.sqrt(len(logs))


@pytest.mark.parametrize("fused", [False, True])
@both_sides
def test_squared_distances_need_no_matrix(fused, as_large):
    X, Y, a, b = clouds(50, 60, 2)
    pairs, a = [(X, X), (Y + 100, Y + 100), (X**2, Y)][: 2 + fused], unit(a * (a > a.min()))
    matrices = [cdist(*pair, "sqeuclidean") for pair in pairs] + [None] * (not fused)
    with lowered(as_large):
        lazy = gromov(*(PointCloud(*pair) for pair in pairs), a=a, b=b, reg=0.03, max_memory=5000)
        dense = gromov(*matrices, a, b, reg=0.03)
    assert "plan" not in vars(lazy)
    assert_allclose(lazy.apply(Y), dense.plan @ Y, atol=1e-8)
    assert_allclose(lazy.sparse_plan.toarray(), dense.plan, atol=1e-8)
    assert_allclose([lazy.value, lazy.value_linear], [dense.value, dense.value_linear], 1e-7)
    assert oracles.gromov(dense, *matrices, a, b, 0.5, 0.03) == []


@both_forms
def test_other_clouds_are_their_matrices(reg):
    spaces = (PointCloud(*pair, "euclidean") for pair in ((X, X), (Y, Y), (X, Y)))
    assert_allclose(gromov(*spaces, reg=reg).plan, gromov(Ca, Cb, M, reg=reg).plan, atol=1e-9)


@both_forms
@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_the_scale_of_the_costs_changes_nothing(reg, scale):
    plain = gromov(Ca, Cb, None, a, b, reg=reg)
    scaled = gromov(scale * Ca, scale * Cb, None, a, b, reg=reg * scale**2)
    assert scaled.n_iter == plain.n_iter > 1
    assert_allclose(scaled.plan, plain.plan, atol=1e-9)
    assert scaled.value == pytest.approx(plain.value * scale**2, 1e-7, 0)


@pytest.mark.parametrize("reg", [0, 1e-3])
def test_integer_matrices_and_a_small_reg(reg):
    rng, w = np.random.default_rng(0), ot.unif(15)
    A, B = hops(rng, 15), hops(rng, 15)
    result = gromov(A.astype(int), B.astype(np.uint8), reg=reg)
    assert result.converged
    assert oracles.gromov(result, A, B, None, w, w, 1, reg) == []


@both_forms
def test_init(reg):
    start = 0.9 * ot.emd(a, b, -M) + 0.1 * np.outer(a, b)
    result = gromov(Ca, Cb, None, a, b, reg=reg, init=start)
    assert abs(result.plan - pots_plan(Ca, Cb, None, a, b, 1, reg, G0=start)).sum() < 1e-6
    for init in (result, scipy.sparse.csr_array(result.plan)):
        assert gromov(Ca, Cb, None, a, b, reg=reg, init=init, tol=1e-7).n_iter == 1 < result.n_iter


@both_forms
def test_tol_max_iter_callback_and_progress(reg, capsys):
    full, seen = gromov(Ca, Cb, reg=reg, progress=True), []
    assert capsys.readouterr().err
    loose = gromov(Ca, Cb, reg=reg, tol=0.1, callback=seen.append)
    assert full.error <= 1e-9 < loose.error <= 0.1
    assert [each.n_iter for each in seen] == list(range(1, loose.n_iter + 1))
    for options, cause in (({"max_iter": 1}, "max_iter"), ({"callback": bool}, "callback")):
        with pytest.warns(UserWarning, match=f"did not converge.*{cause}"):
            cut = gromov(Ca, Cb, reg=reg, **options)
        assert (cut.converged, cut.n_iter) == (False, 1)
        assert_allclose(cut.plan.sum(0), ot.unif(11), atol=1e-9)
        assert cut.value == pytest.approx(oracles.gromov_terms(cut.plan, Ca, Cb, None, 1)[0])


def test_each_method_finds_the_plan(method):
    result = gromov(Ca, Cb, M, a, b, reg=0.05, method=method)
    assert oracles.gromov(result, Ca, Cb, M, a, b, 0.5, 0.05) == []


@pytest.mark.parametrize(("name", "runs"), [("newton", Newton), ("rna", Rna), ("sor", Sor)])
def test_the_method_that_is_named_runs(name, runs, monkeypatch):
    seen = {each: watch(monkeypatch, each) for each in (Newton, Rna, Sor)}
    with lowered():
        gromov(Ca, Cb, reg=0.05, method=name)
    assert [each for each in seen if seen[each]] == [runs]


def test_a_step_that_is_not_solved_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(pot_accel.solvers.Sor, "budget", 1)
    with pytest.warns(UserWarning, match="last transport problem was not solved"):
        result = gromov(Ca, Cb, None, a, b, reg=1e-3, method="sor", max_iter=3, tol=0.9)
    assert not result.converged


@both_forms
def test_the_oracle_can_fail(reg):
    result = gromov(Ca, Cb, M, a, b, reg=reg)
    assert oracles.gromov(result, Ca, Cb, M[::-1], a, b, 0.5, reg) == ["stationary", "value"]
    assert "marginals" in oracles.gromov(result, Ca, Cb, M, a[::-1], b, 0.5, reg)


def changed(matrix, value):
    matrix = matrix.copy()
    matrix[1, 2] = value
    return matrix


@both_forms
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Ca": changed(Ca, np.nan)}, r"Ca\[1, 2\] is nan"),
        ({"Cb": changed(Cb, np.inf)}, r"Cb\[1, 2\] is inf"),
        ({"M": changed(M, np.nan)}, r"M\[1, 2\] is nan"),
        ({"Ca": M}, "`Ca` must be a square matrix"),
        ({"Ca": PointCloud(X, X[::-1])}, "same points twice"),
        ({"M": M.T}, r"`M` must have shape \(14, 11\)"),
        ({"a": b}, r"`a` must have shape \(14,\)"),
        ({"b": 2 * b}, "mass"),
        ({"alpha": 1.1}, r"`alpha` must lie in \[0, 1\]"),
        ({"alpha": np.nan}, r"`alpha` must lie in \[0, 1\]"),
        ({"init": M}, "marginals are `a` and `b`"),
        ({"init": M.T}, "`init` must be a plan of shape"),
        ({"reg": 0, "method": "newton"}, "needs a positive `reg`"),
        ({"reg": -1}, "`reg`"),
    ],
)
def test_bad_input(reg, changes, message):
    with pytest.raises(ValueError, match=message):
        gromov(**{"Ca": Ca, "Cb": Cb, "M": M, "a": a, "b": b, "reg": reg} | changes)


@both_forms
def test_the_arguments_are_not_written_to(reg):
    arrays = [x.copy() for x in (Ca, Cb, M, a, b, np.outer(a, b))]
    for array in arrays:
        array.flags.writeable = False
    assert gromov(*arrays[:5], reg=reg, init=arrays[5]).converged


@both_forms
def test_backends(backend, reg):
    arrays = [backend.array(x) for x in (Ca, Cb, M, a, b)]
    result = gromov(*arrays, reg=reg, **backend.options)
    assert type(result.plan) is type(arrays[0])
    assert_allclose(host(result.plan), gromov(Ca, Cb, M, a, b, reg=reg).plan, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"reg": 0.02}, {"reg": 0.02, "max_memory": 1000}])
def test_a_result_can_be_stored(options):
    result = gromov(PointCloud(X, X), PointCloud(Y, Y), PointCloud(X, Y), **options)
    again = pickle.loads(pickle.dumps(result))
    assert_allclose(again.apply(Y), result.plan @ Y, atol=1e-12)
    assert (again.value, again.value_quad) == (result.value, result.value_quad)


def test_gradients_of_the_exact_loss():
    torch = pytest.importorskip("torch")
    rng, point = np.random.default_rng(0), random_problem(3, 12)
    tensors = [torch.tensor(x, dtype=float, requires_grad=True) for x in point]
    gromov(*tensors[:5], alpha=tensors[5], tol=1e-14).value.backward()
    plan = gromov(*point[:5], alpha=point[5], tol=1e-14).plan

    def loss(k, change):
        *arrays, alpha = *point[:k], point[k] + change, *point[k + 1 :]
        start = pot_accel.round_plan(plan, *arrays[3:])
        return gromov(*arrays, alpha=alpha, init=start, tol=1e-14).value

    for k, tensor in enumerate(tensors):
        step = 1e-7 * rng.normal(size=tensor.shape)
        step = step - step.mean() if k in (3, 4) else step
        slope = (tensor.grad.numpy() * step).sum()
        assert slope == pytest.approx((loss(k, step) - loss(k, -step)) / 2, 1e-4, 0), k
    with pytest.raises(ValueError, match="derivatives only with reg=0"):
        gromov(*tensors[:2], reg=0.1)
    result = gromov(*tensors[:3])
    for part in (result.value_linear, result.value_quad):
        with pytest.raises(RuntimeError, match="no derivatives of `value_linear`"):
            (result.value + part).backward(retain_graph=True)


def test_jax_cannot_trace_it(jax):
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.grad(lambda C: gromov(C, Cb).value)(Ca)


def test_a_pair_of_outliers_does_not_end_it_early():
    Ca, Cb = (cdist(Z, Z) for Z in np.random.default_rng(0).random((2, 30, 2)) ** 2)
    for C in (Ca, Cb):
        C[0, 1:] = C[1:, 0] = 1e4
    assert gromov(Ca, Cb).value == pytest.approx(ot.gromov.gromov_wasserstein2(Ca, Cb), 1e-4)


@both_forms
def test_scales_that_cannot_be_squared_are_refused(reg):
    with pytest.raises(ValueError, match="too small to square"):
        gromov(1e-170 * Ca, 1e-170 * Cb, reg=reg)
    for mass in (1e-200, 1e200):
        with pytest.raises(ValueError, match="out of range at a mass"):
            gromov(Ca, Cb, None, mass * a, mass * b, reg=reg)


def test_warn_false_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not gromov(Ca, Cb, max_iter=1, warn=False).converged
