"""The compiled solver and the compiled backward pass agree with the general ones."""

from functools import partial, partialmethod
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_solves, benchmark, gibbs, marginal_error, problem

import pot_accel
from pot_accel.problems.barycenter import Barycenter
from pot_accel.problems.entropic import Entropic
from pot_accel.problems.formulations import take_formulation
from pot_accel.problems.unbalanced import UnbalancedProblem
from pot_accel.tasks.task import Task

cases = benchmark("cases")
GENERAL = {"callback": lambda progress: False}  # Only the general engine can call back.


@pytest.fixture
def no_engine(monkeypatch):
    monkeypatch.delattr(Entropic, "objective")


@given(
    st.sampled_from(list(cases.FAMILIES)),
    st.integers(0, 10**6),
    st.sampled_from([1, 1e-5, 300]),
    st.booleans(),
    st.booleans(),
)
def test_both_paths_give_the_same_result(family, seed, mass, forbid, warm):
    a, b, M, reg = cases.random_problem(family, seed, 60)
    a, b, options = mass * a, mass * b, {"tol": 1e-12}
    if forbid:
        M[a.argmin(), b.argmin()] = np.inf
    if warm:
        options["init"] = pot_accel.solve(M, a, b, 1.2 * reg)
    small, general = (pot_accel.solve(M, a, b, reg, **options, **x) for x in ({}, GENERAL))
    rounding = 1e-14 * abs(general.value_linear) / reg
    assert abs(small.plan - general.plan).sum() < 1e-8 * mass + rounding
    assert_allclose(
        [small.value, small.value_linear], [general.value, general.value_linear], 1e-7, 1e-9 * mass
    )
    assert small.error == pytest.approx(marginal_error(small.plan, a, b), abs=1e-15)
    assert {"method", "err", "sweeps", "regs", "n_builds"} <= small.log.keys()
    assert len(small.log["err"]) == len(small.log["sweeps"]) == max(small.n_iter, 1)


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40), st.integers(0, 10**6)),
    st.sampled_from([1, 0.03, 1e-3]),
    st.sampled_from([(1, 1), (0.01, 30), (np.inf, 1), (0.3, np.inf), (1e4, 1e4)]),
    st.sampled_from([1, 0.3, 40]),
)
def test_both_paths_give_the_same_unbalanced_result(size_and_seed, reg, rho, mass):
    a, b, M = problem(*size_and_seed)
    a[1::7] = 0
    solve = partial(pot_accel.solve, M, a, mass * b, reg, tol=1e-11, unbalanced=rho)
    general = solve(**GENERAL)
    with mock.patch.object(UnbalancedProblem, "solve", None):
        small = solve()
    assert abs(small.plan - general.plan).sum() < 1e-7 * general.plan.sum()
    assert_allclose([small.value, small.value_linear], [general.value, general.value_linear], 1e-7)
    assert_allclose(gibbs(*small.potentials, M, reg), small.plan, 1e-7, 1e-14 * small.plan.sum())


@pytest.mark.parametrize("weights", ["f4", "f8"])
@pytest.mark.parametrize("cost", ["f4", "f8"])
@pytest.mark.parametrize(
    "kind", [{}, {"unbalanced": 1}, {"unbalanced": 1e7}, {"partial": 0.6}], ids=str
)
def test_both_paths_give_the_same_potentials_in_every_dtype(kind, cost, weights):
    for seed in range(5):
        a, b = np.random.default_rng(seed).dirichlet(np.ones(20), 2).astype(weights)
        M = problem(20, 20, seed)[2].astype(cost)
        solve = partial(pot_accel.solve, M, a, b, 0.1, tol=1e-12, **kind)
        general = solve(**GENERAL)
        with mock.patch.object(Task, "problem", None):
            small = solve()
        tol = 1e-3 if cost == weights == "f4" else 1e-7
        assert small.plan.dtype == general.plan.dtype
        assert_allclose(small.potentials, general.potentials, 0, tol)
        assert small.value == pytest.approx(general.value, tol)


def test_a_batch_keeps_nothing_from_one_problem_to_the_next(monkeypatch):
    """The first is given up at an early stage, where the penalty is too weak for this solver."""
    a, b, M = problem(12, 12)
    costs = np.stack([1e3 * M, M, M])
    left = []
    monkeypatch.setattr(Task, "_run_one", partialmethod(counted, Task._run_one, left))
    for rho in (2e-4, 1e-3):
        task = Task(
            costs, a, b, 0.1, "auto", {}, formulation=take_formulation({"unbalanced": rho}), count=3
        )
        plans = task.run(task.inputs).plan
        assert (plans[1] == plans[2]).all()
        assert (plans[1] == pot_accel.solve(M, a, b, 0.1, unbalanced=rho).plan).all()
    assert not any((cost == M).all() for cost in left)


def counted(task, run_one, seen, inputs, *rest):
    seen.append(inputs.M)
    return run_one(task, inputs, *rest)


@given(
    st.sampled_from([(12,), (5, 4), (3, 2, 4)]),
    st.integers(1, 5),
    st.integers(0, 10**6),
    st.sampled_from([1, 0.1, 0.03]),
    st.booleans(),
)
def test_both_paths_give_the_same_barycenter(shape, count, seed, reg, on_grid):
    rng, size = np.random.default_rng(seed), np.prod(shape)
    A, weights = 3 * rng.dirichlet(np.ones(size - 1), count).T, rng.random(count) + 0.1
    A = np.insert(A, 2, 0, axis=0)
    cost = pot_accel.Grid(shape) if on_grid else problem(size, 9, seed)[2]
    solve = partial(pot_accel.barycenter, cost, A, weights, reg, tol=1e-12)
    small, general = solve(), solve(**GENERAL)
    assert_allclose(small.barycenter, general.barycenter, 0, 1e-9)
    small, general = (f[:, None] + g for f, g in (small.potentials, general.potentials))
    assert_allclose(small, general, 0, 1e-4)


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("reg", [0.1, 1e-3])
def test_the_usual_barycenter_never_reaches_the_engine(monkeypatch, count, reg):
    x = np.linspace(0, 1, 40)[:, None]
    A = np.exp(-50 * (x - np.linspace(0.3, 0.7, count)) ** 2)
    A /= A.sum(0)
    expected = pot_accel.barycenter((x - x.T) ** 2, A, reg=reg, **GENERAL).barycenter
    monkeypatch.delattr(Barycenter, "__init__")
    for cost in ((x - x.T) ** 2, pot_accel.Grid([40])):
        assert_allclose(pot_accel.barycenter(cost, A, reg=reg).barycenter, expected, 0, 1e-8)


@pytest.mark.parametrize("reg", [1, 0.02, 1e-4])
def test_the_usual_problem_never_reaches_the_engine(no_engine, reg):
    a, b, M = problem()
    a[:5], a[5], M[7, 3] = 0, a[:6].sum(), np.inf
    assert_solves(first := pot_accel.solve(M, a, b, reg), a, b, M, reg)
    assert pot_accel.solve(M, a, b, reg, init=first).n_iter == 0
    single = pot_accel.solve(*(x.astype("f4") for x in (M, a, b)), reg)
    a32, b32 = (w.astype("f4").astype(float) for w in (a, b))
    found = marginal_error(single.plan.astype(float), a32, b32 * a32.sum() / b32.sum())
    assert single.error == pytest.approx(found, rel=0.5)


def test_the_steps_are_those_of_rna():
    a, b, M = problem()
    small, general = (pot_accel.solve(M, a, b, 0.1, name).log["err"] for name in ("auto", "rna"))
    assert_allclose(small[:5], general[:5], rtol=1e-6)


def test_running_out_of_iterations(no_engine):
    a, b, M = problem()
    with pytest.warns(UserWarning, match="used all its iterations"):
        result = pot_accel.solve(M, a, b, 0.01, max_iter=4)
    assert (result.converged, result.n_iter) == (False, 4)
    assert result.error == pytest.approx(marginal_error(result.plan, a, b))


@pytest.mark.parametrize("size", [5, 90, 230])
@pytest.mark.parametrize("reg", [0.5, 3e-3])
def test_torch_backward_passes_agree(size, reg):
    torch = pytest.importorskip("torch")
    a, b, M = problem(size, size)
    a[0], a[1], b[2], b[3], M[4, 4] = 0, a[:2].sum(), 0, b[2:4].sum(), np.inf
    cost = torch.tensor(M, requires_grad=True)

    def gradient(compiled, create_graph):
        result = pot_accel.solve(cost, a, b, reg, tol=1e-13, compiled=compiled)
        loss = torch.special.entr(result.plan).sum() + 2 * result.value_linear + 3 * result.value
        return torch.autograd.grad(loss, cost, create_graph=create_graph)[0]

    expected = gradient(compiled=False, create_graph=False)
    for create_graph in (False, True):
        torch.testing.assert_close(gradient(True, create_graph), expected, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "own", "other"),
    [("rna", "n_rejected", "n_newton"), ("newton", "n_newton", "n_rejected")],
)
@pytest.mark.parametrize("reg", [0.3, 0.003])
def test_a_name_runs_only_that_method_in_the_compiled_solver(monkeypatch, name, own, other, reg):
    a, b, M = problem()
    general = pot_accel.solve(M, a, b, reg, name, **GENERAL)
    monkeypatch.delattr(Entropic, "objective")
    small = pot_accel.solve(M, a, b, reg, name)
    assert small.log.keys() == general.log.keys() >= {own}
    assert (small.log["method"], other in small.log) == (name, False)
    assert small.n_iter == pytest.approx(general.n_iter, rel=0.35, abs=1)
    assert_allclose(small.plan, general.plan, atol=1e-8)
