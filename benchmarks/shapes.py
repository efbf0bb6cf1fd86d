"""Random calls of every function that we take, beside POT: the worst ratios of time and memory.

It runs on one thread, within ``use("auto", exact=True)``. A call on which POT's answer is not
finite, or on which it reports numerical errors, is not compared.
"""

import contextlib
import math
import signal
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import ot
import scipy.sparse
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import pot_accel
from pot_accel.compiled import threads

from .timing import resident_peak

_SLACK_SECONDS, _SLACK_BYTES = 1e-3, 20e6
_PIVOTS = 10**8
_LONGEST = (
    15_000  # side of an exact problem: POT's time grows like its square, and cannot be cut off
)


class Draw:
    """The random choices of one call. It notes them, so that a slow call can be described."""

    def __init__(self, seed):
        self.rng, self.notes = np.random.default_rng(seed), {}

    def pick(self, name, *choices):
        self.notes[name] = choice = choices[self.rng.integers(len(choices))]
        return choice

    def size(self, name, most):
        self.notes[name] = size = int(math.exp(self.rng.uniform(0, math.log(most + 1))))
        return size

    def shape(self, most=200_000, longest=math.inf):
        """Any aspect from 1 x n to n x 1. One problem in forty may be twenty times as large."""
        entries = self.size("shape", most * (20 if self.rng.random() < 0.025 else 1))
        n = max(1, round(entries ** self.rng.choice([0.5, self.rng.random(), self.rng.random()])))
        self.notes["shape"] = shape = min(n, longest), min(max(1, entries // n), longest)
        return shape

    def points(self, *sizes):
        kind, d = (
            self.pick("points", "random", "random", "lattice", "repeated"),
            self.pick("d", 1, 2, 3, 20),
        )
        levels = {"random": 2**40, "lattice": 30, "repeated": 2}[kind]
        return [self.rng.integers(levels, size=(n, d)) / (levels * d**0.5) for n in sizes]

    def cost(self, n, m):
        kind = self.pick(
            "cost", "sqeuclidean", "sqeuclidean", "cityblock", "random", "0/1", "constant"
        )
        if kind in ("sqeuclidean", "cityblock"):
            return cdist(*self.points(n, m), kind)
        M = self.rng.random((n, m))
        return {"random": M, "0/1": M.round(), "constant": 0 * M + 1}[kind]

    def weights(self, *shapes):
        is_even = self.pick("weights", "even", "random") == "even"
        drawn = (self.rng.random(shape) * (not is_even) + 0.1 for shape in shapes)
        return [w / w.sum(0) for w in drawn]

    def cast(self, *arrays):
        dtype = self.pick("dtype", "float64", "float64", "float32")
        return [x.astype(dtype) for x in arrays]

    def reg(self):
        return self.pick("reg", 1.0, 0.1, 0.03, 0.01)

    def limits(self, tol="stopThr", limit="numItermax"):
        options = {
            tol: self.pick("tol", None, None, 1e-3, 1e-6),
            limit: self.pick("limit", None, None, 5, 50),
        }
        return {name: value for name, value in options.items() if value}


def _dense(draw, longest=math.inf):
    n, m = draw.shape(longest=longest)
    return draw.cast(*draw.weights(n, m), draw.cost(n, m))


def _columns(draw):
    (n, m), count = draw.shape(100_000), draw.size("count", 10_000)
    draw.notes["count"] = count = min(count, 10**7 // (n * m) + 1, 10**6 // (n + m) + 1)
    return draw.cast(*draw.weights(n, (m, count)), draw.cost(n, m))


def emd(draw):
    function = getattr(ot, draw.pick("function", "emd", "emd2"))
    return partial(
        function, *_dense(draw, _LONGEST), numItermax=_PIVOTS, log=draw.pick("log", False, True)
    )


def sparse_emd(draw):
    n, m = draw.shape(10**7, _LONGEST)
    (a, b), rng, count = draw.weights(n, m), draw.rng, draw.pick("degree", 1, 3, 20) * (n + m)
    plan = ot.emd_1d(rng.random(n), rng.random(m), a, b, dense=False).tocoo()  # It stays allowed.
    pairs = np.unique(np.r_[plan.row.astype(int) * m + plan.col, rng.integers(n * m, size=count)])
    M = scipy.sparse.coo_array((rng.random(len(pairs)), np.divmod(pairs, m)), (n, m))
    return partial(ot.emd, a, b, M, numItermax=_PIVOTS)


def lazy_emd(draw):
    shape, metric = (
        draw.shape(10**6, _LONGEST),
        draw.pick("metric", "sqeuclidean", "euclidean", "cityblock"),
    )
    return partial(ot.lp.emd2_lazy, *draw.points(*shape), *draw.weights(*shape), metric, _PIVOTS)


def solve(draw):
    a, b, M = _dense(draw, _LONGEST)
    reg, rho = draw.pick("problem", (None, None), (0.1, None), (0.1, 1.0))
    return partial(ot.solve, M, a, b, reg, unbalanced=rho, max_iter=None if reg else _PIVOTS)


def sinkhorn(draw):
    return partial(ot.sinkhorn, *_dense(draw), draw.reg(), **draw.limits())


def sinkhorn_columns(draw):
    return partial(ot.sinkhorn, *_columns(draw), draw.reg(), **draw.limits())


def unbalanced(draw):
    arrays = (_columns if draw.pick("2-D", False, True) else _dense)(draw)
    return partial(
        ot.sinkhorn_unbalanced,
        *arrays,
        draw.reg(),
        draw.pick("rho", 0.1, 1.0, 10.0),
        **draw.limits(),
    )


def lazy_sinkhorn(draw):
    function = partial(ot.bregman.empirical_sinkhorn2, *draw.points(*draw.shape()), draw.reg())
    return partial(function, isLazy=True, **draw.limits(limit="numIterMax"))


def batch(draw):
    (n, m), count = draw.shape(2000), draw.size("count", 500)
    (M,) = draw.cast(draw.rng.random((count, n, m)))
    method = draw.pick("method", "sinkhorn", "log_sinkhorn")
    return partial(ot.solve_batch, M, draw.reg(), method=method, **draw.limits("tol", "max_iter"))


def barycenter(draw):
    n, count = draw.size("n", 800), draw.size("count", 3000)
    draw.notes["count"] = count = min(count, 3 * 10**5 // n)
    function = getattr(ot.bregman, draw.pick("function", "barycenter", "barycenter_debiased"))
    return partial(
        function,
        *draw.cast(*draw.weights((n, count)), ot.dist(*draw.points(n))),
        draw.reg(),
        **draw.limits(),
    )


def convolutional(draw):
    h, w, count = draw.size("h", 64), draw.size("w", 64), draw.size("count", 30)
    images = draw.weights((h * w, count))[0].T.reshape(count, h, w)
    return partial(
        ot.bregman.convolutional_barycenter2d, *draw.cast(images), draw.reg(), **draw.limits()
    )


def partial_transport(draw):
    n, m = draw.shape(20_000)
    arrays, mass = (*draw.weights(n, m), draw.cost(n, m)), draw.pick("mass", 0.1, 0.5, 0.9)
    if draw.pick("entropic", False, True):
        return partial(
            ot.partial.entropic_partial_wasserstein, *arrays, draw.reg(), mass, **draw.limits()
        )
    return partial(ot.partial.partial_wasserstein, *arrays, mass)


def gromov(draw):
    costs = [ot.dist(X) for X in draw.points(draw.size("n", 150), draw.size("m", 150))]
    if draw.pick("entropic", False, True):
        return partial(
            ot.gromov.entropic_gromov_wasserstein, *costs, epsilon=draw.reg(), max_iter=50
        )
    return partial(ot.gromov.gromov_wasserstein, *costs)


def distances(draw):
    metric = draw.pick("metric", "sqeuclidean", "euclidean", "cityblock")
    return partial(ot.dist, *draw.cast(*draw.points(*draw.shape())), metric)


def sliced(draw):
    shape, count = draw.shape(longest=_LONGEST), draw.size("count", 100)
    arrays = draw.cast(*draw.points(*shape), *draw.weights(*shape))
    return partial(ot.sliced_wasserstein_distance, *arrays, count, draw.pick("p", 1, 2, 2.5))


def on_a_line(draw):
    shape, function = draw.shape(), draw.pick("function", "wasserstein_1d", "emd2_1d", "emd_1d")
    return partial(
        getattr(ot, function), *(X[:, 0] for X in draw.points(*shape)), *draw.weights(*shape)
    )


CALLS = (
    emd, emd, sparse_emd, lazy_emd, solve, sinkhorn, sinkhorn_columns, unbalanced, lazy_sinkhorn,
    batch, barycenter, convolutional, partial_transport, gromov, distances, sliced, on_a_line,
)  # fmt: skip


def _out_of_time(*_):
    raise TimeoutError


def _measured(call, block, limit=0.0):
    """The seconds, and the rise of the resident size. The first is infinite beyond a ``limit``."""
    signal.signal(signal.SIGALRM, _out_of_time)
    Path("/proc/self/clear_refs").write_text("5")
    before, seconds = resident_peak(), math.inf
    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(TimeoutError), block():
        warnings.simplefilter("always")
        signal.setitimer(signal.ITIMER_REAL, limit)
        start = time.thread_time()
        try:
            answer = call()
            seconds = time.thread_time() - start
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        is_broken = isinstance(answer, np.ndarray) and not np.isfinite(answer).all()
        if is_broken or any("umerical errors" in str(x.message) for x in caught):
            seconds = math.inf
    return seconds, resident_peak() - before


def compare(seed):
    """The call's name and description; our time over POT's; and our memory over what is allowed."""
    draw, ours, pots, memory = Draw(seed), math.inf, math.inf, math.inf
    call = (make := CALLS[seed % len(CALLS)])(draw)
    for _ in range(3):  # A loss counts only if the quickest of three runs shows it.
        seconds, own = _measured(call, partial(pot_accel.use, exact=True))
        ours = min(ours, seconds)
        seconds, other = _measured(call, contextlib.nullcontext, 2 * ours + _SLACK_SECONDS)
        pots, memory = min(pots, seconds), min(memory, own / (2 * other + _SLACK_BYTES))
        if ours - _SLACK_SECONDS <= 1.3 * pots and memory <= 1:
            break
    return make.__name__, draw.notes, (ours - _SLACK_SECONDS) / pots, memory


def run(report, options):
    """The ratio of time allows a millisecond more. That of memory is to twice POT's and 20 MB."""
    found = defaultdict(list)
    with threadpool_limits(1), threads.limited(1), np.errstate(all="ignore"):
        for seed in range(options.seed, options.seed + options.count):
            name, notes, seconds, memory = compare(seed)
            found[name].append((max(seconds, 0.0), memory))
            if seconds > 1.3 or memory > 1:
                print(
                    f"{seed} {name}: time {seconds:.1f}, memory {memory:.1f}, {notes}", flush=True
                )
    rows = []
    for name, ratios in found.items():
        seconds, memory = np.transpose(ratios)
        counts = [int((seconds > limit).sum()) for limit in (1.3, 2)]
        rows.append([name.replace("_", " "), len(seconds), *counts, seconds.max(), memory.max()])
    header = [
        "calls of",
        "count",
        "over 1.3 times POT's time",
        "over twice",
        "worst time",
        "worst memory",
    ]
    report.table("shapes", header, rows)
