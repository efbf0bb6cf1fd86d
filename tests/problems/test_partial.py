"""Partial transport, against its optimality conditions, a linear programme and differences."""

import pickle
from unittest import mock

import numpy as np
import ot
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import benchmark, clouds, host, problem, watch
from thresholds import both_sides, lowered

import pot_accel
from pot_accel import solve
from pot_accel.engine.stopping import Stop
from pot_accel.problems.partial import PartialProblem
from pot_accel.solvers import Newton, Rna

oracles = benchmark("oracles")
a, b, M = problem(12, 9)
b = 1.5 * b
both_forms = pytest.mark.parametrize("reg", [0, 0.02], ids=["exact", "entropic"])


def linear_programme(a, b, M, mass):
    (n, m), allowed = M.shape, np.isfinite(M).ravel()
    sums = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])[:, allowed]
    total = np.ones((1, allowed.sum()))
    return scipy.optimize.linprog(M.ravel()[allowed], sums, np.r_[a, b], total, [mass]).fun


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 0.3, 0.9, 1]), st.booleans())
def test_a_vertex_has_the_cost_of_the_linear_programme(seed, share, as_large):
    a, b, M = problem(1 + seed % 13, 1 + seed % 11, seed)
    M = np.round(5 * M) - 1 if seed % 2 else M
    with lowered(as_large):
        result = solve(M, 2 * a, b, partial=share)
    assert oracles.partial(result, 2 * a, b, M, 0, share) == []
    assert result.lower_bound <= result.value + 1e-15
    assert result.value == pytest.approx(linear_programme(2 * a, b, M, share), abs=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([1e-12, 0.3, 0.9, 1]), st.sampled_from([1e-4, 0.1]))
def test_the_compiled_solver_agrees_with_the_engine(seed, share, reg):
    a, b, M = problem(1 + seed % 23, 1 + seed % 17, seed)
    small = solve(M, a, 2 * b, reg, partial=share)
    if reg == 0.1:  # The sharper ones may be left to the engine.
        with mock.patch.object(PartialProblem, "solve", None):
            assert solve(M, a, 2 * b, reg, partial=share).value == small.value
    with lowered():
        general = solve(M, a, 2 * b, reg, partial=share)
    assert oracles.partial(small, a, 2 * b, M, reg, share) == []
    assert abs(small.plan - general.plan).sum() <= 1e-7 * share
    assert small.value == pytest.approx(general.value, 1e-7)


@pytest.mark.parametrize("reg", [1, 0.02, 1e-3])
@pytest.mark.parametrize("mass", [1e-3, 0.5, 0.9])
def test_the_usual_problem_never_reaches_the_engine(monkeypatch, mass, reg):
    monkeypatch.delattr(PartialProblem, "objective")
    assert oracles.partial(solve(M, a, b, reg, partial=mass), a, b, M, reg, mass) == []


@pytest.mark.parametrize("seed", [2, 7])
def test_annealing_finds_where_a_sliver_of_weight_stays(seed):
    cost = np.random.default_rng(seed).random((8, 8))
    assert solve(cost, reg=1e-5, method="rna", partial=1 - 1e-7, max_iter=3000).converged


def test_closed_forms():
    kernel = np.exp(-M / 0.1)
    assert_allclose(solve(M, a, b, 0.1, partial=1e-3).plan, 1e-3 * kernel / kernel.sum(), 1e-9)
    assert_allclose(solve(M, a, b / 1.5, 0.1, partial=1).plan, solve(M, a, b / 1.5, 0.1).plan, 1e-6)


@pytest.mark.parametrize(("name", "runs"), [("newton", Newton), ("rna", Rna)])
def test_the_method_that_is_named_runs(name, runs, monkeypatch):
    seen = {each: watch(monkeypatch, each) for each in (Newton, Rna)}
    with lowered():
        assert oracles.partial(solve(M, a, b, 0.01, name, partial=0.8), a, b, M, 0.01, 0.8) == []
    assert [each for each in seen if seen[each]] == [runs]


@pytest.mark.parametrize("name", ["sor", "greedy_stochastic", "mdot_pncg"])
def test_the_other_methods_refuse(name):
    with pytest.raises(ValueError, match="needs the method 'auto', 'newton' or 'rna'"):
        solve(M, a, b, 0.1, name, partial=0.5)


@pytest.mark.parametrize(
    ("name", "reg"), [("auto", 0), *((x, 0.02) for x in ("auto", "newton", "rna"))]
)
def test_backends(backend, name, reg):
    arrays = [backend.array(x) for x in (M, a, b)]
    result = solve(*arrays, reg, name, partial=0.7, **backend.options)
    assert type(result.plan) is type(arrays[0])
    assert_allclose(host(result.plan), solve(M, a, b, reg, partial=0.7).plan, atol=1e-8)


@both_sides
@both_forms
@pytest.mark.parametrize("mass", [0, 1e-200, 0.5])
def test_zero_weights_and_forbidden_pairs(mass, reg, as_large):
    cost, rows = np.where(M > 0.3, np.inf, M), a * (np.arange(12) != 4)
    cost[7] = np.inf
    with lowered(as_large):
        result = solve(cost, rows, b, reg, partial=mass)
    assert result.converged
    assert result.plan.sum() == pytest.approx(mass, 1e-9, 0)
    assert not result.plan[[4, 7]].any()
    if mass:
        assert oracles.partial(result, rows, b, cost, reg, mass) == []
    else:
        assert result.value == 0


@both_sides
def test_whole_weights_give_whole_flows(as_large):
    with lowered(as_large):
        plan = solve(M, np.ceil(50 * a), np.ceil(50 * b), partial=31).plan
    assert (plan.sum(), (plan % 1).any()) == (31, False)


@both_forms
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"partial": -0.1}, "negative or NaN"),
        ({"partial": np.nan}, "negative or NaN"),
        ({"partial": 1.01}, "at most"),
        ({"partial": "half"}, "must be a number"),
        ({"unbalanced": 1.0}, "`partial`.*`unbalanced`"),
        ({"rounding": True}, "`rounding`"),
        ({"cost": np.where(np.eye(12, 9), M, np.inf), "partial": 0.99}, "can move at most"),
    ],
)
def test_bad_input(reg, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"cost": M, "a": a, "b": b, "reg": reg, "partial": 0.5} | changes)


@both_sides
@both_forms
def test_a_bottleneck_that_no_single_line_shows(reg, as_large):
    cost = np.full((4, 4), np.inf)
    cost[0], cost[:, 0] = 1, 2
    with lowered(as_large), pytest.raises(ValueError, match=r"can move at most 0\.5"):
        solve(cost, reg=reg, partial=0.6)


@both_sides
def test_tol_bounds_the_violation_or_there_is_a_warning(as_large):
    with lowered(as_large):
        loose = solve(M, a, b, 1e-3, "rna", partial=0.9, tol=1e-3)
        with pytest.warns(UserWarning, match="did not converge"):
            cut = solve(M, a, b, 1e-3, partial=0.9, max_iter=2)
    assert not {"bounds", "slackness"} & set(oracles.partial(loose, a, b, M, 1e-3, 0.9, 1e-3))
    assert oracles.partial(loose, a, b, M, 1e-3, 0.9) != []
    assert not cut.converged


@both_forms
def test_a_callback_can_stop_it(reg):
    with lowered(), pytest.warns(UserWarning, match="callback"):
        result = solve(M, a, b, reg, partial=0.9, callback=bool)
    assert not result.converged
    assert result.plan.sum() == pytest.approx(0.9)


@both_forms
def test_the_oracle_can_fail(reg):
    result = solve(M, a, b, reg, partial=0.7)
    assert oracles.partial(result, a, b, M, reg, 0.71) == ["mass"]
    assert "bounds" in oracles.partial(result, 0.99 * a, b, M, reg, 0.7)
    assert oracles.partial(result, 1.01 * a, b, M, reg, 0.7) == [
        "slackness" if reg else "tight_duals"
    ]


@both_forms
def test_a_result_can_be_stored(reg):
    X, Y, a, b = clouds()
    result = solve(pot_accel.PointCloud(X, Y), a, b, reg, partial=0.4)
    assert_allclose(
        pickle.loads(pickle.dumps(result)).plan,
        solve(ot.dist(X, Y), a, b, reg, partial=0.4).plan,
        atol=1e-9,
    )


def outputs(M, a, b, mass, reg):
    result = solve(M, a, b, reg, partial=mass, tol=1e-13)
    return result.value, result.value_linear, result.plan


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize("mass", [0.02, 0.7])
def test_derivatives_in_torch(mass, reg):
    torch = pytest.importorskip("torch")
    point = M[:5, :4], 2 * a[:5], 2 * b[:4], mass, reg
    tensors = [torch.tensor(x, dtype=float, requires_grad=True) for x in point[: 5 if reg else 4]]
    function = outputs if reg else lambda *arrays: outputs(*arrays, 0)[0]
    assert torch.autograd.gradcheck(function, tensors, check_forward_ad=True, fast_mode=True)
    assert not reg or torch.autograd.gradgradcheck(function, tensors, fast_mode=True)


def test_derivatives_in_jax(jax):
    def loss(M, mass):
        value, _, plan = outputs(M, a, b, mass, 0.05)
        return value + (plan**2).sum()

    in_cost, in_mass = jax.jit(jax.grad(loss, (0, 1)))(M, 0.7)
    step = 1e-6 * np.random.default_rng(0).normal(size=M.shape)
    change = (loss(M + step, 0.7 + 1e-6) - loss(M - step, 0.7 - 1e-6)) / 2
    assert (in_cost * step).sum() + 1e-6 * in_mass == pytest.approx(change, 1e-5)


def test_without_a_matrix_the_other_derivatives_are_refused_by_name():
    torch = pytest.importorskip("torch")
    X, Y, *_ = (torch.tensor(x, requires_grad=True) for x in clouds(6, 5))
    result = solve(pot_accel.PointCloud(X, Y), reg=0.1, partial=0.5)
    with pytest.raises(ValueError, match="only `value` has derivatives"):
        result.value_linear.backward()
    for output in (result.plan, result.apply(Y), result.marginal_a, result.lazy_plan[:2, :2]):
        with pytest.raises(RuntimeError, match="only `value` has derivatives"):
            output.sum().backward()
    assert torch.equal(pickle.loads(pickle.dumps(result)).plan, result.plan)


@pytest.mark.parametrize(
    ("kind", "seed", "sharpness", "spared"),
    [("spikes", 1269, 1e6, 1e-7), ("spikes", 2151, 1e7, 1e-8), ("counts", 1646, 1e8, 1e-8)],
)
def test_a_stall_just_below_the_whole_mass_is_cured(kind, seed, sharpness, spared):
    case, rng = benchmark("awkward").problem(seed, 60, kind), np.random.default_rng(seed)
    M, a, b = case.costs, case.a, case.b * rng.choice([1, 1, 2])
    reg, mass = np.ptp(M) / sharpness, min(a.sum(), b.sum()) * (1 - spared)
    result = solve(M, a, b, reg, partial=mass)
    assert benchmark("oracles").partial(result, a, b, M, reg, mass) == []


def test_a_solve_that_stalls_starts_again_from_the_exact_duals(monkeypatch):
    def stalled(run):
        solution = run.finish(run.problem.reg, None, 10.0)
        run.stop = Stop.STALLED
        return solution._replace(shortfall="stalled")

    M = ot.dist(*np.random.default_rng(0).random((2, 20, 2)))
    expected = pot_accel.solve(M, reg=1e-3, partial=0.999).plan
    monkeypatch.setattr("pot_accel.problems.partial.solve_regularised", stalled)
    cost = scipy.sparse.csr_array(M)  # The compiled solver does not take it.
    assert abs(pot_accel.solve(cost, reg=1e-3, partial=0.999).plan - expected).max() < 1e-8
