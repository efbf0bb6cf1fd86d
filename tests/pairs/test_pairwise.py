"""`pairwise` against loops over POT and over `solve`."""

import itertools
import pickle
from unittest import mock

import numpy as np
import ot
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from thresholds import both_sides, lowered

import pot_accel
from pot_accel import pairwise
from pot_accel.compiled import core
from pot_accel.pairs.solvers import GromovPairs, PairSolver, TransportPairs


def point_sets(count, seed=0, d=2, most=12):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, most, count)
    return [(rng.normal(size=(n, d)), rng.dirichlet(np.ones(n))) for n in sizes]


def histograms(count, bins, seed=0):
    rng = np.random.default_rng(seed)
    H = rng.random((count, bins)) * (rng.random((count, bins)) < 0.4)
    H[:, 0] += 0.01
    return H / H.sum(1, keepdims=True)


def table(function, A, B):
    return np.array([[function(x, y) for y in B] for x in A])


def solved(field="value_linear", **options):
    return lambda x, y: getattr(
        pot_accel.solve(cdist(x[0], y[0], "sqeuclidean"), x[1], y[1], **options), field
    )


def no_engine(solver=TransportPairs):
    return mock.patch.object(solver, "solve_one", side_effect=AssertionError)


def counted():
    return mock.patch.object(PairSolver, "solve", autospec=True, side_effect=PairSolver.solve)


def count_of(spy):
    return sum(len(call.args[1]) for call in spy.call_args_list)


@both_sides
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
def test_point_sets_get_the_exact_costs(metric, as_large):
    A, B = point_sets(5, d=4), point_sets(3, 1, d=4)
    with lowered(as_large):
        found = pairwise(A, B, metric)
    assert_allclose(found, table(lambda x, y: ot.emd2(x[1], y[1], cdist(x[0], y[0], metric)), A, B))


@pytest.mark.parametrize("reg", [0, 0.3])
@pytest.mark.parametrize(
    "options",
    [{}, {"partial": 0.6}, {"partial": 0.95}, {"unbalanced": 2.0}, {"unbalanced": (np.inf, 1.0)}],
)
def test_each_problem_is_that_of_solve_and_needs_no_python_for_a_pair(options, reg):
    A = point_sets(5)
    with no_engine():
        found = pairwise(A, reg=reg, **options)
    assert_allclose(found, table(solved(reg=reg, **options), A, A), atol=1e-7)


def test_a_named_method_runs_with_its_options():
    A = point_sets(3, 2)
    assert_allclose(pairwise(A, reg=1, method="sor", relaxation=1.2), pairwise(A, reg=1), atol=1e-7)
    with no_engine(), pytest.raises(AssertionError):
        pairwise(A, reg=1, method="sor")
    with pytest.raises(TypeError, match="no option `relaxation`"):
        pairwise(A, reg=1, relaxation=1.2)


def test_one_collection_solves_each_pair_and_each_self_term_once():
    for options in ({}, {"reg": 1.0, "debiased": True}):
        with counted() as spy:
            pairwise(point_sets(7), **options)
        assert count_of(spy) == 7 * 8 // 2


@both_sides
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_histograms_over_a_matrix_a_cloud_and_a_grid(form, as_large):
    H, rng = histograms(5, 12), np.random.default_rng(1)
    X, M, cells = (
        rng.random((12, 15)),
        rng.random((12, 12)),
        np.indices((3, 4)).reshape(2, -1).T / [2, 3],
    )
    costs = (
        (M, M),
        (pot_accel.PointCloud(X, X), ot.dist(X)),
        (pot_accel.Grid((3, 4)), ot.dist(cells)),
    )
    for cost, matrix in costs:
        with (
            lowered(as_large),
            mock.patch("pot_accel.pairs.grounds._TABLE_ENTRIES", 1000 * as_large),
        ):
            found = pairwise(form(H), cost=cost)
        assert_allclose(found, table(lambda a, b, M=matrix: ot.emd2(a, b, M), H, H), atol=1e-12)


@pytest.mark.parametrize("rho", [None, 1.0])
def test_divergences_are_zero_only_between_equal_sets(rho):
    A = [(X, w * (1 + k / 3 if rho else 1)) for k, (X, w) in enumerate(point_sets(4))]
    found, values = (
        pairwise(A, reg=0.5, debiased=True, unbalanced=rho),
        table(solved("value", reg=0.5, unbalanced=rho), A, A),
    )
    own, masses = values.diagonal(), np.array([w.sum() for _, w in A])
    assert_allclose(
        found, values - (own + own[:, None]) / 2 + (masses - masses[:, None]) ** 2 / 4, atol=1e-7
    )
    assert_array_equal(found > 0, ~np.eye(4, dtype=bool))
    assert_allclose(pairwise(A, A, reg=0.5, debiased=True, unbalanced=rho), found, atol=1e-7)


@given(
    st.integers(0, 10**6),
    st.integers(1, 6),
    st.sampled_from([{}, {"reg": 0.5}, {"partial": 0.5}, {"reg": 1, "debiased": True}]),
    st.booleans(),
)
def test_the_nearest_are_those_of_all_pairs(seed, k, options, is_alone):
    A = [(X.round(seed % 2), w) for X, w in point_sets(9, seed)]
    B = None if is_alone else point_sets(6, seed + 1)
    whole, found = pairwise(A, B, **options), pairwise(A, B, nearest=k, **options)
    assert_allclose(found.data.reshape(9, k), np.sort(whole)[:, :k], atol=1e-7)
    assert_allclose(whole[np.repeat(range(9), k), found.indices], found.data, atol=1e-7)


def test_the_nearest_skip_most_pairs_and_suit_scikit_learn():
    A = [X + k for k, (X, _) in enumerate(point_sets(40))]
    with counted() as spy:
        graph = pairwise(A, nearest=3)
    assert count_of(spy) < 40 * 8
    neighbors = pytest.importorskip("sklearn.neighbors")
    model = neighbors.NearestNeighbors(n_neighbors=2, metric="precomputed")
    assert_array_equal(model.fit(graph).kneighbors()[1], model.fit(pairwise(A)).kneighbors()[1])


@both_sides
def test_gromov_wasserstein_ends_where_pot_does(as_large):
    A, B = ([(cdist(X, X), w) for X, w in point_sets(4, seed, 3)] for seed in (5, 6))
    with lowered(as_large):
        found = pairwise(A, B, "gromov")
    heavier = pairwise(*([(C, 2 * w) for C, w in items] for items in (A, B)), "gromov")
    assert_allclose(heavier, 4 * found, atol=1e-12)
    assert_allclose(
        found,
        table(lambda x, y: ot.gromov.gromov_wasserstein2(x[0], y[0], x[1], y[1]), A, B),
        atol=1e-9,
    )


def test_only_asymmetric_or_entropic_spaces_need_the_engine():
    rng = np.random.default_rng(0)
    spaces, skewed = [cdist(X, X) for X in rng.random((3, 8, 3))], list(rng.random((2, 6, 6)))
    with no_engine(GromovPairs):
        assert not pairwise(spaces, cost="gromov").diagonal().any()
    for A, reg in (skewed, 0), (spaces, 0.1):
        expected = table(lambda x, y, reg=reg: pot_accel.gromov(x, y, reg=reg).value, A, A)
        assert_allclose(pairwise(A, A, "gromov", reg=reg), expected, atol=1e-14)


def test_one_warning_names_the_pairs_that_failed():
    M, H = np.array([[0, np.inf], [np.inf, 0]]), [[0.5, 0.5], [0.2, 0.8], [1, 0]]
    with pytest.warns(
        pot_accel.ConvergenceWarning, match=r"A\[0\] with A\[1\], A\[0\] with A\[2\]"
    ) as caught:
        found = pairwise(H, cost=M)
    assert len(caught) == 1
    assert_array_equal(found == np.inf, ~np.eye(3, dtype=bool))
    with pytest.warns(pot_accel.ConvergenceWarning, match=r"B\[.*more"):
        pairwise(point_sets(4, 3), point_sets(4, 4), reg=1e-2, max_iter=1)
    assert pairwise(H, cost=M, warn=False)[0, 0] == 0


ONE = np.ones((1, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [ONE, ONE * np.nan]}, r"A\[1\]` has a point"),
        ({"A": [ONE, np.ones((2, 3))]}, r"A\[1\]` has 3 dimensions"),
        ({"A": [ONE], "B": [ONE, ONE[:0]]}, r"B\[1\]` must be a non-empty"),
        ({"A": [ONE, (ONE, [-1.0])]}, r"A\[1\]` has a weight"),
        ({"A": [ONE, (ONE, [0.0])]}, r"A\[1\]` has no mass"),
        ({"A": [ONE, (ONE, [2.0])]}, r"A\[1\]` has a mass of 2"),
        ({"A": [ONE, (ONE, [0.5, 0.5])]}, r"A\[1\]` has 1 points"),
        ({"A": [ONE, (ONE, [0.5])], "partial": 0.7}, r"A\[1\]`.*at most 0.5"),
        ({"A": [ONE, 0 * ONE], "cost": "cosine"}, r"A\[1\]` has a point at the origin"),
        ({"A": [ONE], "cost": "gromov"}, r"A\[0\]` must be a non-empty square"),
        ({"A": np.eye(2)}, "If its rows are histograms"),
        ({"A": np.eye(2), "cost": np.eye(3)}, "3 bins"),
        (
            {"A": np.eye(2), "cost": np.triu(np.ones((2, 2))), "reg": 1, "debiased": True},
            "symmetric",
        ),
        ({"A": [ONE], "debiased": True}, "positive `reg`"),
        ({"A": [ONE], "nearest": 2}, "only 1"),
        ({"A": []}, "empty"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_work(arguments, message):
    with counted() as spy, pytest.raises(ValueError, match=message):
        pairwise(**arguments)
    assert not spy.called


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="nearest"):
        pairwise(scipy.sparse.csr_array(np.ones((10**6, 1))), cost=[[0.0]])


def test_the_core_pauses_so_that_ctrl_c_is_heard():
    done, solve = [], core.solve_balanced_pairs

    def interrupted(rtol, work):
        done.append(solve(rtol, work))
        raise KeyboardInterrupt

    with (
        mock.patch.object(core, "solve_balanced_pairs", interrupted),
        pytest.raises(KeyboardInterrupt),
    ):
        pairwise(np.random.default_rng(0).random((200, 100, 2)), n_threads=1)
    assert 0 < done[0] < 200 * 100


@pytest.mark.parametrize(("nearest", "count"), [(None, "15/15"), (2, "25/25")])
def test_the_bar_counts_every_pair(capsys, nearest, count):
    pairwise(point_sets(5), nearest=nearest, progress=True)
    assert count in capsys.readouterr().err


def test_the_callers_data_is_not_changed():
    A = [(np.array([[0.0, 0], [1, 2]]), np.array([0.0, 1]))] * 2
    before = pickle.dumps(A)
    assert not pairwise(A, cost="cosine").any()
    assert pickle.dumps(A) == before


def test_tensors_give_a_tensor_and_no_gradients():
    torch = pytest.importorskip("torch")
    A = torch.rand(3, 5, 2)
    assert_allclose(pairwise(A).numpy(), pairwise(A.numpy()))
    with pytest.raises(ValueError, match="no gradients"):
        pairwise(A.requires_grad_())


def test_solve_names_the_function_for_many_problems():
    with pytest.raises(ValueError, match="solve_batch"):
        pot_accel.solve(np.ones((2, 3, 3)), reg=1)
    with pytest.raises(ValueError, match="pairwise"):
        pot_accel.solve(np.ones((3, 3)), None, np.ones((3, 2)) / 3, reg=1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
def test_dist_has_pots_very_bits(metric, dtype):
    rng = np.random.default_rng(0)
    for (n, m, d), order in itertools.product(
        [(1, 1, 1), (7, 70, 3), (130, 33, 67), (3, 1, 9)], "CF"
    ):
        X, Y = (np.array(rng.normal(size=(k, d)) + 30, dtype, order=order) for k in (n, m))
        X[0, 0] = np.nan if n == 7 else X[0, 0]
        for points in (X, Y), (X,), (X, X), (X[::2], Y[::-1]), (X, Y.astype(float)):
            options = {} if metric == "sqeuclidean" else {"metric": metric}
            with pot_accel.use():
                ours = ot.dist(*points, **options)
            assert_array_equal(ours, ot.dist(*points, **options), strict=True)


def test_a_tiny_loop_takes_the_short_way_only_within_use():
    X, Y = np.random.default_rng(0).random((2, 6, 2))
    with (
        mock.patch.object(core, "proved_cost", wraps=core.proved_cost) as cost,
        mock.patch.object(core, "products_to_distances", wraps=core.products_to_distances) as dist,
    ):
        pots = ot.emd2([], [], ot.dist(X, Y))
        with pot_accel.use(exact=True):
            assert ot.emd2([], ot.unif(6), ot.dist(X, Y)) == pytest.approx(pots, 1e-14)
    assert cost.call_count == dist.call_count == 1


def test_torch_still_compiles_dist_as_one_graph():
    torch = pytest.importorskip("torch")
    X, nx = torch.rand(4, 2), ot.backend.TorchBackend()
    with pot_accel.use():
        compiled = torch.compile(
            lambda x: ot.dist(x, x + 1, "cityblock", nx=nx), fullgraph=True, backend="eager"
        )
        assert_allclose(compiled(X), ot.dist(X, X + 1, "cityblock"))
