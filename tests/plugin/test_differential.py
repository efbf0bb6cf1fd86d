"""Stock POT against `use`: every patched function, on a grid of arguments, backends and dtypes."""

import contextlib
import inspect
import itertools
import logging
import numbers
import warnings
from functools import partial

import numpy as np
import ot
import ot.coot
import pytest
from support import BATCH, benchmark, clouds
from thresholds import both_sides, lowered

import pot_accel
from pot_accel.plugin.emd import exact_route
from pot_accel.plugin.table import SEAMS

X, Y, A, B = clouds(7, 6)
REG = 0.5
awkward = benchmark("awkward")
NUMPY_1 = np.__version__.startswith("1.")
GAUGED = {
    "u",
    "v",
    "log_u",
    "log_v",
    "logu",
    "logv",
    "U",
    "V",
    "alpha",
    "beta",
    "warmstart",
    "potentials",
}
WRONG_IN_POT = {"total_cost"}  # It leaves out the mass terms of KL.
PROGRESS = {"err", "niter", "n_iter", "loss"}  # These tell of the way, and ours is another.


def grid(**choices):
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


class Data:
    """The arguments, in one backend and dtype."""

    def __init__(self, array, bits):
        # Few iterations in low precision, where POT never meets its default tolerance.
        self.limit = {"64": 150, "32": 40, "16": 20}[bits]
        self.X, self.Y, self.M, self.C1, self.C2 = map(
            array, (X, Y, ot.dist(X, Y), ot.dist(X), ot.dist(Y))
        )
        # Sixteenths, so that the masses are equal in any dtype.
        a, b = np.array([1, 2, 3, 4, 1, 2, 3]) / 16, np.array([4, 1, 2, 3, 5, 1]) / 16
        self.a, self.b = array(a), array(b)
        self.weights = {
            "given": (self.a, self.b),
            "heavy": (array(32 * a), array(32 * b)),
            "empty": ([], []),
            "lists": (a.tolist(), b.tolist()),
            "none": (None, None),
            "columns": (self.a, array(np.c_[b, b[::-1]])),
            "column a": (array(a[:, None]), array(np.c_[b, b[::-1]])),
            "unequal": (self.a, array(2 * b)),
        }
        self.A = array(np.c_[a, a[::-1], np.roll(a, 2)])
        self.distances = array(ot.dist(np.arange(7.0)[:, None]))
        self.images = array(np.stack([b, b[::-1]]).reshape(2, 3, 2))
        self.thirds = array(np.ones(3) / 3)
        self.start = array(np.ones(7)), array(np.ones(6))


def matrix(function, d, weights, reg=REG, warm=False, **options):
    options |= {"numItermax": d.limit, "numInnerItermax": 5 + d.limit // 15, "epsilon0": 1.0}
    return function(*d.weights[weights], d.M, reg, warmstart=d.start if warm else None, **options)


def unbalanced(function, d, weights, c=False, **options):
    options |= {"numItermax": d.limit, "stopThr": 1e-10} | ({"c": d.M + 1} if c else {})
    return function(*d.weights[weights], d.M, REG, 1.0, **options)


def exact(function, d, weights, **options):
    return function(*d.weights[weights], d.M, **options)


def points(function, d, weights, **options):
    return function(d.X, d.Y, REG, *d.weights[weights], numIterMax=d.limit, **options)


def unified(function, d, weights, **options):
    cost = [d.M] if function is ot.solve else [d.X, d.Y]
    return function(*cost, *d.weights[weights], **{"reg": REG, "max_iter": d.limit} | options)


def batch(function, d, weights, method, **options):
    stack = partial(ot.backend.get_backend(d.M).stack, axis=0)
    a, b = (None if w is None else stack([w] * 9) for w in d.weights[weights])
    cost = [d.M] if function is ot.solve_batch else [d.X, d.Y]
    options |= {BATCH: method} if method else {}
    return function(
        *(stack([x * k / 9 for k in range(1, 10)]) for x in cost),
        REG,
        a,
        b,
        max_iter=d.limit,
        **options,
    )


def barycenter(function, d, weighted, **options):
    options |= {"numItermax": min(10 * d.limit, 1000), "stopThr": 1e-11}
    if "convolutional" in function.__name__:
        return function(d.images, REG / 4, **options)
    return function(d.A, d.distances, REG, weights=d.thirds if weighted else None, **options)


def transport(function, d, **options):
    model = ot.da.SinkhornTransport(reg_e=REG, max_iter=d.limit, **options).fit(Xs=d.X, Xt=d.Y)
    return (
        model.coupling_,
        model.log_,
        model.transform(Xs=d.X + 1),
        model.inverse_transform(Xt=d.Y + 1),
    )


def gromov(function, d, weights, start=False, **options):
    options |= {"M": d.M, "alpha": 0.7} if "fused" in function.__name__ else {}
    options |= {"max_iter": 11 if "64" in str(d.M.dtype) or "epsilon" not in options else 2}
    options |= {"numItermax": d.limit} if "epsilon" in options and "16" in str(d.M.dtype) else {}
    options |= {"G0": d.a[:, None] * d.b} if start else {}
    return function(C1=d.C1, C2=d.C2, **dict(zip("pq", d.weights[weights], strict=True)), **options)


def partial_gromov(function, d, **options):
    options |= {"M": d.M} if "fused" in function.__name__ else {}
    options |= {"reg": 4 * REG, "numItermax": 2} if "entropic" in function.__name__ else {}
    return function(C1=d.C1, C2=d.C2, p=d.a, q=d.b, **options)


METHODS = ["sinkhorn", "sinkhorn_log", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling"]
WEIGHTS = ["given", "heavy", "empty", "lists", "columns", "column a", "unequal"]
INNER = [
    *grid(weights=WEIGHTS, log=[True]),
    *grid(weights=["given"], warm=[True, False], reg=[REG, np.float64(REG), np.float32(REG), 1]),
]
OUTER = [*INNER, *grid(weights=["given", "columns"], method=METHODS[1:], log=[True])]
RELAXED = [
    *grid(weights=["unequal", "empty", "columns"], reg_type=["kl", "entropy"], log=[True]),
    *grid(weights=["given"], c=[True]),
]
RELAXED_BY_NAME = grid(
    weights=["unequal"], method=["sinkhorn_stabilized", "sinkhorn_translation_invariant"]
)
EXACT = grid(weights=["given", "heavy", "empty", "lists"], log=[False, True])
POINTS = grid(
    weights=["given", "none"],
    isLazy=[False, True],
    log=[False, True],
    metric=["sqeuclidean", "cityblock"],
)
UNIFIED = [
    *grid(
        weights=["heavy", "none"],
        reg_type=["KL", "entropy"],
        grad=["autodiff", "envelope", "last_step", "detach"],
    ),
    *grid(weights=["given"], reg=[None, np.float64(REG)], unbalanced=[None, 1.0]),
]
BATCHES = grid(
    weights=["given", "none"],
    method=[None, "sinkhorn", "log_sinkhorn"],
    reg_type=["entropy", "kl"],
    tol=[1e-8],
)
EXACT_GROMOV = grid(weights=["given", "none"], log=[True, False]) + grid(
    weights=["given"], start=[True]
)
GROMOV = grid(weights=["given", "none"], epsilon=[REG], log=[True], warmstart=[False, True])[:3]
PARTIAL = grid(weights=["unequal", "given"], reg=[REG], m=[0.5, None], numItermax=[100], log=[True])
TRANSPORT = transport, grid(out_of_sample_map=["continuous", "ferradans"], log=[True])
CALLS = {
    "ot.bregman:sinkhorn": (matrix, OUTER),
    "ot.bregman:sinkhorn2": (matrix, OUTER),
    "ot.bregman:sinkhorn_knopp": (matrix, INNER),
    "ot.bregman:sinkhorn_log": (matrix, INNER),
    "ot.bregman:sinkhorn_stabilized": (matrix, INNER),
    "ot.bregman:sinkhorn_epsilon_scaling": (matrix, [INNER[0], INNER[7]]),
    "ot.bregman:empirical_sinkhorn": (points, POINTS),
    "ot.bregman:empirical_sinkhorn2": (points, POINTS),
    "ot.unbalanced:sinkhorn_unbalanced": (unbalanced, RELAXED + RELAXED_BY_NAME),
    "ot.unbalanced:sinkhorn_unbalanced2": (unbalanced, RELAXED + RELAXED_BY_NAME),
    "ot.unbalanced:sinkhorn_knopp_unbalanced": (unbalanced, RELAXED),
    "ot.unbalanced:sinkhorn_stabilized_unbalanced": (unbalanced, RELAXED),
    "ot.unbalanced._sinkhorn:sinkhorn_unbalanced_translation_invariant": (unbalanced, RELAXED),
    "ot.da:UnbalancedSinkhornTransport.fit": (
        lambda f, d, **o: ot.da.UnbalancedSinkhornTransport(**o).fit(Xs=d.X, Xt=d.Y).coupling_,
        grid(reg_e=[1.0], log=[False, True]),
    ),
    **{
        seam.path: (barycenter, grid(weighted=[True], log=[True]) + grid(weighted=[False]))
        for seam in SEAMS
        if "barycenter" in seam.path
    },
    "ot:dist": (lambda f, d, **o: f(d.X, d.Y, **o), grid(metric=["sqeuclidean", "cityblock"])),
    "ot:wasserstein_1d": (lambda f, d, **o: f(d.X, d.Y, d.a, d.b, **o), grid(p=[1, 2.5])),
    **dict.fromkeys(
        ["ot:emd_1d", "ot:emd2_1d"],
        (
            lambda f, d, **o: f(d.X[:, 0], d.Y[:, 0], d.a, d.b, **o),
            grid(metric=["sqeuclidean", "cityblock"]),
        ),
    ),
    **dict.fromkeys(
        ["ot:sliced_wasserstein_distance", "ot:max_sliced_wasserstein_distance"],
        (lambda f, d, **o: f(d.X, d.Y, d.a, d.b, seed=0, **o), grid(log=[False, True])),
    ),
    **dict.fromkeys(
        [
            "ot.unbalanced:mm_unbalanced",
            "ot.unbalanced:mm_unbalanced2",
            "ot.unbalanced:lbfgsb_unbalanced",
        ],
        (lambda f, d, **o: f(d.a, d.b, d.M, reg_m=1.0, **o), grid(reg=[REG], numItermax=[100])),
    ),
    **{
        seam.path: (
            lambda f, d, **o: f(d.C1, d.C2, d.a, d.b, 1.0, alpha=1, M=d.M, **o),
            grid(epsilon=[REG], tol=[1e-6]),
        )
        for seam in SEAMS
        if "fused_unbalanced" in seam.path
    },
    "ot:emd": (exact, EXACT),
    "ot:emd2": (exact, EXACT),
    "ot:emd2_lazy": (
        lambda f, d, weights, **o: f(d.X, d.Y, *d.weights[weights], return_matrix=False, **o),
        grid(weights=["heavy", "none"], log=[False, True], metric=["sqeuclidean", "cityblock"]),
    ),
    "ot:solve": (unified, UNIFIED),
    "ot:solve_sample": (unified, [*UNIFIED[::4], *grid(weights=["given", "none"], lazy=[True])]),
    "ot:solve_batch": (batch, BATCHES),
    "ot:solve_sample_batch": (batch, BATCHES[::4]),
    "ot:solve_bary_sample": (
        lambda f, d, **o: f([d.X, d.Y], 3, X_b_init=d.X[:3], **o).X,
        grid(reg=[REG], max_iter_bary=[2]),
    ),
    "ot:solve_gromov": (lambda f, d, **o: f(d.C1, d.C2, **o), grid(reg=[REG], max_iter=[3])),
    **{
        f"ot.gromov:{prefix}{fused}gromov_wasserstein{form}": (gromov, options)
        for prefix, form, options in (
            ("", "", EXACT_GROMOV),
            ("", "2", EXACT_GROMOV),
            ("entropic_", "", GROMOV),
        )
        for fused in ("", "fused_")
    },
    "ot.partial:entropic_partial_wasserstein": (exact, PARTIAL),
    "ot.partial:entropic_partial_wasserstein_logscale": (exact, PARTIAL),
    "ot.partial:partial_wasserstein": (
        exact,
        grid(weights=["unequal"], m=[0.5, None], log=[False, True]),
    ),
    "ot.optim:partial_cg": (
        lambda f, d: ot.gromov.partial_gromov_wasserstein2(d.C1, d.C2, d.a, d.b, 0.5),
        grid(),
    ),
    **{
        seam.path: (partial_gromov, grid(m=[0.25], log=[True, False]))
        for seam in SEAMS
        if "partial" in seam.path and "gromov" in seam.path
    },
    "ot.coot:co_optimal_transport": (
        lambda f, d, **o: f(d.X, d.Y, **o),
        grid(epsilon=[REG], nits_bcd=[2]),
    ),
    "ot.da:BaseTransport.transform": TRANSPORT,
    "ot.da:BaseTransport.inverse_transform": TRANSPORT,
    "ot.da:SinkhornTransport.fit": TRANSPORT,
    "ot.da:SinkhornTransport.transform": TRANSPORT,
    "ot.da:SinkhornTransport.inverse_transform": TRANSPORT,
}
# These take only NumPy's float64, and have a test of their own.
PRODUCTS = {"ot.gromov:tensor_product", "ot.gromov:solve_gromov_linesearch"}
KINDS = [
    *(f"numpy-{dtype}" for dtype in ("float64", "float32", "float16")),
    *(f"torch-{dtype}" for dtype in ("float64", "float32", "bfloat16")),
    *(f"jax-{dtype}" for dtype in ("float64", "float32")),
]
ON_BOTH_SIDES = "numpy-float64", "torch-float32"


def converter(kind, request):
    backend, dtype = kind.split("-")
    if backend == "torch":
        torch = pytest.importorskip("torch")
        return lambda x: torch.tensor(x.copy(), dtype=getattr(torch, dtype))
    module = request.getfixturevalue("jax").numpy if backend == "jax" else np
    return lambda x: module.asarray(x, dtype)


def numbers_of(x):
    return np.asarray(x.detach().double() if hasattr(x, "detach") else x, dtype=float)


def fields_of(result):
    found = {}
    for name in ("value", "value_linear", "plan", "lazy_plan", "potentials", "log"):
        with contextlib.suppress(NotImplementedError):  # as POT 0.9.4 does for what is absent
            found[name] = getattr(result, name)
    return found


def assert_alike(ours, pots, tol, key):
    """The same types, shapes, dtypes and keys; the same numbers, where they mean the same."""
    if pots is None:
        return
    if isinstance(pots, ot.utils.OTResult):
        assert isinstance(ours, ot.utils.OTResult)
        ours, pots = fields_of(ours), fields_of(pots)
    # NumPy 1 widens a scalar that meets a Python float. Our losses on the way keep all digits.
    if (NUMPY_1 or key == "loss") and isinstance(pots, np.floating):
        ours, pots = np.float64(ours), np.float64(pots)
    assert type(ours) is type(pots), key
    if isinstance(pots, ot.utils.LazyTensor):
        assert_alike(ours[:], pots[:], tol, key)
    elif isinstance(pots, dict):
        for name, value in pots.items():
            assert_alike(ours[name], value, tol, name)
        for one, other in (("log_u", "log_v"), ("alpha", "beta")):
            # In half precision POT's potentials grow, and are too coarse to add up.
            if one in pots and pots[one].ndim == 1 and tol < 0.01:
                assert_alike(*(x[one][:, None] + x[other] for x in (ours, pots)), tol, "sum")
    elif isinstance(pots, tuple | list):
        pairs = [(ours[-1], pots[-1])] if key in PROGRESS else zip(ours, pots, strict=True)
        for mine, theirs in pairs:
            assert_alike(mine, theirs, tol, key)
    elif type(pots) in (float, str):
        assert ours == pytest.approx(pots, tol), key
    elif not isinstance(pots, numbers.Integral):
        assert (ours.shape, ours.dtype) == (pots.shape, pots.dtype), key
        if key not in GAUGED | PROGRESS | WRONG_IN_POT:
            np.testing.assert_allclose(numbers_of(ours), numbers_of(pots), tol, tol, err_msg=key)


def comparable(answer, options):
    """The parts of an answer that are defined, and that POT gets right."""
    if options.get("isLazy") and isinstance(answer, tuple) and answer[0].ndim:
        f, g, *log = answer
        return f[:, None] + g, *log
    if options.get("unbalanced") and options["reg"]:  # POT's `value` lacks the mass terms of KL.
        return answer.plan, answer.value_linear, *answer.potentials
    return answer


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seam", [x for x in SEAMS if x.path in CALLS], ids=lambda seam: seam.path)
def test_stock_against_use(seam, kind, request, caplog):
    """Each call runs below the thresholds of size, and in two of the dtypes above them too."""
    sides = (False, True) if kind in ON_BOTH_SIDES or "emd" in seam.path else (False,)
    if "barycenter" in seam.path:
        request.getfixturevalue("quick_logsumexp")
    if not seam.is_expected():
        pytest.skip("this POT does not have it")
    (program, options), data = CALLS[seam.path], Data(converter(kind, request), kind[-2:])
    tol = {"64": 1e-6, "32": 1e-4, "16": 0.06}[kind[-2:]]
    compared = 0
    for each in options[:: 3 if "jax" in kind else 1]:
        run = partial(program, seam.function(), data, **each)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                expected = run()
            except (
                AssertionError,
                AttributeError,
                IndexError,
                RuntimeError,
                TypeError,
                ValueError,
            ):
                continue  # It is no working program.
            for as_large in sides:
                with (
                    lowered(as_large),
                    pot_accel.use(exact=seam.only_if is exact_route or seam.path == "ot:emd_1d"),
                    caplog.at_level(logging.INFO, "pot_accel"),
                ):
                    found = run()
                try:
                    assert_alike(comparable(found, each), comparable(expected, each), tol, "answer")
                except AssertionError as error:
                    raise AssertionError(f"with {each}, {as_large=}") from error
        compared += 1
    is_numpy_only = seam.path.startswith("ot.partial") and "gromov" in seam.path
    is_refused = ("jax" in kind and seam.path.endswith("_log")) or (
        is_numpy_only and "torch" in kind
    )
    assert compared or "16" in kind or is_refused
    is_on_a_line = "_1d" in seam.path or "sliced" in seam.path
    is_pots = seam.path == "ot:dist" or (is_on_a_line and ("jax" in kind or "16" in kind))
    assert not compared or any("solved by" in text for text in caplog.messages) != is_pots


@both_sides
@pytest.mark.parametrize("weights", awkward.WEIGHTS)
@pytest.mark.parametrize("name", ["sinkhorn", "sinkhorn_unbalanced", "emd2"])
def test_stock_against_use_on_what_users_pass(name, weights, as_large):
    """At a ``reg`` that is large enough for POT to be the reference."""
    for seed, points in enumerate(awkward.POINTS):
        case = awkward.problem(seed, 20, weights, points)
        a, b, M, reg = case.a, case.b, case.costs, case.costs.max() / 8 + 0.1
        run = partial(getattr(ot, name), a, b, M)
        if name == "sinkhorn":  # POT's threshold is absolute, and its default divides by zeros.
            run = partial(run, reg, "sinkhorn_log", stopThr=max(1e-10 * a.sum(), 3e-16))
        elif name == "sinkhorn_unbalanced":
            run = partial(ot.sinkhorn_unbalanced, a + 1e-30, b + 1e-30, M, reg, reg, stopThr=1e-14)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            expected = run(numItermax=10**4)
        with lowered(as_large), pot_accel.use(exact=True):
            assert np.sum(abs(run() - expected)) <= 1e-6 * np.sum(abs(expected)), points


def test_the_grid_covers_every_patched_function():
    assert set(CALLS) | PRODUCTS == {seam.path for seam in SEAMS}


@pytest.mark.parametrize("seam", SEAMS, ids=lambda seam: seam.path)
def test_every_parameter_of_pot_is_accounted_for(seam):
    if not seam.is_expected():
        pytest.skip("this POT does not have it")
    assert hasattr(seam.function(), "__wrapped__")
    assert inspect.signature(seam.function()).parameters
    assert seam.unknown_parameters() == {}
