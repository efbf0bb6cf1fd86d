"""Barycenters, against their conditions of optimality, closed forms and finite differences."""

import pickle
import re

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from support import host, watch
from thresholds import both_sides, lowered

import pot_accel
from pot_accel import Grid, PointCloud, barycenter
from pot_accel.costs.repeated import RepeatedCost
from pot_accel.kernels.repeated import SeparateStorage, SharedStorage
from pot_accel.solvers.newton import Newton
from pot_accel.solvers.rna import Rna

W = np.array([0.2, 0.5, 0.3])


def histograms(n=30, count=3, seed=0, zeros=0.3):
    rng = np.random.default_rng(seed)
    A = rng.random((n, count)) * (rng.random((n, count)) > zeros)
    A[rng.integers(n, size=count), np.arange(count)] += 0.5
    return A / A.sum(0)


def cells(*shape):
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    return np.stack(axes, -1).reshape(-1, len(shape))


def gaussians(x, means, deviations):
    A = np.exp(-(((x[:, None] - means) / deviations) ** 2) / 2)
    return A / A.sum(0)


X = np.random.default_rng(0).random((30, 2))
A, M = histograms(), ot.dist(X)


def assert_optimal(result, A, M, reg, weights, debiased=False, tol=1e-9):
    """The plans have the Gibbs form, their marginals agree, and the potentials cancel."""
    assert result.converged
    p, (f, g) = host(result.barycenter).ravel(), map(host, result.potentials)
    plans = np.exp(f.T[:, :, None] + g.T[:, None] - M / reg)
    squares = ((plans.sum(2) - A.T) ** 2).sum() + ((plans.sum(1) - p) ** 2).sum()
    assert np.sqrt(squares) <= 1.01 * tol * p.sum()
    h = g @ weights
    if debiased:
        own = h + logsumexp(h - M / reg, axis=1)
        assert np.linalg.norm(np.exp(own - logsumexp(own)) - p / p.sum()) <= tol
    else:
        assert np.ptp(h) < 1e-9 * max(1, abs(g).max())


@pytest.mark.parametrize("method", ["auto", "rna", "newton", "mdot_pncg"])
@pytest.mark.parametrize("reg", [0.1, 5e-3])
def test_against_pots_log_domain(method, reg, quick_logsumexp):
    result = barycenter(M, A, W, reg, method)
    assert_optimal(result, A, M, reg, W)
    if method == "auto":
        expected = ot.barycenter(A, M, reg, W, "sinkhorn_log", stopThr=1e-8)
        assert abs(result.barycenter - expected).sum() < 1e-5


@pytest.mark.parametrize("debiased", [False, True])
def test_a_name_runs_that_method(monkeypatch, debiased):
    seen = {"rna": watch(monkeypatch, Rna), "newton": watch(monkeypatch, Newton)}
    plain = barycenter(M, A, W, 0.01, "rna", debiased, order=1, tol=1e-5, anneal=False).n_iter
    for name, other in (("rna", "newton"), ("newton", "rna")):
        seen[name].clear(), seen[other].clear()
        assert barycenter(M, A, W, 0.01, name, debiased, tol=1e-5, anneal=False).n_iter < plain / 2
        assert seen[name]
        assert not seen[other]


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("sor", {}, "row potentials"),
        ("greedy_stochastic", {}, "row potentials"),
        ("newton", {"full_steps": True}, "row potentials"),
        ("newton", {"preconditioner": "laplacian"}, "kernel's entries"),
        ("mdot_pncg", {"debiased": True}, "concave"),
        ("auto", {"rounding": True}, "one plan"),
    ],
)
def test_refusals(method, options, cause):
    with pytest.raises(ValueError, match=cause):
        barycenter(M, A, W, 0.1, method, **options)


@given(
    st.integers(0, 10**6),
    st.integers(1, 12),
    st.integers(1, 12),
    st.integers(1, 4),
    st.floats(-3.3, 1),
)
def test_random_problems(seed, n, m, count, exponent):
    rng = np.random.default_rng(seed)
    cost, inputs = ot.dist(rng.random((n, 2)), rng.random((m, 2))), 3 * histograms(n, count, seed)
    weights = rng.dirichlet(np.ones(count))
    assert_optimal(
        barycenter(cost, inputs, weights, 10**exponent), inputs, cost, 10**exponent, weights
    )


@pytest.mark.parametrize("debiased", [False, True])
def test_gaussians(debiased):
    """Janati et al., theorems 1 and 3: the variance grows by reg / 2, unless it is debiased."""
    x, reg, means = np.linspace(0, 1, 150), 2e-3, np.array([0.3, 0.5, 0.7])
    p = barycenter(Grid((150,)), gaussians(x, means, 0.04), W, reg, debiased=debiased).barycenter
    deviation = np.sqrt(0.04**2 + (0 if debiased else reg / 2))
    assert abs(p - gaussians(x, means @ W, deviation)[:, 0]).sum() < (3e-3 if debiased else 1e-7)


@pytest.mark.parametrize("method", ["auto", "rna", "newton"])
def test_debiased(method, quick_logsumexp):
    result = barycenter(M, A, W, 0.01, method, debiased=True, tol=1e-7)
    assert_optimal(result, A, M, 0.01, W, debiased=True, tol=1e-7)
    if method == "auto":
        expected = ot.bregman.barycenter_debiased(A, M, 0.01, W, "sinkhorn_log", stopThr=1e-7)
        assert abs(result.barycenter - expected).sum() < 1e-3


def spikes(size, *positions):
    return np.eye(size)[:, positions]


@both_sides
@pytest.mark.parametrize("method", ["auto", "rna", "newton"])
@pytest.mark.parametrize(
    ("shape", "ends", "reg"),
    [((21,), (2, 18), 0.05), ((31,), (0, 24), 0.01), ((5, 5), (0, 24), 0.1)],
)
def test_the_debiased_barycenter_of_spikes_is_a_spike(shape, ends, reg, method, as_large):
    with lowered(as_large):
        result = barycenter(Grid(shape), spikes(np.prod(shape), *ends), None, reg, method, True)
    assert result.converged
    assert result.barycenter[sum(ends) // 2] > 0.9


@pytest.mark.parametrize("depth", [25, 2000])
def test_the_debiased_certificate_refuses_missing_mass(depth):
    """All marginals agree if half the mass is near each end, and none is between."""
    cost, inputs = ot.dist(cells(21)), spikes(21, 2, 18)
    h = np.where(spikes(21, 1, 19).any(1), 0, -depth)
    logs = -cost[:, [2, 18]] / 0.05
    g = (h + logs.mean(1))[:, None] - logs
    with pytest.warns(UserWarning, match="did not converge"):
        wrong = barycenter(
            cost, inputs, None, 0.05, debiased=True, init=(g, g), max_iter=0, anneal=False
        )
    assert wrong.barycenter[[1, 19]] == pytest.approx(0.5)
    assert (wrong.converged, wrong.error > 0.1) == (False, True)
    assert barycenter(cost, inputs, None, 0.05, debiased=True, init=(g, g)).barycenter[10] > 0.9


def test_narrow_bumps_on_a_small_grid_take_few_sweeps():
    rng, points = np.random.default_rng(0), cells(8, 7)
    inputs = np.exp(-ot.dist(points, points[rng.integers(56, size=5)]) / 0.08**2)
    inputs, weights = inputs / inputs.sum(0), rng.dirichlet(np.ones(5))
    result = barycenter(Grid((8, 7)), inputs, weights, 1e-4)
    assert_optimal(result, inputs, ot.dist(points), 1e-4, weights)
    assert result.n_sweeps < 600


@pytest.mark.parametrize(("reg", "storage"), [(0.02, SharedStorage), (1e-4, SeparateStorage)])
@pytest.mark.parametrize("kind", ["matrix", "cloud", "grid"])
def test_the_kernel_is_shared_only_while_that_is_safe(monkeypatch, kind, reg, storage):
    built, build, points = [], RepeatedCost.build, cells(3, 5, 2)
    monkeypatch.setattr(RepeatedCost, "build", lambda *x: built.append(build(*x)) or built[-1])
    cost = {"matrix": ot.dist(points), "cloud": PointCloud(points, points), "grid": Grid((3, 5, 2))}
    assert_optimal(barycenter(cost[kind], A, W, reg), A, ot.dist(points), reg, W)
    assert type(built[-1]) is storage


def test_other_costs():
    near = np.where(M < 0.6, M, np.inf)
    i, j = np.nonzero(M < 0.6)
    for cost, matrix in (
        (PointCloud(X, X, max_memory=1000), M),
        (near, near),
        (scipy.sparse.coo_matrix((M[i, j], (i, j))), near),
    ):
        assert_optimal(barycenter(cost, A, W, 0.05), A, matrix, 0.05, W)


def test_the_kernels_share_a_clouds_budget(monkeypatch):
    built, build, budget = [], RepeatedCost.build, 15_000
    monkeypatch.setattr(RepeatedCost, "build", lambda *x: built.append(build(*x)) or built[-1])
    assert barycenter(PointCloud(X, X, max_memory=budget), histograms(zeros=0), W, 0.1).converged
    assert sum(storage.nbytes for storage in built[-1]._storages) <= budget


def test_a_stack_keeps_the_shape_of_its_grid():
    grid, stack = Grid((3, 5, 2)), A.T.reshape(3, 3, 5, 2)
    result, flat = barycenter(grid, stack, W, 0.01), barycenter(grid, A, W, 0.01)
    np.testing.assert_allclose(result.barycenter, flat.barycenter.reshape(3, 5, 2), atol=1e-8)
    assert result.potentials[0].shape == result.potentials[1].shape == stack.shape
    assert barycenter(grid, stack, W, 0.01, init=result, tol=1e-8).n_iter == 0


@pytest.mark.parametrize("light", [0, 1e-30, 1e-6])
def test_light_weights(light):
    result = barycenter(M, A, [2, light, 6], 0.01)
    expected = barycenter(M, A[:, ::2], [0.25, 0.75], 0.01).barycenter
    assert result.converged
    assert abs(result.barycenter - expected).sum() < 1e-7 + 100 * light
    assert np.isnan(result.potentials[1][:, 1]).all() == (light < 1e-20)


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_backends(backend, dtype, debiased):
    arrays = [backend.array(x.astype(dtype)) for x in (M, A, W)]
    for reg in (0.005,) if debiased else (0.1, 2e-3):
        result = barycenter(*arrays, reg, debiased=debiased, **backend.options)
        assert (type(result.barycenter), result.barycenter.dtype) == (
            type(arrays[1]),
            arrays[1].dtype,
        )
        expected = barycenter(M, A, W, reg, debiased=debiased).barycenter
        assert abs(host(result.barycenter) - expected).sum() < (1e-2 if debiased else 1e-4)
    assert (host(arrays[1]) == A.astype(dtype)).all()


@pytest.mark.parametrize("debiased", [False, True])
def test_stopping_and_resuming(debiased, capsys):
    seen = []
    with pytest.warns(UserWarning, match="callback stopped"):
        barycenter(M, A, W, 0.01, debiased=debiased, callback=lambda x: seen.append(x) or seen[1:])
    assert [progress.n_iter for progress in seen] == [1, 2]
    with pytest.warns(UserWarning, match="all its iterations"):
        early = barycenter(M, A, W, 0.01, debiased=debiased, max_iter=1)
    assert (early.converged, early.error > 1e-4) == (False, True)
    result = barycenter(M, A, W, 0.01, debiased=debiased, init=early, progress=True)
    assert "pot_accel" in capsys.readouterr().err
    stored = pickle.loads(pickle.dumps(result))
    assert barycenter(M, A, W, 0.01, debiased=debiased, init=stored, tol=2e-5).n_iter == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": A * [1, 1, 2]}, "same mass"),
        ({"A": A * [1, 0, 1]}, "Histogram 1"),
        ({"A": A - 1}, r"non-negative, but A\[0, 0\]"),
        ({"A": A.T}, r"shape \(30, k\)"),
        ({"A": A[:, 0]}, r"shape \(30, k\)"),
        ({"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ({"weights": [1, 1]}, r"shape \(3,\)"),
        ({"weights": [0, 0, 0]}, "positive mass"),
        ({"reg": 0}, "positive `reg`"),
        ({"cost": M[:, ::-1], "debiased": True}, "symmetric"),
        ({"cost": M[:, 1:], "debiased": True}, "symmetric"),
        ({"init": (A, A[1:])}, "warm start"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(ValueError, match=cause):
        barycenter(**{"cost": M, "A": A, "weights": W, "reg": 0.1} | changes)


@pytest.mark.parametrize(
    ("cost", "weights", "reg", "options"),
    [
        (M, W, 0.05, {}),
        (M, W, 5e-4, {}),
        (M, W, 0.05, {"compiled": False}),
        (M, [1.0, 0, 2], 0.05, {}),
        (Grid((5, 6)), W, 0.05, {}),
        (Grid((5, 6)), W, 0.02, {"debiased": True}),
    ],
)
def test_torch_gradients(cost, weights, reg, options):
    """Against one-sided differences, which may put mass on a zero pixel and on a zero weight."""
    torch = pytest.importorskip("torch")
    rng, options = np.random.default_rng(1), options | {"tol": 1e-13}
    inputs = 2 * (histograms(zeros=0) if "debiased" in options else A)
    slope, dA = rng.normal(size=30), histograms(seed=5, zeros=0)
    tensors = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (inputs, weights)]
    (barycenter(cost, *tensors, reg, **options).barycenter @ torch.tensor(slope)).backward()

    def loss(t, dA, dw):
        return (
            barycenter(cost, inputs + t * dA, weights + t * dw, reg, **options).barycenter @ slope
        )

    for tensor, changes in zip(tensors, ((dA, 0 * W), (0 * dA, rng.random(3))), strict=True):
        first, second, third = (loss(t, *changes) for t in (0, 1e-6, 2e-6))
        found = (tensor.grad.numpy() * changes[tensor.ndim == 1]).sum()
        assert found == pytest.approx((4 * second - 3 * first - third) / 2e-6, rel=1e-3)


def linearised(result, A, w, M, reg, dA):
    """The barycenter's derivative along ``dA``, by differentiating the iterated projections."""
    sums = logsumexp(result.potentials[0].T[:, :, None] - M / reg, 1)
    g = w @ sums - sums
    rows = logsumexp(g[:, None] - M / reg, 2, keepdims=True)
    shares = np.exp(g[:, None] - M / reg - rows)
    per_column = np.exp(-M / reg - rows - sums[:, None])  # The plan over its weights and columns
    dg = np.zeros(g.shape)
    for _ in range(300):
        d_rows = dA.T - A.T * np.einsum("kij,kj->ki", shares, dg)
        d_sums = np.einsum("kij,ki->kj", per_column, d_rows)
        dg = w @ d_sums - d_sums
    return np.exp(w @ sums) * (w @ d_sums)


@both_sides
@pytest.mark.parametrize("kind", ["matrix", "grid"])
@pytest.mark.parametrize(
    ("width", "share", "reg"), [(1, 0.5, 1e-2), (1, 0.5, 3e-3), (1, 0.9, 2e-2), (3, 0.2, 1e-2)]
)
def test_the_gradient_at_a_zero_is_the_limit_from_above(width, share, reg, kind, as_large):
    """New mass goes where the barycenter is below 1e-16: no finite difference shows the limit."""
    torch = pytest.importorskip("torch")
    x, inputs = cells(50), sum(spikes(50, 10 + k, 30 + k) for k in range(width)) / width
    tensor, cost = torch.tensor(inputs, requires_grad=True), ot.dist(x)
    w = np.array([share, 1 - share])
    with lowered(as_large):
        p = barycenter(cost if kind == "matrix" else Grid((50,)), tensor, w, reg).barycenter
        (p @ torch.tensor(x[:, 0])).backward()
    found = (tensor.grad[:, 0] - tensor.grad[10, 0]).numpy()
    if share == 0.5:  # The mass goes by exp(g - M / reg), and moves the barycenter half as far.
        logits = (cost[10] - cost[30]) / (2 * reg) - cost / reg
        means = np.exp(logits - logsumexp(logits, 1, keepdims=True)) @ x[:, 0]
        np.testing.assert_allclose(found, (means - means[10]) / 2, atol=1e-7)
    dA = np.c_[np.eye(50)[14:41].mean(0) - np.eye(50)[10], np.zeros(50)]
    dp = linearised(barycenter(cost, inputs, w, reg, tol=1e-13), inputs, w, cost, reg, dA)
    assert found[14:41].mean() == pytest.approx(dp @ x[:, 0], rel=1e-5)


@pytest.mark.parametrize("reg", [1e-3, 1e-4])
def test_the_gradient_at_zeros_predicts_a_step_that_can_be_taken(reg):
    torch = pytest.importorskip("torch")
    x, inputs = cells(20), spikes(20, 3, 9)
    tensor, way = torch.tensor(inputs, requires_grad=True), 1 / 20 - inputs
    (barycenter(ot.dist(x), tensor, None, reg).barycenter @ torch.tensor(x[:, 0] ** 2)).backward()
    low, high = (
        barycenter(ot.dist(x), inputs + h * way, None, reg, tol=1e-14).barycenter @ x[:, 0] ** 2
        for h in (0, 1e-8)
    )
    assert (tensor.grad.numpy() * way).sum() == pytest.approx((high - low) / 1e-8, rel=0.01)


def test_torch_learns_the_weights_of_a_dictionary():
    torch = pytest.importorskip("torch")
    x = np.linspace(0, 1, 40)
    atoms = gaussians(x, np.array([0.2, 0.8]), np.array([0.05, 0.1]))
    atoms, cost = (torch.tensor(z, dtype=torch.float32) for z in (atoms, ot.dist(x[:, None])))
    target = ot.barycenter(atoms, cost, 2e-3, torch.tensor([0.3, 0.7]), "auto")
    logits = torch.zeros(2, requires_grad=True)
    optimiser = torch.optim.Rprop([logits], 0.1)
    with pot_accel.use():
        for _ in range(30):
            optimiser.zero_grad()
            p = ot.barycenter(atoms, cost, 2e-3, logits.softmax(0))
            p -= target
            (p**2).sum().backward()
            optimiser.step()
    assert logits.softmax(0)[0].item() == pytest.approx(0.3, abs=2e-3)


@pytest.mark.filterwarnings("ignore:The use of `x.T`")  # in POT's own code
def test_torch_says_which_derivatives_it_lacks():
    torch = pytest.importorskip("torch")
    cost, inputs = (torch.tensor(x, requires_grad=True) for x in (M, histograms(zeros=0)))
    with pytest.raises(ValueError, match="only in `A` and `weights`"):
        barycenter(cost, inputs, W, 0.1)
    with pot_accel.use():
        ot.barycenter(inputs, cost, 0.1, torch.tensor(W))[0].backward()
    assert cost.grad.abs().sum() > 0
    p = barycenter(M, inputs, W, 0.1).barycenter
    (gradient,) = torch.autograd.grad(p[0], inputs, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        gradient.sum().backward()


def test_through_pot_by_name():
    stack, bregman = A.T.reshape(3, 5, 6), ot.bregman
    for function, arguments, cost, debiased in (
        (ot.barycenter, (A, M), M, False),
        (bregman.barycenter_debiased, (A, M), M, True),
        (bregman.convolutional_barycenter2d, (stack,), Grid((5, 6)), False),
        (bregman.convolutional_barycenter2d_debiased, (stack,), Grid((5, 6)), True),
    ):
        p, log = function(*arguments, 0.02, W, method="rna", log=True, order=5)
        expected = barycenter(cost, arguments[0], W, 0.02, "rna", debiased, order=5)
        assert (p == expected.barycenter).all()
        assert (log["method"], log["niter"]) == ("rna", expected.n_iter)


def test_use_takes_easy_problems_too():
    def ran(*arguments, **options):
        with pot_accel.use():
            p, log = ot.barycenter(A, M, *arguments, log=True, **options)
        return "method" in log, p

    assert ran(0.1)[0]
    assert not ran(0.1, 2 * W, numItermax=5, warn=False)[0]
    assert abs(ran(0.1, W)[1] - barycenter(M, A, W, 0.1).barycenter).sum() < 1e-3


def test_use_is_right_where_pots_own_iterations_are_not(quick_logsumexp):
    images = np.zeros((2, 12, 12))
    images[0, :2, :2] = images[1, -2:, -2:] = 1 / 4
    flat, cost = images.reshape(2, -1).T, ot.dist(cells(12, 12))
    f = np.where(flat.T > 0, 0, -np.inf)
    for _ in range(30):  # POT's own log domain would put mass on the zeros.
        sums = logsumexp(f[:, :, None] - cost / 5e-3, 1)
        rows = logsumexp((sums.mean(0) - sums)[:, None] - cost / 5e-3, 2)
        f = np.where(flat.T > 0, np.log(1 / 4) - rows, -np.inf)
    with pot_accel.use():
        found = [
            ot.bregman.convolutional_barycenter2d(images, 5e-3).ravel(),
            ot.barycenter(flat, cost, 5e-3, method="sinkhorn_stabilized"),
        ]
    assert abs(found - np.exp(sums.mean(0))).sum(1).max() < 1e-3


def test_a_table_is_left_to_pot():
    table = pytest.importorskip("pandas").DataFrame(M)
    with pytest.raises(ValueError, match="type") as stock:
        ot.barycenter(A, table, 0.1)
    with pot_accel.use(), pytest.raises(ValueError, match=re.escape(str(stock.value))):
        ot.barycenter(A, table, 0.1)


def test_jax_tracing_is_left_to_pot(jax):
    inputs, cost, weights = map(jax.numpy.asarray, (A, M, W))
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda x: ot.barycenter(x, cost, 0.1, method="auto"))(inputs)
    with pot_accel.use():
        slope = jax.grad(
            lambda x: ot.barycenter(x, cost, 0.5, weights, numItermax=2, warn=False)[0]
        )(inputs)
    assert np.ptp(slope) > 0


@pytest.mark.parametrize("name", ["barycenter", "barycenter_debiased"])
def test_within_use_light_histograms_are_solved_as_well_as_those_of_mass_one(name):
    x, function = cells(21), getattr(ot.bregman, name)
    inputs = np.exp(-(((x - [0.25, 0.75]) / 0.1) ** 2))
    inputs /= inputs.sum(0)
    with pot_accel.use():
        heavy, light = (function(mass * inputs, ot.dist(x), 0.01) / mass for mass in (1, 1e-6))
    assert abs(light - heavy).sum() < 1e-6


def test_a_plateau_does_not_give_each_histogram_a_kernel(monkeypatch):
    rng, built, build = np.random.default_rng(0), set(), RepeatedCost.build
    M, A = ot.dist(rng.integers(2, size=(60, 2))) / 8, rng.dirichlet(np.full(60, 3.0), 12).T

    def noted(self, anchor):
        built.add(type(storage := build(self, anchor)))
        return storage

    monkeypatch.setattr(RepeatedCost, "build", noted)
    result = barycenter(M, A, reg=0.01, method="rna", max_iter=30, warn=False)
    assert result.log["n_rejected"]  # There, extrapolations reach thousands of times too far.
    assert built == {SharedStorage}


def test_with_forbidden_pairs_the_finite_costs_do_not_limit_an_extrapolation():
    rng, x = np.random.default_rng(0), np.arange(20)
    M, A = np.where(abs(x[:, None] - x) > 6, np.inf, 0), rng.dirichlet(np.full(20, 0.1), 2).T
    assert barycenter(M, A, [0.999, 0.001], 0.01, "rna", max_iter=500).converged
