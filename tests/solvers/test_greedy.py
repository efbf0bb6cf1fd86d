import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_solves, gibbs, problem, trace

import pot_accel
from pot_accel.compiled import core
from pot_accel.solvers.greedy import GreedyStochastic

a, b, M = problem(12, 9)
WEIGHTS = np.r_[a, b]


def violations(P):
    sums = np.r_[P.sum(1), P.sum(0)]
    return sums - WEIGHTS + WEIGHTS * np.log(WEIGHTS / sums)


def test_an_update_lowers_the_dual_by_its_violation():
    K = np.exp(-M / 0.1)
    scalings, sums = np.ones(21), np.r_[K.sum(1), K.sum(0)]

    def plan():
        return scalings[:12, None] * K * scalings[12:]

    for line in np.random.default_rng(0).integers(21, size=40):
        before = plan().sum() - WEIGHTS @ np.log(scalings)
        expected = violations(plan())
        assert_allclose(core.violations(WEIGHTS, scalings, sums), expected, atol=1e-13)
        tree = core.SumTree(21, core.Rule.given, 1.0)
        tree.enter(1.0 * (np.arange(21) == line))
        state = K, K.T.copy(), WEIGHTS, scalings, sums, np.full(21, np.inf)
        core.run_blocks(*state, tree, 1, np.zeros(1))
        assert before - (plan().sum() - WEIGHTS @ np.log(scalings)) == pytest.approx(
            expected[line], abs=1e-12
        )


def test_violations_do_not_cancel():
    out = core.violations(np.ones(1), np.ones(1), np.array([1 + 2.0**-40]))
    assert out[0] == pytest.approx(2.0**-81, rel=1e-9, abs=0)


H = np.array([0.1, 0.5, 0.2, 0.9, 0.3])


@pytest.mark.parametrize(
    ("sampling", "parameter", "odds"),
    [
        ("uniform", 1.0, np.ones(5)),
        ("power", 1.0, H),
        ("power", 2.5, H**2.5),
        ("softmax", 0.4, np.exp(H / 0.4)),
        ("greedy", 1.0, 1.0 * (H.max() == H)),
    ],
)
def test_sampling_follows_its_distribution(sampling, parameter, odds):
    rng, compiled, by_keys = np.random.default_rng(0), [], []
    tree = core.SumTree(5, core.Rule[sampling], parameter)
    method = GreedyStochastic(sampling=sampling, alpha=parameter, temperature=parameter)
    for _ in range(5000):
        tree.enter(H)
        compiled.extend(tree.draw(rng.random(1)))
        by_keys.append(method._keys(pot_accel.arrays.ops.HOST, H, rng).argmax())
    for draws in (compiled, by_keys):
        assert_allclose(np.bincount(draws, minlength=5) / 5000, odds / odds.sum(), atol=0.025)


def test_a_block_has_no_repeats():
    tree = core.SumTree(5, core.Rule.power, 1.0)
    tree.enter(H)
    assert sorted(tree.draw(np.full(5, 0.3))) == [0, 1, 2, 3, 4]


def test_the_greedy_limit_is_greenkhorn():
    start, _, end = trace(GreedyStochastic(sampling="greedy", block_size=1), a, b, M, 0.05, 2)
    P = gibbs(*start, M, 0.05)
    for _ in range(2 * 21):
        line = violations(P).argmax()
        view = P[line] if line < 12 else P[:, line - 12]
        view *= WEIGHTS[line] / view.sum()
    assert_allclose(gibbs(*end, M, 0.05), P, rtol=1e-8)


@pytest.mark.parametrize("sampling", ["uniform", "power", "softmax", "greedy", np.sqrt])
@pytest.mark.parametrize("block_size", [1, 5, 1000])
@pytest.mark.parametrize("compiled", [True, False])
def test_every_rule_converges(sampling, block_size, compiled):
    result = pot_accel.solve(
        M,
        a,
        b,
        0.2,
        "greedy_stochastic",
        sampling=sampling,
        block_size=block_size,
        compiled=compiled,
    )
    assert_solves(result, a, b, M, 0.2)
    assert 0.9 * 21 * result.n_iter <= result.log["n_updates"] <= 21 * result.n_iter


@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
def test_the_seed_decides_the_result(make):
    one, same, other = (
        pot_accel.solve(M, a, b, 0.01, "greedy_stochastic", random_state=make(seed))
        for seed in (1, 1, 2)
    )
    assert_array_equal(one.plan, same.plan)
    assert one.log["err"] != other.log["err"]


def test_a_cold_start_far_from_the_solution_does_not_overshoot():
    rng, cells = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1).T
    u, v = (
        w / w.sum() for w in rng.random((2, 400)) * (abs(cells.sum(1) - [[8], [28]]) < 3) + 1e-7
    )
    cost = abs(cells[:, None] - cells).sum(2)
    options = {"anneal": False, "max_iter": 20, "block_size": 1, "warn": False}
    assert max(pot_accel.solve(cost, u, v, 0.1, "greedy_stochastic", **options).log["err"]) < 10


def test_bad_odds():
    with pytest.raises(ValueError, match="`sampling` must return"):
        pot_accel.solve(M, a, b, 0.05, "greedy_stochastic", sampling=np.negative)


@pytest.mark.parametrize("options", [{"alpha": 1e5}, {"sampling": "softmax", "temperature": 1e-12}])
def test_sharp_odds_are_the_greedy_rule(options):
    *_, sharp = trace(GreedyStochastic(block_size=1, **options), a, b, M, 0.05, 1)
    *_, greedy = trace(GreedyStochastic(block_size=1, sampling="greedy"), a, b, M, 0.05, 1)
    assert_allclose(gibbs(*sharp, M, 0.05), gibbs(*greedy, M, 0.05))
