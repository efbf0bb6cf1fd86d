"""Problems, and ways to judge a plan that owe nothing to the code under test."""

import os
import subprocess
import sys
import tempfile
import textwrap
from collections import Counter
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import ot

import pot_accel

METHODS = ("auto", "sor", "rna", "newton", "greedy_stochastic", "mdot_pncg")
BATCH = "solver" if ot.__version__.startswith("0.9.6") else "method"
PRODUCT_METHODS = tuple(name for name in METHODS if name != "greedy_stochastic")
LEAN = {
    "POT_BACKEND_DISABLE_PYTORCH": "1",
    "POT_BACKEND_DISABLE_JAX": "1",
    "POT_BACKEND_DISABLE_CUPY": "1",
    "PYTHONPATH": str(Path(__file__).with_name("absent")),
}


def unit(weights):
    return weights / weights.sum()


def clouds(n=40, m=30, d=2, seed=0):
    """Two sets of points with uneven weights."""
    rng = np.random.default_rng(seed)
    return (
        rng.random((n, d)),
        rng.random((m, d)),
        unit(rng.random(n) + 0.2),
        unit(rng.random(m) + 0.2),
    )


def problem(n=40, m=30, seed=0):
    X, Y, a, b = clouds(n, m, seed=seed)
    return a, b, ot.dist(X, Y)


def logsumexp(logs, axis):
    """SciPy's takes ten times as long on small arrays."""
    top = logs.max(axis, keepdims=True)
    return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)


def host(array):
    return np.asarray(ot.backend.get_backend(array).to_numpy(array), dtype=float)


def marginal_error(P, a, b):
    return np.hypot(np.linalg.norm(P.sum(1) - a), np.linalg.norm(P.sum(0) - b)) / np.sum(a)


def assert_optimal(P, f, g, a, b, M, reg, tol=1e-9):
    """The optimum is the only plan that has both marginals and the Gibbs form."""
    assert marginal_error(P, a, b) <= tol * 1.001
    gibbs = np.exp(f[:, None] + g - M / reg)
    assert abs(P - gibbs).sum() <= max(1e-8, tol) * P.sum()


def assert_solves(result, a, b, M, reg, tol=1e-9):
    assert result.converged
    assert_optimal(result.plan, *result.potentials, a, b, M, reg, tol)


def sinkhorn_iterates(a, b, M, reg, omega=1.0):
    """Potentials of textbook (over)relaxed Sinkhorn from g = log b with balanced rows."""
    g = np.log(b)
    f = np.log(a) - logsumexp(g - M / reg, axis=1)
    while True:
        yield f, g
        g = (1 - omega) * g + omega * (np.log(b) - logsumexp(f[:, None] - M / reg, axis=0))
        f = (1 - omega) * f + omega * (np.log(a) - logsumexp(g - M / reg, axis=1))


def sinkhorn_errors(a, b, M, reg, count, omega=1.0):
    iterates = sinkhorn_iterates(a, b, M, reg, omega)
    plans = (gibbs(*next(iterates), M, reg) for _ in range(count + 1))
    return np.array([marginal_error(P, a, b) for P in plans])[1:]


def gibbs(f, g, M, reg):
    return np.exp(f[:, None] + g - M / reg)


def reference(a, b, M, reg):
    """The plan, by the textbook iteration run to rounding. For a moderate reg."""
    with np.errstate(divide="ignore"):
        for count, (f, g) in enumerate(
            sinkhorn_iterates(a[a > 0], b[b > 0], M[np.ix_(a > 0, b > 0)], reg)
        ):
            if count % 10 == 0:
                P = np.zeros(M.shape)
                P[np.ix_(a > 0, b > 0)] = gibbs(f, g, M[np.ix_(a > 0, b > 0)], reg)
                if marginal_error(P, a, b) < 1e-13:
                    return P
                assert count < 20_000, "the reference needs a larger reg"


def graph(seed, n):
    """A random adjacency matrix."""
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < 0.3, 1)
    return 1.0 * (upper | upper.T)


def frank_wolfe_gap(P, Ca, Cb):
    """That of Gromov-Wasserstein, by POT's own simplex. The gradient's offsets cancel in it."""
    gradient = -2 * (Ca @ P @ Cb.T + Ca.T @ P @ Cb)
    gradient -= gradient.min()
    return np.vdot(gradient, P) - ot.emd2.__wrapped__(P.sum(1), P.sum(0), gradient)


def benchmark(name):
    """A module of ``benchmarks/``, without putting the checkout on the path."""
    if "benchmarks" not in sys.modules:
        file = Path(__file__).parents[1] / "benchmarks" / "__init__.py"
        sys.modules["benchmarks"] = module_from_spec(spec_from_file_location("benchmarks", file))
    return import_module(f"benchmarks.{name}")


def trace(method, a, b, M, reg, count):
    """The first points of a method, each with the plan that its potentials give."""
    from pot_accel.costs.matrix import MatrixCost
    from pot_accel.engine.method import Context
    from pot_accel.problems.entropic import BalancedDual

    kernel = BalancedDual(MatrixCost(M, "float64"), a, b, reg, np.log(b), 1e-14, Counter())
    shift = (np.log(b) - kernel.potentials(kernel.start).whole_g).mean()
    points, point = method.iterate(kernel, kernel.start, Context(target=1e-16)), kernel.start
    for _ in range(count + 1):
        potentials = kernel.potentials(point)
        yield potentials.whole_f - shift, potentials.whole_g + shift
        point = next(points)


def watch(monkeypatch, method):
    """A list that gets the number of columns of each kernel on which the method makes a step."""
    seen, iterate = [], method.iterate

    def watched(self, kernel, *rest):
        seen.append(len(kernel.b))
        yield from iterate(self, kernel, *rest)

    monkeypatch.setattr(method, "iterate", watched)
    return seen


def python(code, *, frameworks=False, env=None, cwd=None):
    """Run a script in a fresh interpreter, and return what it prints.

    It imports the same copy of the package as the tests do, unless ``cwd`` holds another. It starts
    sooner without the ``frameworks``: torch, JAX, CuPy, scikit-learn and scipy.stats.
    """
    env = {**os.environ, **({} if frameworks else LEAN), **(env or {})}
    paths = env.get("PYTHONPATH"), str(Path(pot_accel.__file__).parents[1])
    env["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    arguments = code if isinstance(code, list) else ["-c", textwrap.dedent(code)]
    with tempfile.TemporaryDirectory() as empty:
        done = subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, timeout=300,
            cwd=cwd or empty, env=env, check=False,
        )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert "pot_accel failed" not in done.stderr, done.stderr
    return done.stdout.strip()
