"""Calls at the edges of what POT takes."""

import warnings
from functools import partial

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import clouds, problem, python
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.plugin.seams import pot_version

a, b, M = problem(12, 12)


def test_an_empty_exact_problem_does_not_reach_pots_simplex():
    code = """
        import numpy as np, ot, pot_accel
        pot_accel.enable(exact=True)
        none, empty = np.zeros(0), np.zeros((0, 0))
        for call in ("emd(none, none, empty)", "emd2(none, none, empty)", "solve(empty)"):
            try:
                eval("ot." + call)
            except ValueError as error:
                print("empty" in str(error))
    """
    assert python(code).split() == ["True"] * 3


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
@pytest.mark.filterwarnings("ignore")
def test_an_empty_unbalanced_problem(shape):
    program = partial(ot.sinkhorn_unbalanced, *map(np.ones, shape), np.zeros(shape), 0.1, 1.0)
    with pytest.raises(ValueError, match="empty"):
        program(method="auto")
    if pot_version() >= (0, 9, 5):
        with pot_accel.use():
            assert program().shape == shape


@both_sides
@pytest.mark.parametrize("shape", [(2, 5000), (5000, 2), (100, 100), (30, 400)])
@pytest.mark.parametrize("reg", [0.5, 0.05])
@pytest.mark.parametrize("tol", [0.1, 1e-2, 1e-4])
def test_a_loose_tolerance_is_as_accurate_as_in_pot(shape, reg, tol, as_large):
    X, Y, *_ = clouds(*shape)
    a, b = map(ot.unif, shape)

    def error(**options):
        P = ot.sinkhorn(a, b, cdist(X, Y + 0.3, "sqeuclidean"), reg, stopThr=tol, **options)
        return abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum()

    with lowered(as_large), pot_accel.use():
        ours = error()
    assert max(ours, error(method="auto")) <= error() + 2e-9


def test_newtons_factor_is_not_built_only_to_go_beyond_a_loose_tolerance():
    X, Y, w = np.arange(176) < 90, np.arange(176) < 91, ot.unif(176)
    program = partial(ot.sinkhorn, w, w, (X[:, None] != Y) / 4, 0.01, "auto", log=True)
    loose, tight = (program(stopThr=tol)[1] for tol in (1e-3, 1e-9))
    assert (loose["converged"], tight["converged"]) == (True, True)
    assert ("n_newton" in loose, "n_newton" in tight) == (False, True)


@both_sides
def test_a_loose_tolerance_keeps_to_the_limit_and_to_a_good_warm_start(as_large):
    program = partial(ot.sinkhorn, a, b, M, 0.05, "auto", stopThr=0.1, log=True)
    with lowered(as_large):
        log = program(numItermax=4)[1]
        again = program(warmstart=log["warmstart"])[1]
    assert (log["converged"], log["niter"], again["niter"]) == (True, 4, 1)


@pytest.mark.parametrize(
    "program",
    [
        partial(ot.sinkhorn, a, b, M, 0.1),
        partial(ot.sinkhorn, a, np.c_[a, b], M, 0.1),
        partial(ot.sinkhorn_unbalanced, a, b, M, 0.1, 1.0),
    ],
)
def test_a_warm_start_that_is_one_array(program):
    found = program(method="auto", warmstart=np.zeros((2, 12)))
    assert_allclose(found, program(method="auto"), atol=1e-8)


@pytest.mark.parametrize("function", [ot.emd2, lambda a, b, M: ot.solve(M, a, b).value])
def test_forward_mode_gets_pots_refusal_and_no_zero(function):
    torch = pytest.importorskip("torch")
    tensors, forward_ad = [torch.tensor(x) for x in (a, b, M)], torch.autograd.forward_ad
    with forward_ad.dual_level(), pot_accel.use(exact=True):
        cost = forward_ad.make_dual(tensors[2], torch.ones_like(tensors[2]))
        with pytest.raises(NotImplementedError, match="jvp"):
            function(*tensors[:2], cost)


@pytest.mark.parametrize("options", [{"reg_type": "entropy"}, {"method": "sinkhorn_reg_scaling"}])
def test_pots_warnings_about_arguments_are_kept(options):
    def texts():
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            ot.sinkhorn_unbalanced(a, b, M, 0.1, 1.0, **options)
        return [str(each.message) for each in seen]

    with pot_accel.use():
        ours = texts()
    assert ours == texts()
    assert ours or pot_version() < (0, 9, 5)


@pytest.mark.parametrize(
    "program",
    [
        lambda: ot.sinkhorn(a, b, M, 1e-3, numItermax=1),
        lambda: ot.sinkhorn(a, np.c_[a, b], M, 1e-3, numItermax=1),
        lambda: ot.sinkhorn_unbalanced(a, b, M, 1e-3, 1.0, numItermax=1),
        lambda: ot.barycenter(np.c_[a, b], M, 1e-3, numItermax=1),
        lambda: ot.partial.entropic_partial_wasserstein(a, b, M, 1e-3, 0.9, numItermax=1),
        lambda: ot.gromov.entropic_gromov_wasserstein(M, M.T, max_iter=1),
        lambda: pot_accel.gromov(M, M**2, max_iter=1),
        lambda: pot_accel.solve(M, reg=0, method="newton", max_iter=1),
    ],
)
def test_one_filter_makes_any_failure_to_converge_an_error(program):
    assert issubclass(pot_accel.ConvergenceWarning, UserWarning)
    with warnings.catch_warnings(), pot_accel.use(exact=True):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", pot_accel.ConvergenceWarning)
        with pytest.raises(pot_accel.ConvergenceWarning):
            program()


@pytest.mark.parametrize("m", [500, 300_000])
def test_a_warm_start_within_a_loose_tolerance_is_still_improved(m):
    M, a, b = np.random.default_rng(0).random((2, m)), ot.unif(2), ot.unif(m)

    def error():
        P = ot.sinkhorn(a, b, M, 1.0, stopThr=0.05, warmstart=(np.log(a), np.log(b)))
        return abs(P.sum(0) - b).sum() + abs(P.sum(1) - a).sum()

    pots = error()
    with pot_accel.use():
        assert error() <= 2 * pots


def test_a_pair_of_minus_infinity_takes_no_more_than_the_mass():
    M = np.random.default_rng(0).random((3, 4))
    M[0, 0] = -np.inf
    with pot_accel.use(exact=True), np.errstate(invalid="ignore"):
        P = ot.partial.partial_wasserstein(ot.unif(3), ot.unif(4), M, m=0.1)
    assert P[0, 0] == pytest.approx(0.1) == P.sum()
