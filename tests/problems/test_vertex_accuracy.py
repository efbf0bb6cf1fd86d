"""An exact plan as a combinatorial object, on costs and weights that defeat plain doubles."""

from unittest import mock

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import clouds, problem, python, unit

import pot_accel
from pot_accel import PointCloud, solve
from pot_accel.compiled import core
from pot_accel.costs.matrix import MatrixCost
from pot_accel.kernels.storage import Potentials
from pot_accel.linalg import simplex
from pot_accel.problems import vertex

SEEDS = st.integers(0, 2**32)


@pytest.fixture(params=["direct", "annealed"], scope="module")
def route(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "annealed":
            patch.setattr(vertex, "DIRECT_ENTRIES", 0)
        yield


def emd(*arguments, **options):
    with pot_accel.use(exact=True):
        return ot.emd(*arguments, **options)


def least(M):
    return M[linear_sum_assignment(M)].mean()


@pytest.mark.filterwarnings("ignore:Input histogram consists of integer")
@pytest.mark.parametrize("n", [7, 49, 499])
def test_integer_weights_give_a_matching(route, n):
    ones, M = np.ones(n, int), problem(n, n)[2]
    assert_array_equal(emd(ones, ones, M), np.eye(n, dtype=int)[linear_sum_assignment(M)[1]])


@given(SEEDS, st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 9, 10**9]))
def test_whole_weights_give_whole_flows(route, seed, n, m, most):
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(0, most + 1, k).astype(float) for k in (n, m))
    a, b = np.r_[a, b.sum() + 1], np.r_[b, a.sum() + 1]
    result = solve(M := rng.integers(0, 50, (n + 1, m + 1)), a, b, 0)
    assert_array_equal(result.plan, result.plan.round())
    assert_array_equal(np.r_[result.plan.sum(1), result.plan.sum(0)], np.r_[a, b])
    assert result.value == result.value_linear == (result.plan * M).sum()
    assert result.value == pytest.approx(ot.emd2(a / a.sum(), b / b.sum(), M * a.sum()), rel=1e-12)


@given(SEEDS, st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 3]))
def test_normalised_counts_leave_no_dust(route, seed, n, m, most):
    rng = np.random.default_rng(seed)
    a, b = (np.r_[1, rng.integers(1, most + 1, k)] for k in (n, m))
    P = emd(unit(a), unit(b), rng.random((n + 1, m + 1)))
    assert P[P > 0].min() > 0.999 / (a.sum() * b.sum())


@pytest.mark.parametrize("width", [0.05, 0.02])
@pytest.mark.parametrize("centres", [(0.3, 0.6), (0.5, 0.52), (0.3, 0.3)])
def test_each_line_is_accurate_relative_to_its_weight(route, centres, width):
    x = np.linspace(0, 1, 200)
    a, b = (
        unit(np.exp(-(((x - c) / (width * s)) ** 2) / 2))
        for c, s in zip(centres, (1, 1.3), strict=True)
    )
    P = emd(a, b, C := (x[:, None] - x) ** 2)
    assert_allclose(np.r_[P.sum(1), P.sum(0)], np.r_[a, b], 1e-13)
    assert (np.diff(P @ x / a) >= -1e-12).all()
    assert (P * C).sum() == pytest.approx(ot.emd2_1d(x, x, a, b), rel=1e-12)


@pytest.mark.parametrize("n", [5, 100])
@pytest.mark.parametrize(
    "change",
    [
        lambda M, rng: np.where(rng.random(M.shape) < np.eye(len(M)) + 0.4, M, 1e16),
        lambda M, rng: np.where(rng.random(M.shape) < np.eye(len(M)) + 0.4, M, 1e300),
        lambda M, rng: M * 1e-12,
        lambda M, rng: M * 1e305,
        lambda M, rng: 0 * M + 1.2345e33,
        lambda M, rng: M * 1e-200,
        lambda M, rng: 10 ** rng.uniform(-12, 12, M.shape),
    ],
)
def test_costs_of_any_range(route, change, n):
    M = change(problem(n, n)[2], np.random.default_rng(0))
    with pot_accel.use(exact=True):
        assert ot.emd2([], [], M) == pytest.approx(least(M), rel=1e-12, abs=0)


@pytest.mark.parametrize("huge", [1e20, 1e30, 3.4e38, 1e100, np.finfo(float).max])
@pytest.mark.parametrize(("n", "allowed"), [(12, 0.1), (100, 0.1), (300, 0.005)])
def test_a_huge_cost_may_forbid_nearly_all_pairs(route, huge, n, allowed):
    costs, draws = np.random.default_rng(5).random((2, n, n))
    is_allowed = draws < allowed + np.eye(n)
    result = solve(np.where(is_allowed, costs, huge), reg=0)
    expected = least(np.where(is_allowed, costs, np.inf))
    assert_allclose([result.value, result.lower_bound], expected, 1e-11)


def test_subnormal_costs(route):
    M = np.random.default_rng(0).integers(0, 10**6, (32, 32))
    assert (solve(M * 2.0**-1074, reg=0).plan * M).sum() == least(M)


def test_duals_too_large_to_show_the_costs_prove_nothing():
    ones, M = np.ones(20), problem(20, 20)[2]
    network = core.Simplex(ones, ones, 1e40 * ones, -1e40 * ones, 1.0, 1.0, np.inf)
    everything = np.indices(M.shape).reshape(2, -1)
    network.add(*everything, M.ravel())
    cost, optimum = MatrixCost(M, None), ot.emd2(ones, ones, M)
    simplex.optimise(network)
    least_reduced = cost.price(Potentials(*network.duals()), network.tolerance())[0]
    misled = simplex.Vertex.of(network.finish(least_reduced))
    assert misled.cost > 1.01 * optimum
    assert not misled.is_closed(1e-6)
    restarted = simplex.solve_in_rounds(network, cost)
    assert restarted.is_closed(1e-6)
    assert restarted.cost == pytest.approx(optimum)


def test_a_light_row_with_nowhere_to_go_is_refused(route):
    with pytest.raises(ValueError, match="infeasible"):
        solve([[0, 1], [np.inf, np.inf]], [1, 1e-15], [0.5, 0.5], 0)


@pytest.mark.parametrize("size", [1e4, 1e9])
def test_offsets_do_not_change_the_plan(route, size):
    rng = np.random.default_rng(0)
    M = (problem(150, 150)[2] * 2**19).round() / 2**19  # So that the sums are exact.
    offsets = (size * rng.normal(size=(150, 1))).round() + (size * rng.normal(size=150)).round()
    assert (solve(M + offsets, reg=0).plan * M).sum() == pytest.approx(least(M), rel=1e-12)


@pytest.mark.parametrize("n", [10, 80])
def test_a_plan_that_costs_nothing_has_duals_of_zero(route, n):
    a, b, _ = problem(n, n)
    result = solve(np.random.default_rng(0).random((n, n)) < 0.1, a, b, 0)
    assert (result.value, abs(np.r_[result.potentials]).max()) == (0, 0)


def test_groups_whose_masses_agree_to_rounding_stay_apart(route):
    a, b, M = problem(60, 60)
    group = np.arange(60) % 3
    a, b = (w / np.bincount(group, w)[group] for w in (a, b))
    within = group[:, None] == group
    expected = sum(ot.emd2(a[k::3].copy(), b[k::3], M[k::3, k::3]) for k in range(3))
    for forbidden in (1e16, np.inf):
        result = solve(np.where(within, M, forbidden), a, b, 0)
        assert result.value == pytest.approx(expected, rel=1e-12)
        assert abs(np.r_[result.potentials]).max() < 100


@pytest.mark.parametrize("dimension", [2, 20, 80])
@pytest.mark.parametrize("twist", ["plain", "clusters", "outlier", "weightless outlier"])
def test_a_clouds_duals_and_value(route, dimension, twist):
    X, Y, a, b = clouds(90, 80, dimension)
    if twist == "clusters":
        X, Y = (Z + 1e4 * (np.arange(len(Z)) % 4)[:, None] for Z in (X, Y))
    elif twist != "plain":
        Y[0], b[0] = (1e5, b[0]) if twist == "outlier" else (1e16, 0)
    b, M = unit(b), cdist(X, Y, "sqeuclidean")
    result = solve(PointCloud(X, Y), a, b, 0)
    (f, g), used = result.potentials, b > 0
    assert result.value == pytest.approx(ot.emd2(a, b[used], M[:, used]), rel=1e-11)
    assert (f[:, None] + g <= M + 1e-13 * (M + abs(f).max())).all()
    assert a @ f + b @ g == pytest.approx(result.value, rel=1e-11)


def test_duals_come_in_the_callers_order():
    X, Y, a, b = clouds(1500, 1500)
    result = solve(PointCloud(X, Y), a, b, 0)
    f, g = result.potentials
    assert (f[:, None] + g <= cdist(X, Y, "sqeuclidean") + 1e-15).all()
    assert a @ f + b @ g == pytest.approx(result.value, rel=1e-10)


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_cosine_costs_ignore_the_size_of_points(size):
    X, Y, _, _ = clouds(30, 30, 4)
    found = solve(PointCloud(size * X, size * Y, "cosine"), reg=0).value
    assert found == pytest.approx(least(cdist(X, Y, "cosine")), rel=1e-10)


def test_distances_that_overflow_are_refused():
    X, Y, _, _ = clouds()
    with pytest.raises(ValueError, match="distances overflow"):
        solve(PointCloud(1e200 * X, Y), reg=0)


def test_annealing_gives_way_to_the_simplex(monkeypatch):
    monkeypatch.setattr(vertex, "DIRECT_ENTRIES", 0)
    X, Y, a, b = clouds(500, 500)
    M = ot.dist(*(Z + 1000 * (np.arange(500) % 4)[:, None] for Z in (X, Y)))
    result = solve(M, a, b, 0)
    assert result.value == pytest.approx(ot.emd2(a, b, M), rel=1e-10)  # POT has no more digits.
    assert result.log["n_builds"] < 30


@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_certificate_refuses_a_plan_that_is_not_optimal(offset):
    ones, M = np.ones(20), problem(20, 20)[2] + offset * np.arange(20)
    network = core.Simplex(ones, ones, 0 * ones, M[0].copy(), 1.0, 9.0, np.inf)
    rows, columns = linear_sum_assignment(M)

    def judged():
        network.optimise(10**9)
        duals = pot_accel.kernels.storage.Potentials(*network.duals())
        return simplex.Vertex.of(network.finish(MatrixCost(M, None).price(duals, 0).least))

    assert not judged().is_closed(1e-6)  # It moves nothing, so its gap is zero.
    columns[:2] = columns[1::-1]
    network.add(rows, columns, M[rows, columns])
    found = judged()
    assert not found.is_closed(1e-6)
    assert found.lower_bound <= 20 * least(M) < found.cost
    assert simplex.solve_in_rounds(network, MatrixCost(M, None)).is_closed(1e-12)


def test_a_plan_that_is_not_proved_is_kept_with_a_warning(route, monkeypatch):
    M = 10 ** np.random.default_rng(0).uniform(-12, 12, (50, 50))
    monkeypatch.setattr(simplex.Vertex, "relative_gap", 0.5)
    with pytest.warns(UserWarning, match="did not converge|numItermax") as caught:
        _, log = emd([], [], M, log=True)
    assert "relative gap" in str(caught[0].message)
    assert log["warning"]
    assert log["cost"] == pytest.approx(least(M), rel=1e-12, abs=0)


@pytest.mark.skipif(not hasattr(ot, "emd2_lazy"), reason="this POT has only dense costs")
@pytest.mark.parametrize("route", ["direct"], indirect=True)
def test_a_sparse_cost_that_hides_small_ones_is_mended_once(route):
    small, w = np.random.default_rng(0).random((120, 120)), ot.unif(120)
    M = np.where(np.arange(120) == 0, 1e30, small)
    mend = mock.patch.object(simplex, "with_small_costs", wraps=simplex.with_small_costs)
    with pot_accel.use(exact=True), mend as spy:
        P = ot.emd(w, w, scipy.sparse.coo_matrix(M)).toarray()
    assert spy.call_count == 1
    small[:, 0] = 0
    assert (P * small).sum() == pytest.approx(least(small))


@pytest.mark.skipif(not hasattr(ot, "emd2_lazy"), reason="this POT has only dense costs")
def test_pots_sparse_and_lazy_forms_are_checked_too():
    X, Y, _, _ = (1e-7 * x for x in clouds(60, 60))
    M = cdist(X, Y, "sqeuclidean")
    i, j = np.indices(M.shape).reshape(2, -1)
    twice = scipy.sparse.coo_matrix((np.r_[M.ravel(), 1 - M.ravel()], (np.r_[i, i], np.r_[j, j])))
    with pot_accel.use(exact=True):
        values = (
            (ot.emd(ot.unif(60), ot.unif(60), twice).toarray() * M).sum(),
            ot.emd2_lazy(X, Y)[0],
            ot.solve_sample(X, Y, lazy=True).value,
        )
    assert_allclose(values, least(M), 1e-12)


def test_pairs_beyond_32_bits():
    n = 70_000
    i, j = np.r_[np.arange(n), np.arange(n)], np.r_[np.arange(n), (np.arange(n) + 1) % n]
    M = scipy.sparse.coo_array((np.repeat([2.0, 1.0], n), (i.astype("i4"), j.astype("i4"))))
    assert_array_equal(solve(M, reg=0).sparse_plan.indices, j[n:])


def test_ctrl_c_is_heard_within_the_simplex():
    code = """
        import signal, numpy, pot_accel
        from pot_accel.linalg import simplex
        signal.signal(signal.SIGINT, signal.default_int_handler)
        simplex._LONGEST_CALL, optimise, ended = 1000, simplex.core.Simplex.optimise, []
        def watched(self, work):
            ended.append(optimise(self, work))
            signal.raise_signal(signal.SIGINT)
        simplex.core.Simplex.optimise = watched
        try:
            pot_accel.solve(numpy.random.rand(500, 500), reg=0, callback=lambda _: False)
        except KeyboardInterrupt:
            print(ended)
    """
    assert python(code) == "[False]"


def best_of_the_rest(C, is_huge):
    """The least cost in ``C`` among the matchings with the fewest huge pairs."""
    rows, columns = linear_sum_assignment(np.where(is_huge, 1e4, C))
    return is_huge[rows, columns].mean(), np.where(is_huge, 0, C)[rows, columns].mean()


@pytest.mark.parametrize("huge", [1e9, 1e13, 1e18, 1e25, 3.4e38, 1e300, np.finfo(float).max])
@pytest.mark.parametrize("classes", [1, 2, 30])
def test_a_huge_cost_that_must_be_paid_hides_no_other(route, huge, classes):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        C, (first, second) = rng.random((60, 60)) - seed % 2, rng.integers(classes, size=(2, 60))
        is_huge = first[:, None] != second
        is_huge[0] = True
        result = solve(np.where(is_huge, huge, C), reg=0)
        paid = result.plan[is_huge].sum(), (result.plan * C)[~is_huge].sum()
        assert_allclose(paid, best_of_the_rest(C, is_huge), 1e-9)
        assert result.value == pytest.approx(huge * paid[0] + paid[1], 1e-14)


def test_amounts_among_the_few_small_costs(route):
    rng = np.random.default_rng(0)
    for _ in range(30):
        C, is_huge = rng.random((12, 8)), rng.random((12, 8)) < 0.9
        plan, best = (
            solve(np.where(is_huge, 1e40, C)).plan,
            ot.emd([], [], np.where(is_huge, 1e3, C)),
        )
        assert ((plan - best) * C)[~is_huge].sum() == pytest.approx(0, abs=1e-12)


def test_two_levels_of_huge_costs(route):
    C = np.random.default_rng(0).random((12, 12))
    C[:2] = C[:, 5] = 0
    M = C + np.r_[1e60, 1e30, np.zeros(10)][:, None]
    M[2:, 5] = 1e30
    plan = solve(M, reg=0).plan
    assert plan[:2, 5].sum() == 1 / 12
    C[2:, 5] = 1e4
    assert (plan * C).sum() == pytest.approx(C[linear_sum_assignment(C)].mean())


def test_a_far_point_of_a_cloud(monkeypatch):
    X, Y, *_ = clouds(40, 40)
    C = np.vstack([np.zeros(40), cdist(X[1:], Y, "sqeuclidean")])
    X[0] = 1e20
    monkeypatch.setattr(vertex, "DIRECT_ENTRIES", 10**6)
    plan = solve(PointCloud(X, Y), reg=0).plan
    assert (plan * C).sum() == pytest.approx(C[linear_sum_assignment(C)].mean())
    monkeypatch.setattr(vertex, "DIRECT_ENTRIES", 0)  # as if its matrix were too large
    with pytest.warns(pot_accel.ConvergenceWarning, match="could not prove"):
        assert not solve(PointCloud(X, Y), reg=0).converged


def test_domain_adaptation_with_uneven_classes(route):
    X, Y, *_ = clouds(30, 30)
    ys, yt = 1 * (np.arange(30) < 10), 1 * (np.arange(30) < 16)
    with pot_accel.use(exact=True), np.errstate(all="ignore"):
        model = ot.da.EMDTransport(limit_max=np.inf).fit(Xs=X, ys=ys, Xt=Y, yt=yt)
    C, is_huge = ot.dist(X, Y), ys[:, None] != yt
    paid = model.coupling_[is_huge].sum(), (model.coupling_ * C)[~is_huge].sum()
    assert_allclose(paid, best_of_the_rest(C, is_huge))


def test_huge_costs_that_mislead_a_thin_start_are_left_out_of_the_duals():
    rng = np.random.default_rng(19)
    M = rng.integers(5, size=(2000, 24)).astype(float)
    is_forbidden = rng.random(M.shape) < 0.2
    a, b = (w / w.sum() for w in np.split(np.exp(4 * rng.normal(size=2024)), [2000]))
    result = solve(np.where(is_forbidden, 1e30, M), a, b)
    assert result.converged
    assert result.value == pytest.approx(ot.emd2(a, b, np.where(is_forbidden, 1e3, M)))
