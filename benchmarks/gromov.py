"""Gromov-Wasserstein against stock POT and OTT-JAX, and as point clouds."""

import statistics
import warnings
from functools import partial

import numpy as np
import ot
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import pot_accel

from .small import compare, sweep, write_table
from .timing import clock, forked, isolated, resident_peak, timed

_EPSILON = 0.01  # for costs of at most 1
_SAME = 1e-3  # the l1 distance within which two plans are the same
_LIMIT = 30  # seconds for OTT-JAX to find a tolerance at which it is right
_PAIRS = 10  # small problems in one program, as their steps vary a lot


def _points(rng, n):
    """Two samples of the same six clusters in space, of unequal sizes."""
    centres, shares = 2 * rng.normal(size=(6, 3)), rng.dirichlet(np.full(6, 3))
    return [centres[rng.choice(6, n, p=shares)] + rng.normal(size=(n, 3)) for _ in range(2)]


def _shapes(rng, n, metric="euclidean"):
    """The costs within each sample, and those between their first coordinates, all up to 1."""
    X, Y = _points(rng, n)
    costs = cdist(X, X, metric), cdist(Y, Y, metric), cdist(X[:, :1], Y[:, :1], "sqeuclidean")
    return [C / C.max() for C in costs]


def _graphs(rng, n):
    """Hop counts in two random connected graphs, and costs between their labels."""
    edges = (rng.random((2, n, n)) < 1.5 / n) + np.eye(n, k=1)
    hops = [shortest_path(each, directed=False, unweighted=True) for each in edges]
    return *hops, cdist(*rng.random((2, n, 4)))


def _exact(is_fused, Ca, Cb, M):
    if is_fused:
        return partial(ot.gromov.fused_gromov_wasserstein, M, Ca, Cb)
    return partial(ot.gromov.gromov_wasserstein, Ca, Cb)


def _entropic(Ca, Cb, _):
    return partial(ot.gromov.entropic_gromov_wasserstein, Ca, Cb, epsilon=_EPSILON)


def _own_loop(Ca, Cb, M):
    """As in packages that align tissue slices."""
    gw, w, alpha = ot.gromov, ot.unif(len(Ca)), 0.5
    terms = gw.init_matrix(Ca, Cb, w, w)

    def line_search(cost, G, change, Mi, cost_G, *_, **__):
        arguments = G, change, cost_G, *terms[1:], (1 - alpha) * M, alpha
        return gw.solve_gromov_linesearch(*arguments, symmetric=True)

    loss, gradient = partial(gw.gwloss, *terms), partial(gw.gwggrad, *terms)
    return partial(ot.optim.cg, w, w, (1 - alpha) * M, alpha, loss, gradient, None, line_search)


def _pairs(kind, is_fused, n, rng):
    make = _graphs if kind == "graphs" else _shapes
    programs = [_exact(is_fused, *make(rng, n)) for _ in range(_PAIRS)]
    return lambda: [program() for program in programs]


def _small_entropic(n, rng):
    return _entropic(*_shapes(rng, n))


def _large_rows(seeds):
    families = {
        "exact": (partial(_exact, False), "euclidean", (1000, 3000)),
        "exact, fused": (partial(_exact, True), "euclidean", (1000, 2000)),
        "entropic": (_entropic, "euclidean", (500, 2000)),
        "entropic, squared distances": (_entropic, "sqeuclidean", (500, 1000)),
        "a caller's own loop": (_own_loop, "euclidean", (1200,)),
    }
    for name, (make, metric, sizes) in families.items():
        for n in sizes:
            runs = []
            for seed in seeds:
                program = make(*_shapes(np.random.default_rng(seed), n, metric))
                expected, pots = timed(program)
                with pot_accel.use("auto", exact=True):
                    plan, ours = timed(program)
                runs.append((pots, ours, pots / ours, abs(plan - expected).sum()))
            pots, ours, ratios, distances = zip(*runs, strict=True)
            medians = map(statistics.median, (pots, ours, ratios))
            yield [name, n, *medians, min(ratios), float(max(distances))]


def _ott(X, Y, is_cloud, optimum):
    """The seconds at the loosest tolerance at which its plan is ours."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from ott.geometry import geometry, pointcloud
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn
    from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein

    @jax.jit
    def plan(X, Y, tol):
        # Its linear cost is half the gradient.
        options = {"epsilon": _EPSILON / 2, "threshold": tol, "max_iterations": 1000}
        solver = GromovWasserstein(Sinkhorn(threshold=1e-4), warm_start=True, **options)
        space = pointcloud.PointCloud if is_cloud else geometry.Geometry
        return solver(QuadraticProblem(space(X), space(Y))).matrix

    def solve(tol):
        return np.asarray(plan(X, Y, tol))

    solve(1.0)
    yield "ready"
    for tol in 10.0 ** -np.arange(3, 10):
        if abs(solve(tol) - optimum).sum() <= _SAME:
            yield "right"
            yield clock(partial(solve, tol))[1]
            return
    yield "wrong"


def _clouds(n, seed):
    """With squared distances of about 1 at most."""
    points = _points(np.random.default_rng(seed), n)
    return [X / np.linalg.norm(np.ptp(X, axis=0)) * 1.3 for X in points]


def _ott_rows(seeds):
    for is_cloud, n in ((False, 500), (True, 500)):
        ratios = []
        for seed in seeds:
            given = _clouds(n, seed) if is_cloud else _shapes(np.random.default_rng(seed), n)[:2]
            spaces = [pot_accel.PointCloud(X, X) for X in given] if is_cloud else given
            result, ours = clock(partial(pot_accel.gromov, *spaces, reg=_EPSILON))
            found = forked(_ott, *given, is_cloud, result.plan, limits=(None, _LIMIT, None))
            ratios += [found / ours] if isinstance(found, float) else []
        name = "clouds, squared distances" if is_cloud else "matrices"
        yield [name, n, len(ratios), statistics.median(ratios) if ratios else ""]


def _without_matrices(n, seed):
    spaces = [pot_accel.PointCloud(X, X) for X in _clouds(n, seed)]
    result, seconds = timed(partial(pot_accel.gromov, *spaces, reg=_EPSILON, tol=1e-6))
    yield [n, seconds, result.n_iter, result.converged, resident_peak() / 1e6, 8 * n * n / 1e6]


def run(report, options):
    """POT at its defaults, with and without ``use("auto", exact=True)``."""
    seeds, kinds = options.seeds, {"kind": ("shapes", "graphs"), "fused": (False, True)}
    groups = [
        (f"exact, {_PAIRS} pairs, n = {n}", sweep(_pairs, **kinds, n=[n])) for n in (20, 50, 100)
    ]
    groups.append(("entropic, n up to 100", sweep(_small_entropic, n=(5, 30, 100))))
    write_table(report, "gromov_small", [(*group, compare) for group in groups], seeds)
    header = ["form", "n", "POT, s", "ours, s", "times faster", "on the worst seed"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report.table("gromov", [*header, "l1 distance of the plans, at most"], _large_rows(seeds))
    header = ["entropic", "n", "seeds on which OTT-JAX reaches our plan", "times faster on those"]
    report.table("gromov_ott", header, _ott_rows(seeds))
    header = ["points", "seconds", "steps", "converged", "process peak, MB", "one matrix, MB"]
    report.table("gromov_clouds", header, [isolated(_without_matrices, 20_000, seeds[0])])
