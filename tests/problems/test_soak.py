"""A seeded slice of the soak of random problems, and the hard inputs that it stands for."""

import dataclasses

import numpy as np
import ot
import pytest
from support import benchmark, problem, reference
from thresholds import both_sides, lowered

import pot_accel

cases, soak, certify = benchmark("cases"), benchmark("soak"), benchmark("referee").certify
awkward, oracles = benchmark("awkward"), benchmark("oracles")
# Of eight solves without the simplex, those whose gap is lost in rounding: mostly that of float32.
OPEN_GAPS = {"ties": 2, "huge costs to avoid": 4, "huge costs to pay": 3, "far clusters": 4}


@pytest.mark.parametrize("family", cases.FAMILIES)
def test_auto_is_right(family):
    assert [soak.entropic(family, seed, "auto", 120) for seed in range(20)] == ["right"] * 20


@pytest.mark.parametrize("family", cases.FAMILIES)
@pytest.mark.parametrize("name", ["auto", "newton"])
def test_exact_transport_is_never_wrong(family, name):
    verdicts = [soak.exact(family, seed, name, 30) for seed in range(8)]
    assert "wrong" not in verdicts
    assert verdicts.count("warned") <= (0 if name == "auto" else OPEN_GAPS.get(family, 0))


@both_sides
@pytest.mark.parametrize("kind", awkward.WEIGHTS)
@pytest.mark.parametrize("judge", [soak.vertex, soak.unbalanced, soak.barycenter, soak.partial])
def test_auto_is_right_on_what_users_pass(judge, kind, as_large):
    seeds = 6 * list(awkward.WEIGHTS).index(kind) + np.arange(6)
    with lowered(as_large):
        assert [judge(kind, int(seed), "auto", 30) for seed in seeds] == ["right"] * 6


@both_sides
@pytest.mark.parametrize("kind", awkward.WEIGHTS)
def test_gromov_is_right_on_what_users_pass(kind, as_large):
    seeds = 4 * list(awkward.WEIGHTS).index(kind) + np.arange(4)
    with lowered(as_large):
        assert [soak.gromov(kind, int(seed), "auto", 15) for seed in seeds] == ["right"] * 4


def test_the_oracles_can_fail():
    a, b, M = problem()
    result = pot_accel.solve(M, a, b, 0.1, unbalanced=1)
    assert oracles.entropic(result, a, b, M, 0.1, 1) == []
    assert oracles.entropic(result, a, b, M, 0.1, 1.0001) == ["marginals", "value"]
    assert "gibbs_form" in oracles.entropic(result, a, b, M * 1.0001, 0.1, 1)

    result = pot_accel.solve(M, a, b, 0)
    assert {"tight_duals", "value"} <= set(oracles.exact(result, a, b, M + 1e-6))
    assert "feasible_duals" in oracles.exact(result, a, b, M - 1e-6)
    assert "marginals" in oracles.exact(result, a, b[::-1], M)

    cost, A, w = ot.dist(np.linspace(0, 1, 21)[:, None]), np.eye(21)[:, [2, 18]], np.ones(2) / 2
    result = pot_accel.barycenter(cost, A, w, 0.05)
    assert oracles.barycenter(result, A, np.array([0.4, 0.6]), cost, 0.05) == ["potentials_cancel"]
    assert oracles.barycenter(result, A, w, cost, 0.05, debiased=True) != []
    h = np.where(np.isin(np.arange(21), [1, 19]), 0, -100)[:, None]
    f, g = result.potentials
    p = result.barycenter * np.exp(h[:, 0])
    stuck = dataclasses.replace(
        result, barycenter=p / p.sum(), potentials=(f - np.log(p.sum()), g + h)
    )
    assert oracles.barycenter(stuck, A, w, cost, 0.05, debiased=True) == ["no_missing_mass"]


def test_the_referee_can_fail():
    a, b, M = problem()
    assert certify(reference(a, b, M, 0.1), a, b, M, 0.1, 1e-9)
    assert not certify(reference(a, b, M, 0.1001), a, b, M, 0.1, 1e-9)
    assert not certify(1.001 * reference(a, b, M, 0.1), a, b, M, 0.1, 1e-9)
    half, swap = np.full(2, 0.5), 1 - np.eye(2)
    assert certify(np.eye(2) / 2, half, half, swap, 1e-3, 1e-9)
    assert not certify(swap / 2, half, half, swap, 1e-3, 1e-9)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("huge", [1e6, 1e9])
def test_a_huge_cost_that_the_plan_must_pay(method, huge, transpose):
    """Rows 0 and 1 fill column 0, and spread the rest as if it were free."""
    M, w = np.random.default_rng(0).random((40, 40)), ot.unif(40)
    limit = M.copy()
    M[:2, 1:], limit[:2, 1:], limit[2:, 0] = huge, 0, np.inf
    P = ot.sinkhorn(w, w, M.T if transpose else M, 0.1, method)
    assert abs((P.T if transpose else P) - reference(w, w, limit, 0.1)).sum() < 1e-7 + 1e-15 * huge


@pytest.mark.parametrize("seed", range(12))
def test_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    M, (a, b) = ot.dist(*rng.standard_t(1.5, (2, 250, 2))), rng.dirichlet(np.full(250, 0.2), 2)
    result = pot_accel.solve(M, a, b, reg := 1e-3 * np.median(M))
    assert certify(result.plan, a, b, M, reg, 1e-9)
    assert result.n_iter < 1000


@pytest.mark.parametrize("name", ["auto", "newton"])
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("dtype", "apart"), [("f4", 0), ("f8", 1e6)])
def test_a_cost_far_below_the_rest_is_not_taken_for_zero(name, compiled, dtype, apart):
    rng = np.random.default_rng(0)
    X = rng.random((40, 2)) + apart * (np.arange(40) % 4)[:, None]
    Y = X + (0.1 if apart else 1e-3) * rng.normal(size=X.shape)
    M = ((X[:, None] - Y) ** 2).sum(2).astype(dtype)
    exact = ot.emd2([], [], np.minimum(M.astype(float), 100))
    result = pot_accel.solve(M, reg=0, method=name, compiled=compiled, warn=False)
    assert result.lower_bound <= exact
    assert not result.converged or result.value == pytest.approx(exact, rel=2e-6)


@pytest.mark.parametrize("kind", ["matrix", "cancelling", "cloud", "wide cloud", "grid"])
def test_a_cost_that_is_zero(kind):
    X = np.random.default_rng(0).random((20, 20 if kind == "wide cloud" else 2))
    M = ot.dist(X, X[::-1] ** 2)
    cost = {
        "matrix": ot.dist(X),
        "cancelling": M - ot.emd2([], [], M),
        "grid": pot_accel.Grid((4, 5)),
    }.get(kind, pot_accel.PointCloud(X, X))
    result = pot_accel.solve(cost, reg=0, method="newton")
    assert result.lower_bound - 1e-15 <= 0
    assert result.value == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("judge", [soak.further_gromov, soak.further_entropic_gromov])
@pytest.mark.parametrize("form", ["kl", "partial", "unbalanced"])
def test_the_further_forms_of_gromov_are_right(judge, form):
    with lowered(judge is soak.further_entropic_gromov):
        assert [judge(form, seed, "auto") for seed in range(4)] == ["right"] * 4


@pytest.mark.parametrize("asked", [{"loss": "kl"}, {"partial": 0.6}, {"unbalanced": 0.5}])
def test_their_oracle_refuses_the_plan_of_another_reg(asked):
    X, Y = np.random.default_rng(0).random((2, 6, 2))
    arrays = ot.dist(X) + 0.1, ot.dist(Y) + 0.1, ot.dist(X, Y), ot.unif(6), ot.unif(6)
    result = pot_accel.gromov(*arrays, reg=0.05, **asked)
    assert oracles.further_gromov(result, *arrays, 0.05, **asked) == []
    assert oracles.further_gromov(result, *arrays, 0.051, **asked) == ["stationary"]
