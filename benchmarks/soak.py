"""Random problems of every family: how many end right, how many warned, and how many wrong."""

from collections import Counter

import numpy as np
import ot
import scipy.sparse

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


def run(report, options):
    """A table of verdicts for each method and problem."""
    runs = [(entropic, cases.FAMILIES, *pair) for pair in _COUNTS.items()]
    runs += [(exact, cases.FAMILIES, "auto", 100), (exact, cases.FAMILIES, "newton", 30)]
    runs += [(judge, awkward.WEIGHTS, *pair) for judge, counts in (
        (vertex, {"auto": 50}),
        (unbalanced, {"auto": 100, "newton": 20, "rna": 20, "sor": 10, "mdot_pncg": 10}),
        (barycenter, {"auto": 100, "newton": 20, "rna": 10, "mdot_pncg": 10}),
    ) for pair in counts.items()]  # fmt: skip

    def rows():
        for judge, families, method, count in runs:
            seeds = range(options.seed, options.seed + count)
            found = Counter(judge(family, k, method) for family in families for k in seeds)
            yield [f"{method}, {judge.__name__}", *(found[verdict] for verdict in VERDICTS)]

    report.table("soak", ["method, problem", *VERDICTS], rows())
