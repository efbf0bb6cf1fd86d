"""Programs that work with POT, and what they rely on."""

import warnings

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import BATCH, problem, reference

import pot_accel
from pot_accel.costs.cloud import CloudCost
from pot_accel.guards import memory

a, b, M = problem()
needs_batches = pytest.mark.skipif(not hasattr(ot, "solve_batch"), reason="this POT has none")


@pytest.fixture(params=["sinkhorn", "auto"])
def name(request):
    """A method of POT's within `use`, or one of ours."""
    with pot_accel.use():
        yield request.param


def stock(function, *args, **options):
    pot_accel.uninstall()
    try:
        return function(*args, **options)
    finally:
        pot_accel.install()


def l1(P, a, b):
    return abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum()


def test_a_column_for_a(name):
    B = np.c_[b, b[::-1]]
    assert_allclose(ot.sinkhorn(a[:, None], B, M, 0.1, name), stock(ot.sinkhorn, a, B, M, 0.1))


def test_a_given_tolerance_holds_absolutely_too(name):
    ones, cost = np.ones(200), 20 * np.random.default_rng(0).random((200, 200))
    P = ot.sinkhorn(ones, ones, cost, 0.2, name, stopThr=5e-2)
    assert np.linalg.norm(P.sum(0) - 1) <= 5e-2
    assert (
        np.linalg.norm(ot.solve(cost, ones, ones, 0.2, method=name, tol=5e-2).plan.sum(0) - 1)
        <= 5e-2
    )
    tiny = 1e-6 * ones
    assert (
        np.linalg.norm(ot.sinkhorn(tiny, tiny, cost, 0.2, name, stopThr=1e-4).sum(0) - tiny)
        <= 1e-4 * 2e-4
    )


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("reg", [3e-3, 1e-4])
@pytest.mark.parametrize("count", [1, 3, 10, 20])
def test_never_worse_than_pot_at_the_same_count(method, count, reg, warm):
    options = {"numItermax": count, "warn": False, "warmstart": (40 * a, 40 * b) if warm else None}
    ours, pots = (ot.sinkhorn(a, b, M, reg, x, **options) for x in (method, "sinkhorn_log"))
    assert l1(ours, a, b) <= l1(pots, a, b) + 1e-10


@needs_batches
@pytest.mark.filterwarnings("ignore:Sinkhorn did not converge")
def test_a_batch_is_never_worse_and_tells_of_its_limit():
    def run(**options):
        return ot.solve_batch(M[None], 3e-3, a[None], b[None], **{BATCH: "log_sinkhorn"}, **options)

    pots = run(max_iter=4)
    with pot_accel.use():
        ours, finished = run(max_iter=4), run()
    assert l1(ours.plan[0], a, b) <= l1(pots.plan[0], a, b)
    assert ours.log["n_iter"] == pots.log["n_iter"] == 3
    assert finished.log["n_iter"] < 999


@needs_batches
def test_the_scalings_of_a_batch():
    with pot_accel.use():
        result = ot.solve_batch(M[None], 0.1, **{BATCH: "sinkhorn"})
    u, v = result.potentials
    assert_allclose(u[0, :, None] * np.exp(-M / 0.1) * v[0], result.plan[0])


@pytest.mark.parametrize("variant", ["sinkhorn", "sinkhorn_log", "sinkhorn_stabilized"])
def test_the_count_tells_of_failure_as_in_pot(variant):
    def count(limit, reg):
        log = ot.sinkhorn(a, b, M, reg, variant, limit, log=True, warn=False)[1]
        return log.get("n_iter", log.get("niter")), log.get("converged")

    expected = count(3, 0.01)[0]
    with pot_accel.use():
        assert count(3, 0.01) == (expected, False)
        needed = count(1000, 0.01)[0]
        assert count(needed, 0.01) == (needed - 2, True)


@pytest.mark.parametrize("variant", ["sinkhorn_stabilized", "sinkhorn_epsilon_scaling"])
def test_the_stabilised_methods(variant):
    with pot_accel.use("newton"):
        P, log = ot.sinkhorn(a, b, M + 5, 1e-4, variant, log=True)
        again = getattr(ot.bregman, variant)(
            a, b, M + 5, 1e-4, log=True, warmstart=log["warmstart"]
        )
    assert (log["method"], again[1]["niter"]) == ("newton", 0)
    assert l1(P, a, b) < 1e-8
    assert_allclose(np.exp((log["alpha"][:, None] + log["beta"] - M - 5) / 1e-4), P, atol=1e-9)


def test_one_warning_for_each_place(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for k in range(20):
            ot.sinkhorn(a, b, M * (1 + k), 1e-3, name, numItermax=2 + k % 2)
        ot.sinkhorn(a, b, M, 1e-3, name, numItermax=2)
    assert [(issubclass(x.category, UserWarning), x.filename) for x in caught] == [
        (True, __file__)
    ] * 2


@pytest.mark.parametrize(
    "pattern", [{"message": "Sinkhorn did not converge. You might"}, {"module": r"ot\."}]
)
def test_filters_for_pots_warning_apply(pattern):
    with pot_accel.use(), warnings.catch_warnings():
        with pytest.warns(UserWarning, match="did not converge"):
            expected = ot.sinkhorn(a, b, M, 1e-3, numItermax=2)
        warnings.filterwarnings("ignore", **pattern)
        assert_array_equal(ot.sinkhorn(a, b, M, 1e-3, numItermax=2), expected)


@pytest.mark.parametrize("inner", [False, True])
def test_a_parameter_of_a_later_pot(monkeypatch, inner):
    def sinkhorn_knopp(
        a,
        b,
        M,
        reg,
        numItermax=0,
        stopThr=0,
        verbose=0,
        log=0,
        warn=0,
        warmstart=0,
        mask=None,
        **kwargs,
    ):
        return "POT's"

    pot_accel.uninstall()
    for module in (ot.bregman, ot.bregman._sinkhorn):
        monkeypatch.setattr(module, "sinkhorn_knopp", sinkhorn_knopp)
    pot_accel.install()
    function = sinkhorn_knopp if inner else ot.sinkhorn
    try:
        with pytest.raises(ValueError, match="does not know the parameter `mask`"):
            function(a, b, M, 0.1, method="auto", mask=M > 0)
        with pot_accel.use():
            assert function(a, b, M, 0.1, mask=M > 0) == "POT's"
            assert_allclose(function(a, b, M, 0.1, mask=None), reference(a, b, M, 0.1), atol=1e-9)
    finally:
        pot_accel.uninstall()
        monkeypatch.undo()
        pot_accel.install()


@pytest.mark.parametrize("stopThr", [0, -1.0, np.float32(0), 1e-300])
@pytest.mark.parametrize(
    "program",
    [
        lambda tol: ot.sinkhorn(a, b, M, 0.01, numItermax=50, stopThr=tol, log=True)[1],
        lambda tol: ot.sinkhorn_unbalanced(a, b, M, 0.1, 1, numItermax=9, stopThr=tol, log=True)[1],
        lambda tol: ot.barycenter(
            M / M.sum(0), ot.dist(M), 1, method="sinkhorn_log", numItermax=2, stopThr=tol, log=True
        )[1],
        lambda tol: ot.bregman.empirical_sinkhorn(
            M, M[::2], 0.1, numIterMax=12, stopThr=tol, isLazy=True, log=True
        )[2],
        lambda tol: {"err": a - ot.solve(M, a, b, 0.01, max_iter=20, tol=tol).marginal_a},
    ],
)
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_fixed_count_of_iterations_is_pots(program, stopThr):
    expected = program(stopThr)["err"]
    with pot_accel.use():
        assert_array_equal(program(stopThr)["err"], expected)


def test_a_tolerance_of_zero_is_ours_if_the_program_chooses_us():
    with pot_accel.use():
        assert ot.sinkhorn(a, b, M, 0.1, "sor", stopThr=0, log=True)[1]["method"] == "sor"
    with pot_accel.use("sor", tol=1e-9):
        assert ot.sinkhorn(a, b, M, 0.1, stopThr=0, log=True)[1]["method"] == "sor"


@needs_batches
@pytest.mark.parametrize("weights", [{}, {"a": np.float32(a[None])}, {"b": np.float32(b[None])}])
def test_the_dtype_of_a_batch_with_missing_weights(weights):
    expected = ot.solve_batch(np.float32(M[None]), 0.1, **weights)
    with pot_accel.use():
        found = ot.solve_batch(np.float32(M[None]), 0.1, **weights)
    assert found.log["converged"] == [True]
    assert (found.plan.dtype, found.value.dtype) == (expected.plan.dtype, expected.value.dtype)


@pytest.mark.parametrize(
    ("free", "options", "most"), [(1e12, {}, 1e9), (9e8, {}, 3e8), (1e12, {"max_memory": 5e9}, 5e9)]
)
@pytest.mark.parametrize(
    "program",
    [
        lambda X: ot.solve_sample(X, X, reg=1e-3, lazy=True),
        lambda X: ot.solve_sample(X, X, reg=1e-3, lazy=True, unbalanced=1, method="auto"),
        lambda X: ot.bregman.empirical_sinkhorn2(X, X, 1e-3, isLazy=True),
    ],
)
def test_the_memory_of_lazy_calls(monkeypatch, program, free, options, most):
    def note_the_budget(cost):
        raise KeyboardInterrupt(cost.budget())  # It ends the solve before the work begins.

    monkeypatch.setattr(memory, "available", lambda: free)
    monkeypatch.setattr(CloudCost, "validate", note_the_budget)
    with pot_accel.use(**options), pytest.raises(KeyboardInterrupt) as stopped:
        program(np.random.default_rng(0).random((30_000, 3)))
    assert stopped.value.args == (pytest.approx(most),)


@pytest.mark.parametrize(
    ("transforms", "rho"), [("jit", None), ("vmap", None), ("jit grad", None), ("grad", 1e9)]
)
def test_jax_finds_no_leaked_tracer(jax, transforms, rho):
    def loss(cost):
        return ot.solve(cost, a, b, 0.1, unbalanced=rho, method="auto").value_linear

    for name in reversed(transforms.split()):
        loss = getattr(jax, name)(loss)
    with jax.checking_leaks():
        found = loss(jax.numpy.asarray(M[None] if transforms == "vmap" else M))
    # The gradient of the linear cost sums to the mass.
    expected = 1 if "grad" in transforms else ot.sinkhorn2(a, b, M, 0.1)
    assert float(found.sum()) == pytest.approx(expected)
