"""Every output of every problem on every cost: it is right, or it is refused by name."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import benchmark, unit
from thresholds import both_sides, lowered

import pot_accel
from pot_accel import Grid, PointCloud

oracles, rng = benchmark("oracles"), np.random.default_rng(0)
AXES = np.sort(rng.random(4)), np.sort(rng.random(5)), np.ones(1)
X = np.stack(np.meshgrid(*AXES, indexing="ij"), -1).reshape(20, 3)
Y = X + 0.1 * rng.normal(size=X.shape)
a, b = (3 * unit((rng.random(20) + 0.2) * (np.arange(20) != zero)) for zero in (3, 8))
A, W, REG = np.c_[a, b], np.array([0.3, 0.7]), 0.05


def squared(X, Y):
    return ((X[:, None] - Y) ** 2).sum(2)


def cells(*_):
    return squared(X, X)


def near_pairs(_, Y):
    return np.where((M := squared(X, Y)) < 0.5, M, np.inf)


def sparse(_, Y):
    i, j = np.nonzero(np.isfinite(M := near_pairs(X, Y)))
    return scipy.sparse.coo_matrix((M[i, j], (i, j)), M.shape)


# From the points: the cost, the same as a matrix, and the options that go with it.
COSTS = {
    "matrix": (squared, squared, {}),
    "device matrix": (squared, squared, {"compiled": False}),
    "sparse": (sparse, near_pairs, {}),
    "cloud": (PointCloud, squared, {}),
    "device cloud": (PointCloud, squared, {"compiled": False}),
    "streamed cloud": (partial(PointCloud, max_memory=2000), squared, {}),
    "callable cloud": (partial(PointCloud, metric=squared), squared, {}),
    **{
        f"{name} cloud": (partial(PointCloud, metric=name), partial(cdist, metric=name), {})
        for name in ("euclidean", "cosine")
    },
    "grid": (lambda *_: Grid((4, 5, 1), coordinates=AXES), cells, {}),
}
PROBLEMS = {
    "balanced": {"reg": REG},
    "unbalanced": {"reg": REG, "unbalanced": (0.3, 2.0)},
    "vertex": {"reg": 0},
    "partial": {"reg": REG, "partial": 2.0},
    "partial vertex": {"reg": 0, "partial": 2.0},
    "annealed": {"reg": 0, "method": "newton", "rtol": 1e-9},
}
every_cost = pytest.mark.parametrize("kind", COSTS)
every_problem = pytest.mark.parametrize("problem", PROBLEMS)


def slopes(outputs, tensors, steps):
    """The derivatives of the outputs along the step in each of some tensors."""
    torch = pytest.importorskip("torch")
    found = [torch.autograd.grad(y, tensors, retain_graph=True, allow_unused=True) for y in outputs]
    assert all(x is None or x.isfinite().all() for gradients in found for x in gradients)
    return [[(each[k].numpy() * step).sum() for each in found] for k, step in steps.items()]


def differences(function, point, steps, h):
    """The same by central differences."""

    def moved(k, change):
        return np.array(function(*point[:k], point[k] + change, *point[k + 1 :]))

    return [(moved(k, h * step) - moved(k, -h * step)) / (2 * h) for k, step in steps.items()]


def keeping_the_mass(weights):
    step = weights * np.random.default_rng(1).normal(size=weights.shape)
    return step - weights * step.sum(0) / weights.sum(0)


@both_sides
@every_cost
@every_problem
def test_plans_potentials_and_values(problem, kind, as_large):
    (cost, matrix, options), settings = COSTS[kind], PROBLEMS[problem]
    with lowered(as_large):
        result, M = pot_accel.solve(cost(X, Y), a, b, **settings, **options), matrix(X, Y)
        P, (f, g) = result.plan, result.potentials
        assert_allclose(result.apply(Y), P @ Y, atol=1e-9)
        assert_allclose(result.apply_transpose(X), P.T @ X, atol=1e-9)
        assert_allclose(result.sparse_plan.toarray(), P, atol=1e-9)
        assert_allclose(result.lazy_plan[2:9], P[2:9], atol=1e-12)
        assert_allclose(result.marginals, (P.sum(1), P.sum(0)), atol=1e-9)
    if "partial" in settings:
        assert oracles.partial(result, a, b, M, settings["reg"], settings["partial"]) == []
    elif settings["reg"]:
        assert oracles.entropic(result, a, b, M, REG, settings.get("unbalanced", np.inf)) == []
    elif problem == "vertex":
        assert oracles.exact(result, a, b, M) == []
    else:
        assert_allclose((P.sum(1), P.sum(0)), (a, b), atol=1e-12)
        assert (f[:, None] + g <= M + 1e-15).all()
        assert_allclose([result.value, a @ f + b @ g], P[P > 0] @ M[P > 0], 1e-6)


def differentiable(result, regularised, problem):
    if "partial" in problem:
        return [result.value]
    f, g = result.potentials
    return [result.value, result.value_linear, *([f[0] - 2 * f[5], g[1]] if regularised else [])]


@cache
def steps_and_slopes(matrix, problem):
    """For the points, the weights and ``reg``, by differences of solves with a NumPy matrix."""
    reg, rules = (
        PROBLEMS[problem]["reg"],
        {x: PROBLEMS[problem].get(x) for x in ("unbalanced", "partial")},
    )

    def function(X, Y, a, b, reg):
        result = pot_accel.solve(matrix(X, Y), a, b, reg, tol=1e-13, **rules)
        return differentiable(result, reg, problem)

    steps = {} if matrix in (near_pairs, cells) else {0: Y, 1: X**2}
    steps |= {2: keeping_the_mass(a), 3: keeping_the_mass(b)} | ({4: reg} if reg else {})
    return steps, differences(function, (X, Y, a, b, reg), steps, 1e-5)


@both_sides
@every_cost
@every_problem
def test_gradients(problem, kind, as_large):
    torch = pytest.importorskip("torch")
    (cost, matrix, options), settings = COSTS[kind], PROBLEMS[problem] | {"tol": 1e-11}
    reg, (steps, expected) = settings.pop("reg"), steps_and_slopes(matrix, problem)
    tensors = [torch.tensor(x, dtype=float, requires_grad=True) for x in (X, Y, a, b, reg)]
    with lowered(as_large):
        given = cost(*tensors[:2]) if 0 in steps else cost(X, Y)
        result = pot_accel.solve(given, *tensors[2:], **settings, **options)
        assert_allclose(
            slopes(differentiable(result, reg, problem), tensors, steps), expected, 1e-4, 1e-5
        )
    # Without a matrix a partial plan is tracked too, so that it can refuse a derivative.
    assert result.plan.requires_grad == (reg > 0 and ("matrix" in kind or problem == "partial"))


BARYCENTER_STEPS = {0: keeping_the_mass(A), 1: W[::-1]}


@cache
def barycenter_case(matrix, debiased):
    """The cost, a ``reg``, and the slopes of the barycenter's mean."""
    M = matrix(X, X if debiased else Y)
    # Under a wider blur, a deconvolution is too ill-conditioned for differences.
    reg = np.median(np.sort(M)[:, 1]) if debiased else REG

    def mean(A, W):
        return [
            pot_accel.barycenter(M, A, W, reg, "auto", debiased, tol=1e-12).barycenter @ Y[:, 0]
        ]

    return M, reg, differences(mean, (A, W), BARYCENTER_STEPS, 1e-4)


@both_sides
@every_cost
@pytest.mark.parametrize("debiased", [False, True])
def test_barycenters_and_their_gradients(debiased, kind, as_large):
    torch = pytest.importorskip("torch")
    cost, matrix, options = COSTS[kind]
    tensors = [torch.tensor(x, requires_grad=True) for x in (A, W)]
    solve = partial(
        pot_accel.barycenter, cost(X, X if debiased else Y), *tensors, debiased=debiased
    )
    if debiased and kind == "sparse":
        with pytest.raises(ValueError, match="debiased barycenter needs a finite, symmetric cost"):
            solve(REG)
        return
    M, reg, expected = barycenter_case(matrix, debiased)
    with lowered(as_large):
        result = solve(reg, tol=1e-9, **options)
        found = slopes([result.barycenter @ torch.tensor(Y[:, 0])], tensors, BARYCENTER_STEPS)
    assert_allclose(found, expected, 1e-3, 1e-4)
    result = dataclasses.replace(result, barycenter=result.barycenter.detach().numpy())
    assert oracles.barycenter(result, A, W, M, reg, debiased) == []


@pytest.mark.parametrize("kind", ["sparse", "cloud", "grid"])
@every_problem
def test_what_needs_a_matrix_is_refused_by_name(problem, kind):
    torch = pytest.importorskip("torch")

    def value(weights):
        return pot_accel.solve(COSTS[kind][0](X, Y), weights, b, **PROBLEMS[problem]).value

    weights = torch.tensor(a, requires_grad=True)
    with pytest.raises(ValueError, match="Forward-mode derivatives need a cost that is a dense"):
        torch.func.jvp(value, (weights,), (weights,))
    (gradient,) = torch.autograd.grad(value(weights), weights, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        gradient.sum().backward()
