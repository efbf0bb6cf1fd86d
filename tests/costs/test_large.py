"""What keeps the time of a large problem in step with its answer: counted, never timed."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import assert_solves, clouds, unit

import pot_accel
from pot_accel import Grid, PointCloud
from pot_accel.arrays.blocks import ALL
from pot_accel.compiled import core, threads
from pot_accel.costs import cloud, coarse
from pot_accel.costs.cloud import CloudCost
from pot_accel.costs.order import spatial_order
from pot_accel.engine import monitor
from pot_accel.guards import memory
from pot_accel.kernels.separable import SeparableStorage
from pot_accel.kernels.storage import Anchor
from pot_accel.kernels.streamed import StreamedStorage
from pot_accel.linalg import solver


def spy(monkeypatch, owner, name, note=lambda *args: args):
    """A list that gets a note of each call."""
    notes, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: notes.append(note(*args)) or function(*args))
    return notes


def ordered(X, Y, metric="sqeuclidean"):
    return CloudCost(X[spatial_order(X)], Y[spatial_order(Y)], metric, math.inf)


def uniform_to_gaussian(n):
    rng = np.random.default_rng(0)
    return rng.random((n, 2)), 0.5 + 0.15 * rng.standard_normal((n, 2))


def clustered(n, m, dimension):
    rng = np.random.default_rng(0)
    centres = 2 * rng.normal(size=(6, dimension))
    return (centres[rng.integers(6, size=k)] + rng.normal(size=(k, dimension)) for k in (n, m))


def kept_share(cost, anchor):
    """The share of the pairs that the tiles hold, after checking that the rest are negligible."""
    kept, rows_seen = 0, []
    for rows, columns, _ in cost.tiles(slice(0, cost.shape[0]), anchor):
        logits = anchor.g - anchor.gamma * cdist(cost.X[rows], cost.Y[:], cost.metric)
        logits -= logits.max(1, keepdims=True)
        logits -= np.minimum(0, anchor.log_b - anchor.log_a[rows, None])
        assert (np.delete(logits, columns, axis=1) < -anchor.depth).all()
        kept += logits[:, columns].size
        rows_seen += range(rows.start, rows.stop)
    assert rows_seen == list(range(cost.shape[0]))
    return kept / math.prod(cost.shape)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock"])
def test_boxes_skip_most_columns(metric):
    X, Y, a, b = clouds(2000, 500)
    cost = ordered(X, Y, metric)
    anchor = Anchor(400.0, 100 * cost.Y[:][:, 0] + np.log(b), np.log(a), np.log(b), 1e-3)
    assert kept_share(cost, anchor) < 0.75


def test_float32_skips_other_clusters():
    cost, even = ordered(*clustered(2000, 500, 30)), np.zeros(2000)
    assert kept_share(cost, Anchor(1.0, even[:500], even, even[:500], 1e-6)) < 0.5


@given(
    st.sampled_from([1, 3, 7, 30]), st.integers(-3, 12), st.integers(-20, 20), st.integers(0, 999)
)
def test_no_screen_skips_a_pair_that_matters(dimension, sharpness, size, seed):
    rng = np.random.default_rng(seed)
    X, Y = (10.0**size * (1e3 + rng.standard_t(2, (k, dimension))) for k in (150, 90))
    Y[:40] = Y[0] * (1 + 1e-9 * rng.normal(size=(40, dimension)))  # Float32 cannot tell them apart.
    cost, gamma = ordered(X, Y), 10.0 ** (sharpness - 2 * size)
    g = gamma * cost.block(slice(0, 1), ALL)[0] * rng.integers(2)
    assert kept_share(cost, Anchor(gamma, g, *(-30 * rng.random(k) for k in (150, 90)), 1e-2)) > 0


def test_a_box_screens_only_what_its_parent_kept(monkeypatch):
    screened = spy(monkeypatch, core, "screen_by_box", lambda _source, _gamma, g, *_: len(g))
    n, even = 2**16, np.zeros(2**16)
    cost = ordered(*np.random.default_rng(0).random((2, n, 2)))
    with threads.limited(1):
        cost.each_tile(lambda tile: None, Anchor(float(n), even, even, even, 1e-6))
    assert sum(screened) < 100 * n  # If each group of 64 rows saw every column, it would be 1024.


def test_the_order_makes_boxes():
    points = np.random.default_rng(0).random((4100, 2))
    order = spatial_order(points)
    assert sorted(order) == list(range(4100))
    for size in (8, 64, 512):
        areas = np.ptp(points[order[:4096]].reshape(-1, size, 2), axis=1).prod(1)
        assert areas.sum() <= 1  # as they do not overlap


@pytest.fixture
def coarse_levels(monkeypatch):
    monkeypatch.setattr(cloud, "_COARSEN_ABOVE", 10**6)
    monkeypatch.setattr(cloud, "_ORDER_ABOVE", 10**6)


def test_wide_clusters_are_split_before_the_fine_level(monkeypatch, coarse_levels):
    X, Y = uniform_to_gaussian(3000)
    Y[:30] = 0.5 + 4 * (Y[:30] - 0.5)
    shapes = spy(monkeypatch, cloud, "choose", lambda cost, *_: cost.shape)

    def fine_builds():
        shapes.clear()
        assert pot_accel.solve(PointCloud(X, Y), reg=1 / 3000).converged
        return shapes.count((3000, 3000))

    refined = fine_builds()
    monkeypatch.setattr(coarse, "_TOO_WIDE", math.inf)
    assert refined < fine_builds()


def test_many_dimensions_start_from_a_sample(monkeypatch, coarse_levels):
    monkeypatch.setattr("pot_accel.costs.kept._SCREENED_FROM", 0)
    X, Y = clustered(1200, 1000, 30)
    a, b = np.full(1200, 1 / 1200), np.full(1000, 1 / 1000)
    shapes = spy(monkeypatch, cloud, "choose", lambda cost, *_: cost.shape)
    assert_solves(pot_accel.solve(PointCloud(X, Y), reg=1.2), a, b, ot.dist(X, Y), 1.2)
    assert shapes[0] == (150, 125)


def test_a_contracted_graph_preconditions_nearly_as_well(monkeypatch):
    cost, nodes = (
        PointCloud(*uniform_to_gaussian(2000)),
        spy(monkeypatch, core, "factorise_laplacian"),
    )

    def steps(preconditioner):
        nodes.clear()
        result = pot_accel.solve(cost, reg=5e-4, method="newton", preconditioner=preconditioner)
        assert result.converged
        return result.log["n_cg"], nodes and len(nodes[-1][2])

    (diagonal, _), (whole, size) = steps("diagonal"), steps("laplacian")
    monkeypatch.setattr(solver, "CONTRACTED_NODES", 1000)
    contracted, fewer = steps("laplacian")
    assert contracted < min(2 * whole, diagonal / 2)
    assert fewer < size / 3
    sampled = spy(monkeypatch, solver.Graph, "contracted")
    steps("auto")
    assert 0 < len(sampled) < len(nodes)  # A graph serves several steps.


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_a_sharp_grid_is_solved_as_its_cloud(monkeypatch, coarse_levels, metric):
    points = np.indices((40, 44)).reshape(2, -1).T / [39, 43]
    a, b = (unit(0.1 + np.exp(-20 * ((points - x) ** 2).sum(1))) for x in (0.3, 0.6))
    a[::7] = 0
    a, reg, grid = unit(a), 1 / 39**2, Grid((40, 44), metric)
    separable = spy(monkeypatch, SeparableStorage, "product")
    result = pot_accel.solve(grid, a, b, reg)
    assert_solves(result, a, b, cdist(points, points, metric), reg)
    assert_allclose(result.apply(points), result.plan @ points, atol=1e-10)
    if metric == "sqeuclidean":
        assert (
            result.n_sweeps <= 1.1 * pot_accel.solve(PointCloud(points, points), a, b, reg).n_sweeps
        )
        assert not separable
        assert pot_accel.solve(grid, a, b, reg, max_memory=1e4).converged
    assert separable


def test_the_default_budget_follows_the_free_memory(monkeypatch):
    X, Y, _, _ = clouds(2100, 2100)  # A kernel of 18 MB.
    streamed = spy(monkeypatch, StreamedStorage, "product")

    def streams(free, **options):
        streamed.clear()
        monkeypatch.setattr(memory, "available", lambda: free)
        assert pot_accel.solve(PointCloud(X, Y, **options), reg=1.0, tol=1e-6).converged
        return bool(streamed)

    assert streams(free=3e7)
    assert not streams(free=3e8)
    assert streams(free=3e8, max_memory=1e7)
    assert not streams(free=3e7, max_memory=1e8)


@pytest.mark.parametrize("transpose", [False, True])
def test_apply_computes_the_costs_once(transpose):
    (X, Y, a, b), pairs = clouds(300, 300), []

    def metric(x, y):
        pairs.append(len(x) * len(y))
        return ot.dist(x, y)

    result = pot_accel.solve(PointCloud(X, Y, metric, max_memory=1e5), a, b, 0.1)
    P, apply = (result.plan.T, result.apply_transpose) if transpose else (result.plan, result.apply)
    apply(a)
    pairs.clear()
    many = np.random.default_rng(0).normal(size=(300, 20))
    assert_allclose(apply(many), P @ many, atol=1e-10)
    assert sum(pairs) == 300 * 300


@pytest.fixture
def slow_machine(monkeypatch):
    """Each look at the clock finds that 0.3 seconds have passed."""
    ticks = itertools.count(0, 0.3)
    monkeypatch.setattr(monitor, "time", SimpleNamespace(monotonic=lambda: next(ticks)))


def newton(**options):
    cost = PointCloud(*clouds(600, 500)[:2])
    return pot_accel.solve(
        cost, reg=2e-3, method="newton", preconditioner="none", anneal=False, warn=False, **options
    )


def test_a_callback_is_heard_within_builds_and_steps(slow_machine):
    heard = []
    result = newton(callback=heard.append, n_threads=1)
    assert (heard[0].n_iter, heard[0].error) == (0, math.inf)
    assert np.diff([progress.n_sweeps for progress in heard]).max() <= 6
    assert {progress.n_iter for progress in heard} == set(range(result.n_iter + 1))
    assert result.n_sweeps == newton(n_threads=1).n_sweeps


def test_a_callback_ends_a_long_step(slow_machine):
    ends = newton().log["sweeps"]
    longest = np.diff(ends).argmax()
    assert ends[longest + 1] - ends[longest] > 30
    stopped = newton(callback=lambda progress: progress.n_sweeps > ends[longest])
    assert not stopped.converged
    assert stopped.n_sweeps < ends[longest] + 12


def test_the_bar_moves_within_a_step_and_counts_only_iterations(slow_machine, monkeypatch):
    from tqdm.auto import tqdm

    updates = spy(monkeypatch, tqdm, "update", lambda _bar, count: count)
    assert newton(progress=True).n_iter == sum(updates) < len(updates) / 2
