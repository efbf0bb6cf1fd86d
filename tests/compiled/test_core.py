"""Each variant of the compiled loops, against plain NumPy."""

import ast
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from nanobind.stubgen import StubGen
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from support import assert_solves, problem, python

import pot_accel
from pot_accel.compiled import _baseline
from pot_accel.linalg import simplex
from pot_accel.problems import formulations
from pot_accel.tasks import small_reports

SHAPES = [(1, 1), (3, 7), (5, 64), (9, 131)]  # with and without whole registers


@pytest.fixture(params=["_baseline", "_avx2"])
def core(request):
    if request.param == "_avx2" and not _baseline.HAS_AVX2:
        pytest.skip("this processor has no AVX2")
    return import_module(f"pot_accel.compiled.{request.param}")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sources(core, rng, n, m):
    """Every form of costs, each with its matrix."""
    X, Y = rng.random((n, 6)), rng.random((m, 6))
    M = cdist(X, Y)
    yield M, M
    yield M.astype("f4"), M.astype("f4").astype(float)
    for metric in core.Metric:
        yield (X, Y.T.copy(), metric), cdist(X, Y, metric.name)


def compressed(K):
    rows = scipy.sparse.csr_array(K)
    return rows.indptr.astype("i8"), rows.indices.astype("u4"), rows.data


def test_the_widest_variant_is_chosen():
    flags = Path("/proc/cpuinfo").read_text().split() if Path("/proc/cpuinfo").exists() else None
    if flags is None:
        pytest.skip("only Linux tells of the processor in this way")
    expected = "_avx2" if {"avx2", "fma"} <= set(flags) else "_baseline"
    assert pot_accel.compiled.core.__name__ == f"pot_accel.compiled.{expected}"


def test_the_stub_is_the_one_that_nanobind_writes():
    def declarations(text):
        return [ast.dump(x) for x in ast.parse(text).body if "Import" not in type(x).__name__]

    stubs = StubGen(_baseline, max_expr_length=0)
    stubs.put(_baseline)
    kept = Path(_baseline.__file__).with_name("_baseline.pyi").read_text()
    assert declarations(kept) == declarations(stubs.get())


@pytest.mark.parametrize("length", [7, 10_007])
@pytest.mark.parametrize(("dtype", "lowest", "rtol"), [("f8", -699, 5e-16), ("f4", -69, 2e-7)])
def test_exp(core, dtype, lowest, rtol, length):
    logs, out = np.linspace(lowest, 80, length).astype(dtype).astype(float), np.empty(length, dtype)
    core.exponentiate(logs, out)
    assert_allclose(out, np.exp(logs), rtol=rtol)
    core.exponentiate(np.resize([-np.inf, lowest - 2.0], length), out)
    assert not out.any()


def test_log(core):
    x = np.r_[np.logspace(-307, 308, 5001), 1 + np.logspace(-16, 0, 99), 1, 0, np.inf, np.nan, -1]
    ones, step = np.ones(len(x)), np.empty(len(x))
    core.summarise(ones, x, ones, ones, ones, ones.copy(), 0.0, step)
    with np.errstate(all="ignore"):
        assert_allclose(step, np.log(x), rtol=5e-16)


def test_subnormal_numbers_survive_the_import(core):
    assert np.float64(1e-308) / 1000 * 1000 > 0.99e-308


@pytest.mark.parametrize(("n", "m"), SHAPES)
def test_scans(core, rng, n, m):
    f, g, df, dg = (rng.normal(size=k) for k in (n, m, n, m))
    for source, M in sources(core, rng, n, m):
        logits, top, tops = g - 9 * M, np.empty(n), np.full(m, -np.inf)
        core.row_tops(source, 9, g, top)
        assert_allclose(top, logits.max(1))
        core.column_tops(source, 9, f, tops)
        assert_allclose(tops, (f[:, None] - 9 * M).max(0))
        for dtype, rtol in (("f8", 1e-13), ("f4", 3e-6)):
            core.fill_kernel(source, 9, g, top, K := np.empty((n, m), dtype))
            assert_allclose(K, np.exp(logits - top[:, None]), rtol)
            rows, columns = np.empty(n), np.zeros(m)
            linear = core.measure(source, 9, (f, g, df, dg), K, rows, columns)
            assert_allclose(K, np.exp(logits + dg + (f + df)[:, None]), rtol)
            assert_allclose(np.r_[rows, columns], np.r_[K.sum(1, float), K.sum(0, float)], 1e-13)
            assert linear == pytest.approx((K * M).sum(), rel=1e-13)
        out = np.empty(n, "i8"), np.empty(n * m, "u4"), np.empty(n * m)
        _, size = core.select_entries(source, np.arange(m, dtype="i8"), 0, 9, g, 3, f, g, top, *out)
        kept = logits - top[:, None] >= np.minimum(0, g - f[:, None]) - 3
        assert_array_equal(out[1][:size], kept.nonzero()[1])
        assert_allclose(out[2][:size], np.exp(logits - top[:, None])[kept])


@pytest.mark.parametrize(("n", "m"), SHAPES)
def test_the_check_rounds_huge_exponents_as_the_kernel_does(core, rng, n, m):
    M, gamma = 1e12 + rng.random((n, m)), 1 / 3
    g, top, K, plan = gamma * M[0], np.empty(n), *np.empty((2, n, m))
    core.fill_kernel(M, gamma, g, top, K)
    core.measure(M, gamma, (-top, g, np.zeros(n), np.zeros(m)), plan, np.empty(n), np.zeros(m))
    assert_array_equal(plan, K)


@pytest.mark.parametrize(
    ("entry", "found"),
    [(1e200, (False, False)), (np.inf, (False, True)), (-np.inf, (True, False)),
     (np.nan, (True, False))],
)  # fmt: skip
@pytest.mark.parametrize("column", [0, 36])
def test_the_survey(core, entry, found, column):
    M = np.ones((3, 37))
    M[1, column] = entry
    assert core.survey(M) == found


@pytest.mark.parametrize("power", [-1, 0, 1, -1.7])
@pytest.mark.parametrize(("n", "m"), SHAPES)
def test_products(core, rng, n, m, power):
    M, g, x, w, top = rng.random((n, m)), rng.random(m), rng.random(m), rng.random(n), np.ones(n)
    K = np.exp(g - M - 1)
    for rtol, product, y in [
        (1e-13, lambda *rest: core.dense_product(K, *rest), x),
        (1e-6, lambda *rest: core.dense_product(K.astype("f4"), *rest), x),
        (1e-5, lambda *rest: core.dense_product(K.astype("f4"), *rest), x.astype("f4")),
        (1e-13, lambda *rest: core.sparse_product(compressed(K), *rest), x),
        (1e-13, lambda *rest: core.streamed_product(M, 1, g, top, False, *rest), x),
        (1e-6, lambda *rest: core.streamed_product(M, 1, g, top, True, *rest), x),
    ]:
        product(y, w, power, s := np.empty(n), t := np.zeros_like(y))
        assert_allclose(s, K @ x, rtol)
        assert_allclose(t, (w * (K @ x) ** power) @ K, rtol)


@pytest.mark.parametrize("dimension", [1, 30])
def test_squared_distances(core, rng, dimension):
    X, Y, chosen = rng.random((5, dimension)), rng.random((99, dimension)), rng.permutation(99)[:70]
    core.squared_distances(X, Y, chosen.astype("i8"), out := np.empty((5, 70)))
    assert_allclose(out, cdist(X, Y[chosen], "sqeuclidean"), 1e-14)


def test_screens_keep_all_that_is_in_reach_and_little_else(core, rng):
    X, Y, g = 0.3 + rng.random((50, 3)) / 50, rng.random((999, 3)) / 2, rng.random(999)
    logits = g - 2000 * cdist(X, Y, "sqeuclidean")
    needed = set(np.flatnonzero((logits - logits.max(1)[:, None] > -9).any(0)))
    rest = 2000, g, 9, 0, np.zeros(999)
    for kept in (
        core.screen_by_box((X, Y.T.copy(), core.Metric.sqeuclidean), *rest),
        core.screen_in_float32(X.astype("f4"), Y.astype("f4"), np.linalg.norm(Y, axis=1), *rest),
    ):
        assert needed <= set(kept)
        assert len(kept) < 4 * len(needed)


def test_sampled_edges_keep_the_sums_and_the_strong_entries(core, rng):
    K, ones = rng.random((300, 200)) ** 20, np.ones(300)
    draw = ones, ones[:200], 0.1 * ones[:200], 0.03, 200
    ends, weights = core.dense_edges(K, np.arange(200, dtype="u4"), *draw)
    assert_array_equal(core.sparse_edges(compressed(K), *draw)[0], ends)
    graph = scipy.sparse.coo_array((weights, (ends[1::2] - 200, ends[::2]))).toarray()
    assert len(weights) < K.size / 8
    assert_allclose(graph.sum(1), K.sum(1), 0.04)
    assert_allclose(graph[K > 0.6], K[K > 0.6])


def test_aggregates_are_the_clusters(core):
    ends = np.array([0, 4, 1, 4, 2, 4, 2, 5, 3, 5], "i4")
    labels = np.empty(7, "i4")
    assert core.aggregate(ends, np.array([1, 1, 1e-3, 1, 1]), np.ones(4), labels) == 3
    assert labels.tolist() == [0, 0, 1, 1, 0, 1, 2]


def test_the_laplacian_factor_is_exact_on_a_tree(core, rng):
    n = 50
    pairs = np.array([(k, k - 1 - k % 2 * (k > 2)) for k in range(1, n)], np.int32)
    weights, ground, rhs = rng.random(n - 1), rng.random(n) / 100, rng.normal(size=n)
    incidence = np.eye(n)[pairs[:, 0]] - np.eye(n)[pairs[:, 1]]
    expected = np.linalg.solve(incidence.T * weights @ incidence + np.diag(ground), rhs)
    core.factorise_laplacian(pairs.ravel(), weights, ground).solve(rhs)
    assert_allclose(rhs, expected)


@pytest.mark.parametrize(("n", "m"), [*SHAPES, (70, 13)])
def test_the_dense_factor(core, rng, n, m):
    K, u, v, rhs = rng.random((n, m)) ** 9, rng.random(n), rng.random(m), rng.normal(size=m)
    R = u[:, None] * K * v
    diagonal = 1.1 * (R.T @ R).sum(1)
    expected = np.linalg.solve(np.diag(diagonal) - R.T @ R, rhs)
    core.factorise_dense(K, u, v, diagonal).solve(rhs)
    assert_allclose(rhs, expected, 1e-9)
    assert core.factorise_dense(K, u, v, diagonal / 2) is None


@pytest.mark.parametrize("sharpness", [1, 60])
def test_the_implicit_system(core, rng, sharpness):
    P = np.exp(-sharpness * problem()[2])
    moved = P * (rng.normal(size=(40, 1)) + rng.normal(size=30))
    x, y, solved = moved.sum(1)[None], moved.sum(0)[None], np.zeros(1, bool)
    core.solve_implicit(P[None], x, y, 1e-12, solved)
    assert solved
    assert_allclose(P * (x.T + y), moved, atol=1e-9)


@pytest.mark.parametrize("reg", [0.1, 1e-3, 0])
def test_whole_solves(core, monkeypatch, reg):
    for module in (formulations, small_reports, simplex):
        monkeypatch.setattr(module, "core", core)
    monkeypatch.delattr(pot_accel.problems.entropic.Entropic, "objective")
    a, b, M = problem()
    result = pot_accel.solve(M, a, b, reg)
    if reg:
        assert_solves(result, a, b, M, reg)
    else:
        assert result.value == pytest.approx(import_module("ot").emd2(a, b, M), rel=1e-13)


def test_arrays_that_do_not_fit_are_refused(core):
    M, x, frozen = np.ones((3, 3)), np.ones(3), np.broadcast_to(np.ones(3), 3)
    with pytest.raises(ValueError, match=r"`costs` must have shape \(3, 4\)"):
        core.row_tops(M, 1, np.ones(4), x)
    with pytest.raises(ValueError, match=r"`ends` must have entries in \[0, 3\)"):
        core.factorise_laplacian(np.array([0, 3], "i4"), np.ones(1), x)
    unaligned = np.zeros(25, "u1")[1:].view(float)
    for g, top in [(x, frozen), (M[:, 0], x), (x.astype("i8"), x), (x, unaligned), ([1.0] * 3, x)]:
        with pytest.raises(TypeError):
            core.row_tops(M, 1, g, top)


def test_unaligned_arrays_are_read(core):
    g, top = np.frombuffer(b"." + np.arange(3.0).tobytes(), offset=1), np.empty(3)
    core.row_tops(np.ones((3, 3)), 1, g, top)
    assert_array_equal(top, [1, 1, 1])


@pytest.mark.parametrize(("n", "reg"), [(20, 0.1), (20, 0), (600, 0.1)])
def test_unaligned_inputs_are_solved(n, reg):
    def unaligned(x):
        return np.frombuffer(b"." + x.tobytes(), offset=1).reshape(x.shape)

    a, b, M = problem(n, n)
    found = pot_accel.solve(*map(unaligned, (M, a, b)), reg)
    assert_array_equal(found.plan, pot_accel.solve(M, a, b, reg).plan)


def test_the_interpreter_exits_while_a_daemon_thread_solves():
    code = """
        import threading, time, numpy, pot_accel
        def solve():
            while True:
                pot_accel.solve(M, reg=0.01)
        M = numpy.random.default_rng(0).random((200, 200))
        threading.Thread(target=solve, daemon=True).start()
        time.sleep(0.05)
        print("done")
    """
    assert python(code) == "done"


def test_a_vertex_is_handed_over_only_once(core, rng):
    w = np.full(5, 0.2)
    descent = core.Descent(w, w, 0.0, 0.0)
    descent.choose_vertex(rng.random((5, 5)), np.outer(w, w), w[:0], w[:0])
    first, second = descent.take_vertex(), descent.take_vertex()
    for name in ("rows", "columns", "masses", "f", "g"):
        assert (len(getattr(first, name)), len(getattr(second, name))) == (5, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a file with holes")
def test_the_simplex_refuses_more_points_than_it_can_number(core, tmp_path):
    half = np.memmap(tmp_path / "holes", np.float64, "w+", shape=2**30)
    with pytest.raises(ValueError, match="at most 2147483645 points, got 2147483648"):
        core.Simplex(half, half, half, half, 1.0, 1.0, 1.0)
