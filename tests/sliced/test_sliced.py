"""Sliced and one-dimensional distances, against exact fractions, ``ot.emd`` and POT's own."""

import logging
from fractions import Fraction
from functools import partial

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.sliced.lines import order_of

SLICED = pytest.mark.parametrize(
    "function", [ot.sliced_wasserstein_distance, ot.max_sliced_wasserstein_distance]
)


@pytest.fixture
def ours(caplog):
    """Call a function within `use`, and make sure who answered."""

    def call(function, *arguments, by="solved", exact=False, **options):
        with caplog.at_level(logging.INFO, "pot_accel"), pot_accel.use(exact=exact):
            answer = function(*arguments, **options)
        assert by in caplog.messages[-1]
        return answer

    return call


def exact_cost(u, v, a, b, p):
    """Each pair moves the overlap of its two stretches of mass."""

    def stretches(values, weights):
        start = Fraction(0)
        for value, weight in sorted(zip(values, weights, strict=True)):
            yield Fraction(float(value)), start, (start := start + weight)

    pairs = ((x, y) for x in stretches(u, a) for y in stretches(v, b))
    return sum(max(min(x[2], y[2]) - max(x[1], y[1]), 0) * abs(x[0] - y[0]) ** p for x, y in pairs)


def sample(rng, n, *columns, dtype=float):
    return rng.normal(size=(n, *columns)).astype(dtype), rng.dirichlet(np.ones(n)).astype(dtype)


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 3]),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
)
def test_values_are_those_of_exact_fractions(seed, p, dtype, is_weighted):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 9, 2)
    u, v = (rng.normal(size=n).round(seed % 3 * 4).astype(dtype) for n in sizes)
    counts = [
        rng.integers(3, size=n) + np.eye(n, dtype=int)[0] if is_weighted else [1] * n for n in sizes
    ]
    a, b = ([Fraction(int(k), int(sum(own))) for k in own] for own in counts)
    truth, weights = float(exact_cost(u, v, a, b, p)), [np.array(w, float) for w in (a, b)]
    assert ot.wasserstein_1d(u, v, *weights, p) == pytest.approx(truth, 1e-5)
    with pot_accel.use():
        assert ot.wasserstein_1d(u, v, *weights, p) == pytest.approx(truth, 1e-13)
        assert ot.emd2_1d(u, v, *weights, "minkowski", p) == pytest.approx(truth, 1e-13)


def test_the_order_is_right_where_values_differ_only_in_their_last_bits():
    rng = np.random.default_rng(0)
    values = np.stack([sign * (1 + rng.permutation(300) * 2.0**-52) for sign in (1, -1, 1e-310)])
    assert_array_equal(np.take_along_axis(values, order_of(values), 1), np.sort(values))


@both_sides
@SLICED
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("m", "p", "is_weighted"), [(20, 2, False), (31, 1, False), (31, 2.5, True)]
)
def test_sliced_distances_and_their_logs_are_pots(
    ours, function, m, p, is_weighted, dtype, as_large
):
    rng = np.random.default_rng(0)
    (X, a), (Y, b) = sample(rng, 20, 3, dtype=dtype), sample(rng, m, 3, dtype=dtype)
    arguments = X, Y, *((a, b) if is_weighted else (None, None)), 11, p
    distance, log = function(*arguments, seed=3, log=True)
    following = function(*arguments)
    with lowered(as_large):
        found, our_log = ours(function, *arguments, seed=3, log=True)
    assert_array_equal(our_log["projections"], log["projections"])
    assert_allclose(our_log["projected_emds"], log["projected_emds"], 500 * np.finfo(dtype).eps)
    assert our_log["projected_emds"].dtype == log["projected_emds"].dtype
    assert_allclose(
        [found, ours(function, *arguments)], [distance, following], 500 * np.finfo(dtype).eps
    )
    assert type(found) is type(distance)


@pytest.mark.skipif(not hasattr(ot.utils, "apply_scaler"), reason="this POT has no scaler")
@pytest.mark.parametrize(("factor", "by"), [(3.0, "solved"), (np.nan, "left to POT")])
def test_the_scaler_and_the_generator_run_once(ours, factor, by):
    X, Y = np.random.default_rng(0).random((2, 9, 2))
    calls, generators = [], [np.random.RandomState(0), np.random.RandomState(0)]
    pots = ot.sliced_wasserstein_distance(X * factor, Y * factor, seed=generators[0])
    found = ours(
        ot.sliced_wasserstein_distance,
        X,
        Y,
        by=by,
        seed=generators[1],
        scaler=lambda x: calls.append(0) or factor * x,
    )
    assert_allclose([found, len(calls), generators[1].rand()], [pots, 2, generators[0].rand()])


@both_sides
@pytest.mark.parametrize("require_sort", [True, False])
def test_columns_may_have_weights_of_their_own_and_of_unequal_mass(ours, require_sort, as_large):
    rng = np.random.default_rng(0)
    arguments = (
        rng.random((7, 20)),
        rng.random((5, 20)),
        rng.random((7, 20)),
        rng.random(5),
        2,
        require_sort,
    )
    before = [np.copy(x) for x in arguments]
    with lowered(as_large):
        assert_allclose(ours(ot.wasserstein_1d, *arguments), ot.wasserstein_1d(*arguments))
    assert all(map(np.array_equal, before, arguments))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("p", [1, 2, 3.5])
@pytest.mark.parametrize("odd", [np.nan, -np.nan, np.inf, -np.inf])
def test_what_is_not_finite_gets_pots_answer(ours, odd, p):
    for a in (None, np.array([0.5, 0, 0.5])):
        arguments = np.array([1, odd, 0]), np.array([2.0, 3]), a, None, p
        assert_array_equal(
            ours(ot.wasserstein_1d, *arguments, by="left"), ot.wasserstein_1d(*arguments)
        )


@pytest.mark.parametrize("function", [ot.emd2_1d, ot.wasserstein_1d])
def test_a_far_point_without_weight_changes_nothing(ours, function):
    for seed in range(10):
        (x, a), (y, b) = (sample(np.random.default_rng(seed), n) for n in (40, 30))
        padded = ours(function, np.append(x, 1e12), y, np.append(a, 0), b)
        assert padded == pytest.approx(function(x, y, a, b), 1e-12)


def test_an_input_may_change_before_the_backward_pass(ours):
    torch = pytest.importorskip("torch")
    X, Y = torch.ones(5, 1, requires_grad=True), torch.zeros(4, 1)
    distance = ours(ot.sliced_wasserstein_distance, X, Y)
    Y += 2
    torch.testing.assert_close(torch.autograd.grad(distance, X)[0], torch.full((5, 1), 0.2))


def test_pots_errors_stay():
    with pot_accel.use(exact=True):
        with pytest.raises(ZeroDivisionError):
            ot.wasserstein_1d(np.ones(0), np.ones(2))
        with pytest.raises(AssertionError, match="same sum"):
            ot.emd2_1d([1.0], [2.0], [1.0], [2.0])


@pytest.mark.parametrize("dense", [True, False])
def test_plans_are_optimal_and_need_exact(ours, dense):
    rng = np.random.default_rng(0)
    (x, a), (y, b) = sample(rng, 9), sample(rng, 6)
    ours(ot.emd_1d, x, y, a, b, by="left")
    plan, log = ours(ot.emd_1d, x, y, a, b, dense=dense, log=True, exact=True)
    assert_allclose(
        plan if dense else plan.toarray(), ot.emd(a, b, (x[:, None] - y) ** 2), atol=1e-14
    )
    for key, value in ot.emd_1d(x, y, a, b, log=True)[1].items():
        assert_allclose(log[key], value)


@pytest.mark.skipif(ot.__version__ < "0.9.7", reason="this POT returns no plans")
def test_the_plans_of_columns_are_pots(ours):
    rng = np.random.default_rng(0)
    (X, a), (Y, b) = sample(rng, 9, 3), sample(rng, 6, 3)
    plans = ours(ot.wasserstein_1d, X, Y, a, b, return_plans=True, exact=True)[1]
    tuples = ours(ot.wasserstein_1d, X, Y, a, b, return_plans="coo_tuple", exact=True)[1]
    for plan, entries, pots in zip(
        plans, tuples, ot.wasserstein_1d(X, Y, a, b, return_plans=True)[1], strict=True
    ):
        assert_allclose(plan.toarray(), pots.toarray(), atol=1e-14)
        assert_allclose(np.bincount(entries.rows, entries.data), a)
        assert len(entries.cols) == len(pots.data)
    call = partial(ot.wasserstein_1d, X, Y, return_plans="coo_tuple")
    assert_allclose(ours(call, exact=True)[1], call()[1], atol=1e-15)


def tensors(torch, m=12):
    rng = np.random.default_rng(1)
    (X, a), (Y, b) = sample(rng, 12, 3), sample(rng, m, 3)
    return [
        torch.tensor(x, requires_grad=True) for x in (X, Y, a, 1.01 * b, rng.normal(size=(3, 9)))
    ]


@both_sides
@SLICED
@pytest.mark.parametrize(
    ("m", "p", "is_weighted"), [(12, 2, False), (12, 1, False), (7, 1.5, False), (7, 2, True)]
)
def test_gradients_are_pots(ours, function, m, p, is_weighted, as_large):
    torch = pytest.importorskip("torch")
    X, Y, a, b, projections = tensors(torch, m)
    given = X, Y, *((a, b) if is_weighted else ())
    with lowered(as_large):
        found = torch.autograd.grad(
            ours(function, *given, p=p, projections=projections), (*given, projections)
        )
    pots = torch.autograd.grad(
        function(*given, p=p, projections=projections), (*given, projections)
    )
    torch.testing.assert_close(found, pots)


@pytest.mark.filterwarnings("ignore:The use of `x.T`")  # in POT
def test_gradients_of_columns_and_of_vectors_are_pots(ours):
    torch = pytest.importorskip("torch")
    X, Y, a, b, _ = tensors(torch, 7)
    weights = X.detach().exp().requires_grad_()
    for arrays in (X, Y, weights, b), (X[:, 0], Y[:, 0], a, b):
        found, pots = (
            torch.autograd.grad(cost.sin().sum(), arrays)
            for cost in (ours(ot.wasserstein_1d, *arrays), ot.wasserstein_1d(*arrays))
        )
        torch.testing.assert_close(found, pots)


def test_at_ties_the_gradients_in_the_weights_are_optimal_duals(ours):
    torch = pytest.importorskip("torch")
    u, v = torch.tensor([0.0, 1, 1, 3]).double(), torch.tensor([1.0, 1, 5, 2]).double()
    a, b = (torch.full((4,), 0.25, dtype=torch.float64, requires_grad=True) for _ in "ab")
    cost = ours(ot.wasserstein_1d, u, v, a, b, 2)
    f, g = torch.autograd.grad(cost, (a, b))
    assert (f[:, None] + g <= (u[:, None] - v) ** 2).all()
    assert f @ a + g @ b == cost


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_ways_to_differentiate_give_pots_answers():
    torch = pytest.importorskip("torch")
    X, Y, *_, projections = (x.detach() for x in tensors(torch))

    def loss(x):
        return ot.sliced_wasserstein_distance(x, Y + x[0], p=3, projections=projections)

    def derivatives():
        jacobian = torch.autograd.functional.jacobian(loss, X, vectorize=True)
        return (
            jacobian,
            torch.autograd.functional.hvp(loss, X, Y)[1],
            torch.func.jvp(loss, (X,), (Y,))[1],
        )

    with pot_accel.use():
        found = derivatives()
    torch.testing.assert_close(found, derivatives())
    assert all(x.any() for x in found)


def test_jax_goes_to_pot(ours, jax):
    u = jax.numpy.arange(4.0)
    assert ours(ot.wasserstein_1d, u, u + 2, by="left") == 2
