"""Plain iterations on a shared kernel: for many histograms, thin matrices and barycenters."""

from functools import partial
from unittest import mock

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import assert_solves, problem
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.problems import together
from pot_accel.problems.formulations import take_formulation
from pot_accel.tasks import batch
from pot_accel.tasks.task import Task

GENERAL = {"callback": lambda progress: False}


def histograms(n, count, concentration=2.0):
    return np.random.default_rng(0).dirichlet(np.full(n, concentration), count)


@both_sides
@pytest.mark.parametrize("rho", [None, (1, 1), (np.inf, 0.3), (np.inf, np.inf)])
@pytest.mark.parametrize("reg", [1.0, 0.08])
def test_each_histogram_gets_its_own_answer(rho, reg, as_large):
    (a, _, M), B = problem(9, 7), histograms(7, 70)
    B[0] = np.r_[0, B[0, 1:] / B[0, 1:].sum()]
    formulation = take_formulation({"unbalanced": rho})
    task = Task(M, 3 * a, 3 * B, reg, "auto", {}, formulation=formulation, count=len(B))
    with lowered(as_large):
        found = task.run(task.inputs)
    assert found.converged
    assert reg < 1 or found.log["method"] == "sinkhorn"
    for k in (0, 1, 39):
        one = pot_accel.solve(M, 3 * a, 3 * B[k], reg, unbalanced=rho, **GENERAL)
        assert_allclose(found.plan[k], one.plan, atol=1e-7)
        assert_allclose(
            [found.value[k], found.value_linear[k]], [one.value, one.value_linear], 1e-6
        )
        assert_allclose(found.potentials[1][k], one.potentials[1], atol=1e-5)


@pytest.mark.parametrize("rho", [None, 0.5])
def test_float64_histograms_that_begin_in_float32_end_at_their_tolerance(rho):
    (a, _, M), B = problem(200, 260), histograms(260, 8)
    formulation = take_formulation({"unbalanced": rho})
    task = Task(M, a, B, 0.1, "auto", {"tol": 1e-13}, formulation=formulation, count=len(B))
    with mock.patch.object(together, "kernel_of", wraps=together.kernel_of) as kernel_of:
        found = task.run(task.inputs)
    assert [call.args[2] for call in kernel_of.call_args_list] == ["float32", "float64"]
    true = pot_accel.solve(M, a, B[3], 0.1, unbalanced=rho, tol=1e-14, **GENERAL)
    assert_allclose(found.plan[3], true.plan, 1e-9)


@pytest.mark.parametrize("odd", [0, 700, 1499])
def test_a_hard_histogram_takes_only_its_own_group_from_the_plain_iterations(odd):
    (a, _, M), B = problem(5, 90), histograms(90, 1500)
    B[odd] *= 1e-290  # Its products with the kernel are not to be trusted.
    formulation = take_formulation({"unbalanced": (1.0, np.inf)})
    task = Task(M, a, B, 0.5, "auto", {}, formulation=formulation, count=len(B))
    with mock.patch.object(batch, "solve_batch", wraps=batch.solve_batch) as one_by_one:
        found = task.run(task.inputs)
    assert 0 < one_by_one.call_args.args[2] < 500
    assert found.converged
    for k in (0, 1, 699, 700, 1100, 1499):
        one = pot_accel.solve(M, a, B[k], 0.5, unbalanced=(1.0, np.inf), **GENERAL)
        assert_allclose(found.plan[k], one.plan, 1e-5)


def test_many_histograms_wait_for_an_error_that_rests_and_then_drops():
    M, B = 0.35 * np.array([[0, 1.0], [1, 0]]), np.tile([[0.4], [0.6]], 300)
    log = ot.sinkhorn([0.6, 0.4], B, M, 0.01, "auto", log=True)[1]
    assert (log["method"], log["converged"]) == ("sinkhorn", True)
    assert log["err"][30] > 0.9 * log["err"][1]


def test_a_straggler_gets_a_solve_of_its_own():
    x = np.linspace(0, 1, 6)[:, None]
    M, a = ot.dist(x), np.r_[0.5, np.zeros(4), 0.5]
    B = np.tile(np.eye(6)[2], (60, 1))
    B[17] = a + np.r_[1e-4, np.zeros(4), -1e-4]
    costs, log = ot.sinkhorn(a, B.T, M, 0.05, "auto", log=True)
    assert log["converged"]
    assert log["method"] != "sinkhorn"
    assert_allclose(
        costs[[0, 17]], [ot.sinkhorn2(a, B[k], M, 0.05, "newton") for k in (0, 17)], 1e-5
    )


@pytest.mark.parametrize("shape", [(2, 3000), (3000, 3)])
@pytest.mark.parametrize(("reg", "is_plain"), [(1.0, True), (0.004, False)])
def test_a_thin_matrix(shape, reg, is_plain):
    a, b, M = problem(*shape)
    result = pot_accel.solve(M, a, b, reg, max_iter=60)
    assert_solves(result, a, b, M, reg)
    assert (result.log["method"] == "sinkhorn") == is_plain


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_call_of_pots_that_is_cut_short_gets_pots_plan_and_a_warning(dtype):
    a, b, M = (x.astype(dtype) for x in problem(200, 150))
    program = partial(ot.sinkhorn, a, b, M, 0.05, numItermax=3, stopThr=1e-4)
    with pot_accel.use(), pytest.warns(pot_accel.ConvergenceWarning):
        ours = program()
    assert_allclose(ours, program(warn=False), rtol=1e-4)


def test_a_barycenter_of_many_histograms():
    M, A, weights = (
        ot.dist(np.linspace(0, 1, 20)[:, None]),
        histograms(20, 50).T,
        histograms(50, 1)[0],
    )
    found, general = (pot_accel.barycenter(M, 2 * A, weights, 0.5, **x) for x in ({}, GENERAL))
    assert (found.log["method"], found.converged) == ("sinkhorn", True)
    assert_allclose(found.barycenter, general.barycenter, atol=1e-8)
    f, g = found.potentials
    assert_allclose(np.exp(f[:, 3, None] + g[:, 3] - M / 0.5).sum(0), found.barycenter, atol=1e-8)


def test_a_debiased_barycenter_in_use_stops_as_pots_does_but_not_by_name():
    M, A = ot.dist(np.linspace(0, 1, 30)[:, None]), histograms(30, 3).T
    program = partial(ot.bregman.barycenter_debiased, A, M, 0.01, stopThr=1e-3, log=True)
    pots = program()[0]
    with pot_accel.use():
        ours, log = program()
    assert log["converged"]
    assert_allclose(ours, pots / pots.sum(), atol=1e-3)
    assert program(method="auto")[1]["method"] != "sinkhorn"


def test_a_low_limit_gets_pots_iterations_for_many_histograms_unless_a_method_is_named():
    (a, _, M), B = problem(30, 30), histograms(30, 40).T
    program = partial(ot.sinkhorn, a, B, M, 0.01, numItermax=60)
    with pot_accel.use(), pytest.warns(pot_accel.ConvergenceWarning):
        ours = program()
    assert_allclose(ours, program(warn=False), rtol=1e-10)
    assert_allclose(program(method="auto"), program(numItermax=100_000), rtol=1e-5)


@pytest.mark.parametrize("rho", [None, 0.3, 40.0])
def test_iterations_that_begin_in_float32_end_at_its_rounding(rho):
    a, b, M = (x.astype("f4") for x in problem(3, 40_000))
    found = pot_accel.solve(M, a, b, 0.1, unbalanced=rho)
    true = pot_accel.solve(*(x.astype("f8") for x in (M, a, b)), 0.1, "newton", unbalanced=rho)
    assert (found.log["method"], found.converged) == ("sinkhorn", True)
    assert abs(found.plan - true.plan).sum() < 1e-5


def test_stiff_penalties_do_not_slow_the_plain_iterations():
    a, b, M = problem(3, 2000)
    result = pot_accel.solve(M, a, 2 * b, 0.5, unbalanced=50)
    assert result.log["method"] == "sinkhorn"
    assert result.n_iter < 60  # Sinkhorn's own take a thousand.
    general = pot_accel.solve(M, a, 2 * b, 0.5, unbalanced=50, **GENERAL)
    assert_allclose(result.plan, general.plan, rtol=1e-6)


def bumps(n):
    x = np.linspace(0, 1, n)[:, None]
    A = np.exp(-(((x - [0.3, 0.7]) / 0.08) ** 2)) + 1e-6
    return A / A.sum(0), ot.dist(x)


def test_a_debiased_barycenter_finds_its_missing_mass_sooner_than_pots_iteration():
    program = partial(ot.bregman.barycenter_debiased, *bumps(100), 0.02, log=True)
    pots, pots_log = program()
    with pot_accel.use():
        ours, log = program()
    assert log["converged"]
    assert log["niter"] > pots_log["niter"] + 1
    plain = program(stopThr=0, numItermax=log["niter"], warn=False)[0]
    limit = program(stopThr=1e-8)[0]
    assert abs(ours - limit).sum() < abs(plain - limit).sum() < abs(pots - limit).sum()


@pytest.mark.parametrize("shape", [(1, 6), (6, 1), (1, 1)])
def test_a_batch_with_a_single_point_on_one_side_has_the_general_answer(shape):
    rng = np.random.default_rng(0)
    M, (a, b) = rng.normal(size=(3, *shape)), (2 * histograms(k, 3) for k in shape)
    task = Task(M, a, b, 0.01, "auto", {}, count=3)
    found = task.run(task.inputs)
    for k in range(3):
        true = pot_accel.solve(M[k], a[k], b[k], 0.01, **GENERAL)
        assert_allclose(found.plan[k], true.plan, 1e-11)
        assert_allclose([found.value[k], found.value_linear[k]], [true.value, true.value_linear])
        for own, other in zip(found.potentials, true.potentials, strict=True):
            assert_allclose(own[k], other, atol=1e-10)


def test_a_hard_problem_of_few_rows_needs_no_engine(monkeypatch):
    a, b, M = problem(12, 400)
    true = pot_accel.solve(M, a, b, 1e-4, **GENERAL)
    monkeypatch.delattr(Task, "_run_engine")
    found = pot_accel.solve(M, a, b, 1e-4)
    assert found.log["method"] == "newton"
    assert found.plan.flags.c_contiguous
    assert_allclose(found.plan, true.plan, atol=1e-8)
    assert_allclose(found.value, true.value, 1e-7)
    assert_allclose(np.exp(np.add.outer(*found.potentials) - M / 1e-4), found.plan, atol=1e-12)


def test_hard_histograms_with_few_rows_are_turned_at_once_despite_empty_bins(monkeypatch):
    a, _, M = problem(6, 60)
    B = histograms(60, 9)
    B[::2, ::3] = 0
    B /= B.sum(1, keepdims=True)
    monkeypatch.setattr(batch, "solve_batch", None)
    found = ot.sinkhorn2(a, B.T, M, 1e-3, method="auto")
    true = [pot_accel.solve(M, a, b, 1e-3, **GENERAL).value_linear for b in B]
    assert_allclose(found, true, 1e-6)


@pytest.mark.parametrize("huge", [1e3, np.inf])
def test_many_histograms_may_have_a_zero_weight_and_a_huge_cost(huge):
    (_, _, M), A, weights = problem(20, 20), histograms(20, 40).T, np.r_[0, ot.unif(39)]
    M[0, 1] = huge
    found = pot_accel.barycenter(M, A, weights, 0.2)
    assert found.log["method"] == "sinkhorn"
    true = pot_accel.barycenter(M, A, weights, 0.2, "newton")
    assert_allclose(found.barycenter, true.barycenter, atol=1e-8)
    assert np.array_equal(*(np.isnan(x.potentials[0]) for x in (found, true)))


def test_dropped_entries_that_the_plans_need_are_missed():
    M, A = 1 - np.eye(2), np.tile([[0.9, 0.2, 0.3], [0.1, 0.8, 0.7]], 12)
    found = pot_accel.barycenter(M, A, reg=1 / 700)
    assert_allclose(found.barycenter, [0.3, 0.7], atol=1e-6)  # It is the median.


@pytest.mark.parametrize("form", ["tight", "heavy", "log", "images"])
def test_a_debiased_barycenter_in_use_is_no_sharper_than_pots(form):
    A, M = bumps(60)
    plain = partial(ot.bregman.barycenter_debiased, M=M, reg=0.02)
    program = {
        "tight": partial(plain, A, stopThr=1e-8),
        "heavy": partial(plain, 1e4 * A),
        "log": partial(plain, A, method="sinkhorn_log", stopThr=1e-6),
        "images": partial(
            ot.bregman.convolutional_barycenter2d_debiased,
            A.T[:, :, None] * [0.5, 0.3, 0.2],
            0.02,
            stopThr=1e-6,
        ),
    }[form]
    pots = program()
    with pot_accel.use():
        assert abs(program() - pots).sum() < 0.05 * pots.sum()


def test_the_empty_background_of_debiased_images_is_not_taken_for_missing_mass():
    A = np.zeros((2, 16, 16))
    A[0, 5:9, 5:9] = A[1, 6:10, 7:11] = 1 / 16
    program = partial(ot.bregman.convolutional_barycenter2d_debiased, A, 0.004, log=True)
    with pot_accel.use():
        ours, log = program()
    assert log["method"] == "sinkhorn"
    assert abs(ours - program()[0]).sum() < 0.05


def test_the_first_iterations_of_a_debiased_barycenter_do_not_pass_a_loose_test():
    A = np.array([[0, 0.27, 0], [0.27, 0, 0.4], [0.73, 0.73, 0.6]])
    M = ot.dist(np.linspace(0, 1, 3)[:, None])
    program = partial(ot.bregman.barycenter_debiased, A, M, 0.83, method="sinkhorn_log")
    with pot_accel.use(), pytest.warns(UserWarning, match="did not converge"):
        early = program(stopThr=1e-2, numItermax=2)
    assert abs(early - program(stopThr=1e-2)).sum() > 0.1


@pytest.mark.parametrize("stopThr", [0.1, 1e-2, 1e-3, 1e-4])
def test_a_converged_barycenter_logs_an_error_within_its_threshold(stopThr):
    A = np.random.default_rng(0).dirichlet(np.ones(2), 400).T
    with pot_accel.use():
        log = ot.barycenter(A, 1 - np.eye(2), 0.3, stopThr=stopThr, log=True)[1]
    assert log["converged"]
    assert log["err"][-1] <= stopThr
