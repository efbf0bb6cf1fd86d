"""Random problems of every family: how many end right, how many warned, and how many wrong."""

from collections import Counter

import numpy as np
import ot
import scipy.sparse
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import pot_accel

from . import awkward, cases, oracles
from .referee import certify

VERDICTS = ("right", "warned", "wrong")
# Problems of each family. The last two methods can take many seconds to give up on one.
_COUNTS = {"auto": 300, "newton": 100, "rna": 30, "sor": 4, "mdot_pncg": 4}


def entropic(family, seed, method, largest=300):
    a, b, M, reg = cases.random_problem(family, seed, largest)
    result = pot_accel.solve(M, a, b, reg, method, warn=False)
    if not result.converged:
        return "warned"
    return "right" if certify(result.plan, a, b, M, reg, 1.001e-9) else "wrong"


def exact(family, seed, method, largest=100):
    """The bound must be one in any case. Odd seeds are in float32, half of them as on a device."""
    a, b, M, _ = cases.random_problem(family, seed, largest)
    dtype = np.float32 if seed % 2 else np.float64
    a, b, M = (x.astype(dtype) for x in (a, b, M))
    result = pot_accel.solve(M, a, b, 0, method, warn=False, compiled=seed % 4 != 3)
    a, b, M, P, f, g = (np.asarray(x, float) for x in (a, b, M, result.plan, *result.potentials))
    b *= a.sum() / b.sum()
    # Any feasible plan costs at least the bound. That of ot.emd is feasible to its own rounding.
    best = ot.emd(a, b, M, numItermax=10**7)
    slack = M.max() * (abs(best.sum(1) - a).sum() + abs(best.sum(0) - b).sum())
    if result.lower_bound > (best * M).sum() * (1 + 1e-14) + slack or (f[:, None] + g > M).any():
        return "wrong"
    if not result.converged:
        return "warned"
    eps = np.finfo(dtype).eps
    feasible = P.min() >= 0 and abs(P.sum(1) - a).max() + abs(P.sum(0) - b).max() < 200 * eps
    return (
        "right"
        if feasible and (P * M).sum() <= result.lower_bound * (1 + 1e-6 + 8 * eps)
        else "wrong"
    )


def _verdict(result, failures):
    return "warned" if not result.converged else "wrong" if failures() else "right"


def _cost(rng, case):
    """The cost of an awkward problem in one of its forms, and as a matrix."""
    form, M = rng.choice(["matrix", "cloud", "forbidding", "sparse"]), case.costs
    if form == "cloud":
        return pot_accel.PointCloud(case.X, case.Y, case.metric), M
    if form != "matrix":  # Every point keeps a partner of positive weight.
        forbidden = rng.random(M.shape) < rng.choice([0.3, 0.9])
        forbidden[case.a.argmax()] = forbidden[:, case.b.argmax()] = False
        M[forbidden] = np.inf
    i, j = np.nonzero(np.isfinite(M))
    return scipy.sparse.coo_matrix((M[i, j], (i, j)), M.shape) if form == "sparse" else M, M


def vertex(kind, seed, method, largest=600):
    """Exact transport as a combinatorial object. Half of the costs are clouds."""
    case = awkward.problem(seed, largest, kind)
    cloud = pot_accel.PointCloud(case.X, case.Y, case.metric)
    cost, offsets = (cloud, 0.0) if seed % 2 else (case.M, case.offsets)
    result = pot_accel.solve(cost, case.a, case.b, 0, method, warn=False)
    return _verdict(result, lambda: oracles.exact(result, case.a, case.b, case.costs, offsets))


def unbalanced(kind, seed, method, largest=60):
    """Unequal masses, and penalties from nothing to a fixed marginal."""
    case, rng = awkward.problem(seed, largest, kind), np.random.default_rng([seed, 1])
    (cost, M), a, b = _cost(rng, case), case.a, case.b * rng.choice([1, 1.5, 1e3])
    rho = [10 ** rng.uniform(-2, 2), rng.choice([0, np.inf, *10 ** rng.uniform(-6, 10, 4)])]
    rho = [rho, rho[::-1], [min(rho[1], 1e10)] * 2][rng.integers(3)]
    result = pot_accel.solve(cost, a, b, case.reg, method, unbalanced=rho, warn=False)
    return _verdict(result, lambda: oracles.entropic(result, a, b, M, case.reg, rho))


def barycenter(kind, seed, method, largest=60):
    """Up to five histograms, with weights that may be tiny or zero. A third are debiased."""
    case, rng = awkward.problem(seed, largest, kind), np.random.default_rng([seed, 2])
    debiased, count = seed % 3 == 0 and method != "mdot_pncg", rng.integers(1, 6)
    case = case._replace(Y=case.X) if debiased else case
    cost = pot_accel.PointCloud(case.X, case.Y, case.metric) if seed % 2 else case.costs
    A = np.column_stack(awkward.histograms(rng, kind, [len(case.X)] * count))
    weights = rng.random(count) * np.append(1, rng.choice([1, 1, 1, 1e-6, 0], count - 1))
    result = pot_accel.barycenter(cost, A, weights, case.reg, method, debiased, warn=False)
    arguments = A, weights, case.costs, case.reg, debiased, 1e-5 if debiased else 1e-9
    return _verdict(result, lambda: oracles.barycenter(result, *arguments))


def partial(kind, seed, method, largest=60):
    """Unequal masses, of which a sliver, a part or all is moved. A quarter have no ``reg``."""
    case, rng = (
        awkward.problem(seed, largest, kind, decades=(-4, 0)),
        np.random.default_rng([seed, 3]),
    )
    (cost, M), a, b = _cost(rng, case), case.a, case.b * rng.choice([1, 1, 2, 1e3])
    most = min(a.sum(), b.sum())
    if np.isinf(M).any():  # Then a maximum flow tells how much can be moved.
        rows, columns = np.r_[a, b.sum()] / most, np.r_[b, a.sum()] / most
        plan = ot.emd(rows, columns, np.pad(1.0 * np.isinf(M), (0, 1), constant_values=1))
        most *= 0.999 * plan[:-1, :-1][np.isfinite(M)].sum()
    mass = most * rng.choice([1, 1 - 1e-6, 0.5, 1e-9, *rng.random(4)])
    mass = np.ceil(mass) if kind == "counts" and np.ceil(mass) <= most else mass
    reg = 0 if seed % 4 == 0 and method == "auto" else case.reg
    result = pot_accel.solve(cost, a, b, reg, method, partial=mass, warn=False)
    return _verdict(result, lambda: oracles.partial(result, a, b, M, reg, mass))


def gromov(kind, seed, method, largest=30):
    """Matrices and clouds, fused or not, at any scale. Half have no ``reg``."""
    case, rng = awkward.problem(seed, largest, kind), np.random.default_rng([seed, 4])
    unit, form = (
        rng.choice([1, 1, 1e-4, 1e3]),
        rng.choice(["cloud", "matrix", "asymmetric", "hops"]),
    )
    (X, Y), mass = (unit * x for x in (case.X, case.Y[:, : rng.integers(1, 4)])), case.a.sum()
    pairs = [(X, X), (Y, Y), (X[:, :1], Y[:, :1])]
    costs = matrices = [cdist(*pair, case.metric) for pair in pairs]
    if form == "cloud":
        costs = [pot_accel.PointCloud(*pair, case.metric) for pair in pairs]
    for C in matrices[:2]:
        if form == "asymmetric":
            C *= 1 + rng.random(C.shape)
        elif form == "hops":
            C[:] = np.ceil(4 * C / (C.max() or 1))
    if rng.random() < 0.6:
        costs[2] = matrices[2] = None
    alpha, size = rng.choice([0, 0.5, 0.5, 0.9, 1]), max(C.max() for C in matrices[:2])
    size = mass * size**2 + (0 if costs[2] is None else matrices[2].max())
    reg = 0 if seed % 2 and method == "auto" else (size or 1) * 10 ** rng.uniform(-3.5, -1)
    options = {"alpha": alpha, "reg": reg, "method": method, "warn": False}
    result = pot_accel.gromov(*costs, case.a, case.b, **options)
    return _verdict(result, lambda: oracles.gromov(result, *matrices, case.a, case.b, alpha, reg))


def unbalanced_vertex(weights, seed, method):
    """Feasible duals bound the value from below."""
    case = awkward.problem(seed, 250, weights)
    rng, a, b, M = np.random.default_rng(seed), case.a, case.b, case.costs
    rho = (np.median(M) or 1.0) * 10.0 ** rng.uniform(-2, 3, 2)
    result = pot_accel.solve(M, a, b, 0, method, unbalanced=rho, warn=False)
    if not result.converged:
        return "warned"
    P, (f, g), primal, dual = result.plan, result.potentials, result.value_linear, 0.0
    for sums, w, x, penalty in zip((P.sum(1), P.sum(0)), (a, b), (f, g), rho, strict=True):
        primal += penalty * kl_div(sums, w).sum()
        dual -= penalty * w[w > 0] @ np.expm1(-x[w > 0] / penalty)
    is_feasible = (f[:, None] + g - M <= 1e-13 * (abs(f)[:, None] + abs(g))).all()
    slack = 1e-6 * np.vdot(P, abs(M)) + 1e-12 * (rho @ [a.sum(), b.sum()])
    return "right" if is_feasible and np.ptp([primal, dual, result.value]) <= slack else "wrong"


def further_gromov(form, seed, method, is_entropic=False):
    """The value is the four-index sum, and the plan solves the problem of its own gradient."""
    rng = np.random.default_rng(seed)
    X, Y = (rng.random((n, 2)).round(rng.choice([1, 9])) for n in rng.integers(2, 12, 2))
    Ca, Cb, M = cdist(X, X) + 0.01, cdist(Y, Y) + 0.01, cdist(X, Y)
    a, b = (rng.dirichlet(np.full(len(Z), rng.choice([0.5, 100]))) for Z in (X, Y))
    asked = {"kl": {"loss": "kl"}, "partial": {"partial": rng.uniform(0.05, 1)}}
    asked = asked.get(form, {"unbalanced": 10 ** rng.uniform(-1, 1)})
    reg = is_entropic * 10 ** rng.uniform(-2.3, -0.5)
    try:
        result = pot_accel.gromov(Ca, Cb, M, a, b, reg=reg, method=method, warn=False, **asked)
    except ValueError as error:
        return "warned" if "lost all its mass" in str(error) else "wrong"
    return _verdict(result, lambda: oracles.further_gromov(result, Ca, Cb, M, a, b, reg, **asked))


def further_entropic_gromov(form, seed, method):
    return further_gromov(form, seed, method, is_entropic=True)


def on_a_line(weights, seed, method):
    """The oracle is the simplex on the whole matrix."""
    case, p = awkward.problem(seed, 40, weights), (1, 2, 3.5)[seed % 3]
    u, v = (
        np.random.default_rng(seed).normal(size=len(w)).round(seed % 4 * 3)
        for w in (case.a, case.b)
    )
    a, b = cases.unit(case.a), cases.unit(case.b)
    with pot_accel.use(method):
        found = ot.wasserstein_1d(u, v, a, b, p), ot.emd2_1d(u, v, a, b, "minkowski", p)
    return (
        "right"
        if np.allclose(found, ot.emd2(a, b, abs(u[:, None] - v) ** p), 1e-9, 1e-11)
        else "wrong"
    )


def run(report, options):
    """A table of verdicts for each method and problem."""
    runs = [(entropic, cases.FAMILIES, *pair) for pair in _COUNTS.items()]
    runs += [(exact, cases.FAMILIES, "auto", 100), (exact, cases.FAMILIES, "newton", 30)]
    runs += [(judge, awkward.WEIGHTS, *pair) for judge, counts in (
        (vertex, {"auto": 50}),
        (unbalanced_vertex, {"auto": 300}),
        (on_a_line, {"auto": 300}),
        (unbalanced, {"auto": 100, "newton": 20, "rna": 20, "sor": 10, "mdot_pncg": 10}),
        (barycenter, {"auto": 100, "newton": 20, "rna": 10, "mdot_pncg": 10}),
        (partial, {"auto": 300, "newton": 30, "rna": 10}),
        (gromov, {"auto": 100, "newton": 10}),
    ) for pair in counts.items()]  # fmt: skip
    forms = "kl", "partial", "unbalanced"
    runs += [(judge, forms, "auto", 2000) for judge in (further_gromov, further_entropic_gromov)]

    def rows():
        for judge, families, method, count in runs:
            seeds = range(options.seed, options.seed + count)
            found = Counter(judge(family, k, method) for family in families for k in seeds)
            yield [f"{method}, {judge.__name__}", *(found[verdict] for verdict in VERDICTS)]

    report.table("soak", ["method, problem", *VERDICTS], rows())
