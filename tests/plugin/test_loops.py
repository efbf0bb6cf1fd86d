"""POT's own loops on our solvers: their answers are right, or there is a warning."""

from functools import partial

import numpy as np
import ot
import ot.coot
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from support import benchmark, clouds, frank_wolfe_gap, graph

import pot_accel
from pot_accel import ConvergenceWarning
from pot_accel.plugin.seams import pot_version

oracles = benchmark("oracles")
X, Y, a, b = clouds(14, 11)
Ca, Cb, M = cdist(X, X), cdist(Y, Y), cdist(X, Y)
gw = ot.gromov
POTS_LOOP = [{"armijo": True}, {"verbose": True}, {"loss_fun": "kl_loss"}]
needs_partial = pytest.mark.skipif(pot_version() < (0, 9, 6), reason="this POT has no such loop")


@pytest.fixture(autouse=True)
def _within_use():
    with pot_accel.use(exact=True):
        yield


@pytest.mark.parametrize("options", POTS_LOOP)
def test_weights_of_one_give_a_plan_and_its_loss(options):
    A, B, w = Ca[:11, :11] + 1, Cb + 1, np.ones(11)
    plan, log = gw.gromov_wasserstein(A, B, w, w, log=True, **options)
    assert_allclose([plan.sum(0), plan.sum(1)], 1)
    A, B = A[:, :, None, None], B[None, None]
    terms = A * np.log(A / B) - A + B if "loss_fun" in options else (A - B) ** 2
    assert log["gw_dist"] == pytest.approx(np.einsum("ikjl,ij,kl", terms, plan, plan))


@pytest.mark.parametrize("options", POTS_LOOP[:2])
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_pots_descent_is_taken_on_to_a_stationary_plan(options, scale):
    for seed in range(12):
        A, B = graph(seed, 12), graph(99 - seed, 10)
        plan, log = gw.gromov_wasserstein(scale * A, scale * B, log=True, **options)
        assert frank_wolfe_gap(plan, A, B) <= (2e-9 if scale == 1 else 2e-6)
        loss = oracles.gromov_terms(plan, A, B, None, 1)[0]
        assert log["gw_dist"] == pytest.approx(scale**2 * loss, 1e-9, 0)


@pytest.mark.parametrize("options", [*POTS_LOOP, {"tol_rel": 0, "tol_abs": 0}])
def test_a_descent_that_is_cut_off_warns(options):
    with pytest.warns(ConvergenceWarning, match="all its steps"):
        gw.gromov_wasserstein(Ca + 1, Cb + 1, a, b, max_iter=1, **options)
    with pot_accel.use(exact=True, warn=False):
        gw.gromov_wasserstein(Ca + 1, Cb + 1, a, b, max_iter=1, **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Problem (inf|unb)")
def test_a_descent_that_ends_in_nan_warns():
    with pytest.warns(ConvergenceWarning):
        gw.gromov_wasserstein(Ca - 0.5, Cb - 0.5, a, b, "kl_loss", max_iter=3)


@pytest.mark.parametrize("options", POTS_LOOP[1:])
@pytest.mark.parametrize("name", [{}, {"method": "newton"}])
def test_entropic_steps_warn_only_if_they_do_not_settle(name, options):
    program = partial(gw.entropic_gromov_wasserstein, Ca + 1, Cb + 1, a, b, **name, **options)
    assert_allclose(program(epsilon=0.1).sum(1), a, atol=1e-8)
    with pytest.warns(ConvergenceWarning, match="all its steps"):
        program(epsilon=0.02, max_iter=3)


def test_a_cycle_warns():
    A, B = np.random.default_rng(1).random((15, 15)), np.random.default_rng(10).random((18, 18))
    with pytest.warns(ConvergenceWarning, match="cycle"):
        gw.entropic_gromov_wasserstein(A, B, epsilon=0.02, verbose=True, max_iter=100)


def test_entropic_steps_in_float32_settle_at_its_rounding():
    arrays = (x.astype("f4") for x in (Ca, Cb, a, b))
    plan = gw.entropic_gromov_wasserstein(*arrays, epsilon=0.05, verbose=True, max_iter=80)
    assert_allclose(plan, gw.entropic_gromov_wasserstein(Ca, Cb, a, b, epsilon=0.05), atol=1e-6)


def test_entropic_steps_with_gradients_in_torch():
    torch = pytest.importorskip("torch")
    A, B = torch.tensor(Ca, requires_grad=True), torch.tensor(Cb)
    with pytest.warns(ConvergenceWarning, match="all its steps"):
        assert gw.entropic_gromov_wasserstein2(A, B, epsilon=0.02, max_iter=2).requires_grad


def test_entropic_steps_with_gradients_in_jax(jax):
    B, p, q = map(jax.numpy.asarray, (Cb, a, b))
    loss = partial(gw.entropic_gromov_wasserstein2, C2=B, p=p, q=q, max_iter=2)
    with pytest.warns(ConvergenceWarning, match="all its steps"):
        assert jax.grad(loss)(jax.numpy.asarray(Ca)).shape == Ca.shape


@pytest.mark.filterwarnings("ignore:Sinkhorn did not", "ignore:Solver failed")
def test_a_last_step_that_is_no_plan_warns():
    with pytest.warns(ConvergenceWarning, match="last transport problem"):
        gw.entropic_gromov_wasserstein(Ca, Cb, a, 2 * b, max_iter=2, numItermax=20)


def tree(seed, n):
    rng, edges = np.random.default_rng(seed), np.zeros((n, n))
    edges[np.arange(1, n), rng.integers(np.arange(1, n))] = 1
    return shortest_path(edges, directed=False)


@needs_partial
@pytest.mark.parametrize("dummies", [1, 3])
@pytest.mark.parametrize("fused", [False, True])
def test_partial_gromov_moves_its_mass_where_more_would_be_free(fused, dummies):
    function = gw.partial_gromov_wasserstein
    if fused:
        function = partial(gw.partial_fused_gromov_wasserstein, np.zeros((8, 10)))
    for seed in range(12):
        plan = function(tree(seed, 8), tree(100 + seed, 10), m=0.4, nb_dummies=dummies)
        assert plan.sum() == pytest.approx(0.4, 1e-12)


@pytest.mark.filterwarnings("ignore:This function will be deprecated")
def test_the_earlier_partial_gromov():
    plan = ot.partial.partial_gromov_wasserstein(0 * Ca, 0 * Cb, a, b, 0.4)
    assert plan.sum() == pytest.approx(0.4, 1e-12)
    with pytest.warns(ConvergenceWarning, match="all its steps"):
        ot.partial.partial_gromov_wasserstein(Ca, Cb, a, b, 0.8, numItermax=2)


@needs_partial
@pytest.mark.parametrize(
    ("name", "options"),
    [("partial_gromov_wasserstein", {}), ("entropic_partial_gromov_wasserstein", {"reg": 0.05})],
)
def test_partial_gromov_warns_if_it_is_cut_off(name, options):
    program = partial(getattr(gw, name), Ca, Cb, a, b, m=0.8, **options)
    assert program().sum() == pytest.approx(0.8)
    with pytest.warns(ConvergenceWarning, match="all its steps"):
        program(numItermax=2)


@needs_partial
def test_partial_gromov_warns_if_it_stays_at_a_start_of_another_mass():
    with pytest.warns(ConvergenceWarning):
        gw.partial_gromov_wasserstein(Ca, Cb, a, b, m=0.9, G0=1e-3 * np.outer(a, b))


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.01, "method_sinkhorn": "auto"}])
def test_coot_warns_if_it_is_cut_off(options):
    assert len(ot.coot.co_optimal_transport(X, Y, **options)) == 2
    with pytest.warns(ConvergenceWarning, match="`nits_bcd`"):
        assert len(ot.coot.co_optimal_transport(X, Y, nits_bcd=1, log=True, **options)) == 3


@pytest.mark.skipif(not hasattr(ot, "solve_bary_sample"), reason="this POT does not have it")
@pytest.mark.parametrize("reg", [None, 0.05])
@pytest.mark.filterwarnings("ignore:invalid value")  # POT's first test divides two infinities.
def test_a_free_support_barycenter_warns_if_it_is_cut_off(reg):
    program = partial(ot.solve_bary_sample, [X, Y], 4, X_b_init=X[:4], reg=reg)
    assert program().X.shape == (4, 2)
    with pytest.warns(ConvergenceWarning, match="`max_iter_bary`"):
        program(max_iter_bary=2)


def test_huge_costs_of_the_start_leave_nothing_in_the_loss():
    rng = np.random.default_rng(0)
    C1, C2 = (ot.dist(rng.random((n, 2))) for n in (20, 15))
    M = np.where(rng.random((20, 15)) < 0.2, 1e20, rng.random((20, 15)))
    with pot_accel.use(exact=True):
        loss, log = ot.gromov.fused_gromov_wasserstein2(M, C1, C2, verbose=True, log=True)
    quadratic = np.einsum("ikjl,ij,kl", np.subtract.outer(C1, C2) ** 2, log["T"], log["T"])
    assert loss == pytest.approx(((M * log["T"]).sum() + quadratic) / 2)


def test_coot_that_has_settled_between_its_tests_does_not_warn(recwarn):
    rng = np.random.default_rng(0)
    with pot_accel.use(exact=True):
        ot.coot.co_optimal_transport(rng.normal(size=(12, 3)), rng.normal(size=(9, 4)), eval_bcd=60)
    assert not recwarn
