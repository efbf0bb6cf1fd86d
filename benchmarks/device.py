"""A model of a GPU's time, from the operations counted on a stand-in. It is not a measurement."""

import itertools
import statistics
import time
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import ot

import pot_accel
from pot_accel.linalg import solver
from pot_accel.linalg.graph import Graph
from tests.counting_device import CountingDevice

from .timing import median_time

LAUNCH, WAIT, BANDWIDTH = 8e-6, 15e-6, 1.5e12  # assumed: seconds, seconds, bytes a second
_SIZES = 600, 2000


def modelled(device, host=0.0):
    """Seconds. Launches overlap the memory traffic; waits and the host's work overlap nothing."""
    return max(LAUNCH * device.launches, device.traffic / BANDWIDTH) + WAIT * device.waits + host


@contextmanager
def _host_work():
    """Yields a list of the measured seconds of each factorisation and CG step on the host."""
    seconds = []

    def timed(hessian):
        start, solve = time.perf_counter(), Graph.of(hessian).inverse(hessian)
        seconds.append(time.perf_counter() - start)
        residual = np.ones(len(hessian.columns))

        def step():
            direction = residual + 0.5 * solve(residual)
            return [(residual + 0.5 * direction) @ direction for _ in range(3)]

        each = median_time(step, 1e-3)
        return lambda residual: seconds.append(each) or solve(residual)

    with mock.patch.object(solver, "_host_factor", timed):
        yield seconds


def _cube(n, seed, count=None):
    points = np.random.default_rng(seed).random((count or 1, 2, n, 3))
    M = np.stack([ot.dist(*pair) for pair in points])
    a = np.full((len(M), n), 1 / n)
    return (a, a, M) if count else (a[0], a[0], M[0])


def _tolerance(n):
    """What float32 allows us on a device. POT is asked for the same."""
    return 16 * 2.0**-23 * (2 / n) ** 0.5


def _counted(solve, problem, *arguments):
    """The plan, the stand-in after the solve, and the modelled seconds."""
    with CountingDevice() as device, _host_work() as host, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plan = solve(*map(device.put, problem), *arguments)
    return plan.values_on_host.double().numpy(), device, modelled(device, sum(host))


def _pots_seconds(solve, problem, reg, method):
    """Two short runs give its price for an iteration, and plain Sinkhorn on the host their number.

    So POT is taken to be right even where float32 would stop it.
    """
    a, b, M = problem
    plain = {
        "projection": "sinkhorn",
        "anneal": False,
        "start": "ones",
        "tol": _tolerance(a.shape[-1]),
    }
    each = zip(M, a, b, strict=True) if M.ndim == 3 else [(M, a, b)]
    # We aim a little below the tolerance, so read the count from the errors.
    errors = [pot_accel.solve(*one, reg, "mdot_pncg", **plain).log["err"] for one in each]
    n_iter = max(1 + np.argmax(np.array(x) <= plain["tol"]) for x in errors)
    mild = a, b, M * (20 * reg)  # Nothing underflows, which would end a run early.
    short, long = (_counted(solve, mild, method, limit, 0)[2] for limit in (11, 21))
    return short + (n_iter - 11) / 10 * (long - short)


def _row(name, problems, reg, solve, pots):
    found = []
    for problem in problems:
        (a, b, M), tol = problem, _tolerance(problem[0].shape[-1])
        P, device, seconds = _counted(solve, problem, "auto", 10_000, tol)
        errors = (np.linalg.norm(P.sum(axis) - w, axis=-1) for axis, w in ((-1, a), (-2, b)))
        assert np.hypot(*errors).max() <= 1.1 * tol, name
        peer = min(_pots_seconds(solve, problem, reg, method) for method in pots)
        times = 1e3 * seconds, 1e3 * peer, peer / seconds
        found.append((device.launches, device.waits, *times, device.peak / (4 * M.size)))
    return name, *map(statistics.median, zip(*found, strict=True))


def _speeds(seeds):
    for n, reg in itertools.product(_SIZES, (0.05, 0.01, 0.001)):

        def solve(a, b, M, method, n_iter, tol, reg=reg):
            return ot.sinkhorn(a, b, M, reg, method, n_iter, tol)

        problems = [_cube(n, seed) for seed in seeds]
        yield _row(f"n = {n}, reg {reg}", problems, reg, solve, ("sinkhorn", "sinkhorn_log"))

    def solve_batch(a, b, M, method, n_iter, tol):
        return ot.solve_batch(M, 0.05, a, b, max_iter=n_iter, tol=tol, method=method).plan

    for count in (8, 64):  # POT's other method for batches raises on a device.
        problems = [_cube(64, seed, count) for seed in seeds]
        yield _row(f"{count} of 64 x 64, reg 0.05", problems, 0.05, solve_batch, ["log_sinkhorn"])


def _sweeps(seeds):
    for n in _SIZES:
        found = []
        for a, b, M in (_cube(n, seed) for seed in seeds):
            host = pot_accel.solve(M.astype("f4"), a, b, 1e-4, tol=_tolerance(n))
            with CountingDevice() as device:
                there = pot_accel.solve(*map(device.put, (M, a, b)), 1e-4)
            found.append((there.n_sweeps, host.n_sweeps, there.n_sweeps / host.n_sweeps))
        yield n, *map(statistics.median, zip(*found, strict=True))


def run(report, options):
    seeds = options.seeds
    report.table("device_sweeps", ("n", "on the stand-in", "on the host", "ratio"), _sweeps(seeds))
    header = "problem", "launches", "waits", "auto, modelled ms", "POT, modelled ms"
    report.table("device", (*header, "modelled speed", "peak, in costs"), _speeds(seeds))
