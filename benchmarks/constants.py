"""Each tuning constant at half and at double its value, on a fixed set of solves.

A rule whose constant changes nothing, or only for the better, is a candidate for deletion. Every
trial runs in a forked process, on one thread. Constants of the compiled core are left out.
"""

import importlib
import multiprocessing
import pkgutil
import re
import time
from pathlib import Path

import numpy as np

import pot_accel

from . import cases

_TUNED = ("problems", "solvers", "engine", "linalg", "costs", "kernels")


def _constants():
    for layer in _TUNED:
        package = importlib.import_module(f"pot_accel.{layer}")
        for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            module = importlib.import_module(found.name)
            for name in re.findall(r"^([A-Z_]+) = ", Path(module.__file__).read_text(), re.M):
                if type(getattr(module, name)) in (int, float):
                    yield module, name


def _solves(seed):
    """Pairs of the modules that a solve is there for, and its arguments."""
    for case in cases.CASES:
        if cases.CASES[case][1] < 4000 and case != "mnist-4096":
            a, b, M, reg = cases.build(case, seed)
            yield "", (M, a, b, reg, "auto")
    for case in ("random-100", "plateaus-100", "blobs-400", "mnist-784"):
        a, b, M, reg = cases.build(case, seed)
        yield "exact", (M, a, b, 0, "newton")
        yield "greedy", (M, a, b, 5 * reg, "greedy_stochastic")
        for owner, method in (("sor relaxation", "sor"), ("rna", "rna"), ("search", "mdot_pncg")):
            yield owner, (M, a, b, reg, method)
    for family in cases.FAMILIES:
        for k in range(seed, seed + 12):
            a, b, M, reg = cases.random_problem(family, k)
            yield "", (M, a, b, reg, "auto")
            if k < seed + 4:
                yield "sor relaxation", (M, a, b, reg, "sor")
                yield "rna", (M, a, b, reg, "rna")
    rng = np.random.default_rng(seed)
    clouds = "cloud stages streamed"
    yield clouds, (pot_accel.PointCloud(*cases.pixels(rng, 6000)), None, None, 1e-3)
    yield (
        clouds,
        (pot_accel.PointCloud(*rng.random((2, 6000, 2)), max_memory=1e7), None, None, 1e-3),
    )
    yield clouds, (pot_accel.PointCloud(*rng.random((2, 2000, 30))), None, None, 0.05)
    yield "separable", (pot_accel.Grid((64, 64)), *cases.mnist(rng, 64)[:2], 1e-4)


def _run(solves):
    """The seconds, sweeps, builds and failure of each solve."""
    rows = []
    for arguments in solves:
        start = time.process_time()
        result = pot_accel.solve(*arguments, warn=False, n_threads=1, max_iter=3000)
        counts = result.n_sweeps, result.log["n_builds"], not result.converged
        rows.append([time.process_time() - start, *counts])
    return np.array(rows)


def _trial(module, name, factor, solves):
    def child(pipe):
        value = getattr(module, name)
        setattr(module, name, type(value)(value * factor))
        try:
            pipe.send(_run(solves))
        except (ArithmeticError, ValueError):  # Some constants are shares, and cannot pass 1.
            pipe.send(None)

    context = multiprocessing.get_context("fork")
    results, pipe = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(pipe,))
    process.start()
    found = results.recv() if results.poll(60) else None
    process.kill()
    process.join()
    return found


def run(report, options):
    """Ratios to the present value: geometric means of the time and the sweeps."""
    owners, solves = zip(*_solves(options.seed), strict=True)
    _run(solves)

    def rows():
        for module, name in _constants():
            file = module.__name__.rpartition(".")[2].rpartition("_")[2]
            own = [x for x, owner in zip(solves, owners, strict=True) if file in owner.split()]
            common = [x for x, owner in zip(solves, owners, strict=True) if not owner]
            chosen = own + common if file == "stages" or not own else own
            base, row = _trial(module, name, 1, chosen), [f"{file}.{name}"]
            for factor in (0.5, 2):
                if (found := _trial(module, name, factor, chosen)) is None:
                    row += ["invalid", "", "", ""]
                    continue
                seconds, sweeps = np.exp(np.log(found[:, :2] / base[:, :2]).mean(0))
                changed = int((found[:, 1:] != base[:, 1:]).any(1).sum())
                row += [seconds, sweeps, changed, int((found - base)[:, 3].sum())]
            yield row

    columns = ("time", "sweeps", "solves changed", "more failures")
    header = ["constant", *(f"{factor}: {x}" for factor in ("half", "double") for x in columns)]
    report.table("constants", header, rows())
