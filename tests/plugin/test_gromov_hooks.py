"""POT's Gromov-Wasserstein by name and within `use`. See also `test_differential.py`."""

import logging
from functools import partial

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import benchmark, clouds
from thresholds import lowered

import pot_accel
from pot_accel.plugin.seams import pot_version

oracles = benchmark("oracles")
X, Y, a, b = clouds(14, 11)
Ca, Cb, M = cdist(X, X), cdist(Y, Y), cdist(X, Y)
SHAPES = [Ca, Cb, cdist(X**2, X**2)]
WEIGHTS = [a, b, a[::-1].copy()]
START = cdist(*clouds(6, 6, seed=1)[:1] * 2)
gw = ot.gromov


def solved(caplog, program, **options):
    """The answer within `use`, and the functions of POT whose calls we took."""
    caplog.clear()
    with pot_accel.use(**{"exact": True} | options), caplog.at_level(logging.INFO, "pot_accel"):
        answer = program()
    return answer, {x.partition(":")[0] for x in caplog.messages if "solved by" in x}


@pytest.mark.parametrize(
    ("program", "taken"),
    [
        (lambda: ot.solve_gromov(Ca, Cb, None, a, b).plan, "gromov_wasserstein2"),
        (lambda: ot.solve_gromov(Ca, Cb, M, a, b).value_quad, "fused_gromov_wasserstein2"),
        (lambda: ot.solve_gromov(Ca, Cb, reg=0.05).value, "entropic_gromov_wasserstein"),
        (
            lambda: gw.gromov_barycenters(6, SHAPES, WEIGHTS, init_C=START, max_iter=3),
            "gromov_wasserstein",
        ),
        (
            lambda: gw.fgw_barycenters(
                6, [X, Y, X**2], SHAPES, WEIGHTS, init_C=START, init_X=X[:6], max_iter=3
            )[1],
            "fused_gromov_wasserstein",
        ),
        (
            lambda: gw.entropic_gromov_barycenters(
                6, SHAPES, epsilon=0.2, init_C=START, max_iter=3
            ),
            "entropic_gromov_wasserstein",
        ),
        (
            lambda: gw.gromov_wasserstein_dictionary_learning(
                SHAPES, 2, 6, ps=WEIGHTS, epochs=1, batch_size=2, random_state=0, max_iter_outer=2
            )[0],
            "gromov_wasserstein",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")  # They pass on max_iter.
def test_the_functions_above_them(program, taken, caplog):
    found, names = solved(caplog, program)
    # Some ask for a log, which in POT 0.9.4 needs its own exact loop.
    assert taken in names or (pot_version() < (0, 9, 5) and names == {"emd"})
    assert_allclose(found, program(), atol=1e-5)


@pytest.mark.parametrize("options", [{"armijo": True}, {"tol_rel": 0, "tol_abs": 0}])
@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")
def test_what_we_do_not_cover_runs_pots_loop_with_our_solver_inside(options, caplog):
    program = partial(gw.gromov_wasserstein, Ca + 1, Cb + 1, a, b, max_iter=8, **options)
    found, names = solved(caplog, program)
    assert names == {"emd"}
    assert_allclose(found, program(), atol=1e-9)


def test_the_exact_form_needs_exact(caplog):
    assert not solved(caplog, partial(gw.gromov_wasserstein, Ca, Cb), exact=False)[1]


@pytest.mark.parametrize("solver", ["PGD", "PPA"])
@pytest.mark.parametrize("start", [None, 0.5 * (ot.emd(a, b, -M) + np.outer(a, b))])
@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")
def test_by_name_it_takes_pots_steps(solver, start):
    options = {"epsilon": 0.1, "solver": solver, "G0": start, "max_iter": 12}
    program = partial(gw.entropic_fused_gromov_wasserstein, M, Ca, Cb, a, b, **options)
    assert abs(program(method="newton") - program()).sum() < 1e-4


def test_integers_and_a_small_epsilon():
    A, B = (np.ceil(4 * C).astype(int) for C in (Ca, Cb))
    with pot_accel.use(exact=True):
        plans = (
            gw.gromov_wasserstein(A, B, a, b),
            gw.entropic_gromov_wasserstein(A, B, a, b, epsilon=1e-3),
        )
    for plan, reg in zip(plans, (0, 1e-3), strict=True):
        assert_allclose(plan, pot_accel.gromov(A, B, None, a, b, reg=reg).plan, atol=1e-6)


def test_small_costs_do_not_end_the_loop_at_once():
    with pot_accel.use(exact=True):
        plan = gw.gromov_wasserstein(1e-4 * Ca, 1e-4 * Cb, a, b)
    assert_allclose(plan, gw.gromov_wasserstein(Ca, Cb, a, b), atol=1e-12)


@pytest.mark.parametrize("function", [gw.gromov_wasserstein, gw.entropic_gromov_wasserstein])
def test_a_loop_that_runs_out_of_steps_warns(function):
    with pot_accel.use(exact=True), pytest.warns(UserWarning, match="all its steps"):
        function(Ca, Cb, a, b, max_iter=1)


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_iter": 2}, {"tol_rel": 0.3}, {}])
@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")
def test_the_duals_are_those_of_the_last_linear_problem(limit):
    program = partial(gw.fused_gromov_wasserstein2, M, Ca, Cb, a, b, alpha=0.9, log=True, **limit)
    with pot_accel.use(exact=True):
        ours = program()[1]
    for key in ("T", "u", "v", "cost", "loss"):
        assert_allclose(ours[key], program()[1][key], atol=1e-10, err_msg=key)


@pytest.mark.parametrize("limit", [1, 10, 11, 25])
@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")
def test_a_cut_off_log_has_pots_errors(limit):
    program = partial(gw.entropic_gromov_wasserstein, Ca, Cb, epsilon=0.03, solver="PPA", log=True)
    ours = program(max_iter=limit, method="auto")[1]["err"]
    assert_allclose(ours, program(max_iter=limit, numItermax=10**5)[1]["err"], 0.05)


@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")
def test_gradients_are_pots(caplog):
    torch = pytest.importorskip("torch")

    def gradients(function, **options):
        tensors = [torch.tensor(x, requires_grad=True) for x in (M, Ca, Cb, a, b)]
        return torch.autograd.grad(function(*tensors, **options), tensors)

    for program, inner in (
        (partial(gradients, gw.fused_gromov_wasserstein2), "fused_gromov_wasserstein"),
        (partial(gradients, gw.entropic_fused_gromov_wasserstein2, max_iter=3), "sinkhorn"),
    ):
        found, names = solved(caplog, program)
        assert inner in names
        for ours, pots in zip(found, program(), strict=True):
            centre = (ours - pots).mean() if ours.ndim == 1 else 0
            assert_allclose(ours - centre, pots, atol=1e-6)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("shape", [(14, 11), (11, 14)])
def test_products_with_a_sparse_plan(shape, symmetric, caplog):
    X, Y, a, b = clouds(*shape)
    A, B = (cdist(Z, Z if symmetric else Z**2) for Z in (X, Y))
    M, (constant, hA, hB) = cdist(X, Y), gw.init_matrix(A, B, a, b)
    G, V = ot.emd(a, b, M), ot.emd(a, b, -M)

    def program():
        options = {} if ot.__version__ == "0.9.4" else {"symmetric": symmetric}
        search = partial(
            gw.solve_gromov_linesearch, G, V - G, 1.0, -hA, hB, -0.1 * M, 0.5, **options
        )
        return gw.tensor_product(constant, hA, hB, G), search(), search(alpha_max=0.01)

    with lowered():
        found, names = solved(caplog, program, exact=False)
    assert names == {"tensor_product", "solve_gromov_linesearch"}
    assert 0.01 < found[1][0] < 1
    for ours, pots in zip(found, program(), strict=True):
        assert_allclose(ours, pots, atol=1e-13)
