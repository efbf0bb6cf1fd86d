"""Unbalanced transport against POT's three methods and OTT-JAX, each until its plan is right."""

import statistics
from functools import partial

import numpy as np

from . import cases
from .timing import clock, forked

_RIGHT = 1e-6  # the l1 distance from the optimum, over its mass, within which a plan is right
_LIMIT = 10  # seconds for a peer
_POT = ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_translation_invariant")
CASES = {  # The builder, n, reg and rho. The first three are easy.
    "cells-2000, reg 0.05, rho (1, 50)": (cases.cells, 2000, 0.05, (1.0, 50.0)),
    "embeddings-1000, reg 0.05, rho 1": (cases.embeddings, 1000, 0.05, (1.0, 1.0)),
    "colours-1000, reg 0.01, rho 0.1": (cases.colours, 1000, 0.01, (0.1, 0.1)),
    "embeddings-1000, reg 0.005, rho 1": (cases.embeddings, 1000, 5e-3, (1.0, 1.0)),
    "colours-1000, reg 0.001, rho 1": (cases.colours, 1000, 1e-3, (1.0, 1.0)),
    "embeddings-1000, reg 0.002, rho 50": (cases.embeddings, 1000, 2e-3, (50.0, 50.0)),
}


def _pot(method, a, b, M, reg, rho):
    import ot

    def solve(tol):
        return ot.sinkhorn_unbalanced(a, b, M, reg, rho, method, numItermax=10**6, stopThr=tol)

    return solve


def _ott(a, b, M, reg, rho):
    import jax

    jax.config.update("jax_enable_x64", True)
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    tau_a, tau_b = (x / (x + reg) for x in rho)
    # Its reference measure is ones, so a x b goes into the cost.
    cost = jax.numpy.asarray(M - reg * np.log(np.outer(a, b)))

    @jax.jit
    def plan(cost, tol):
        options = {"threshold": tol, "max_iterations": 10**5, "recenter_potentials": True}
        return linear.solve(Geometry(cost, epsilon=reg), a, b, tau_a, tau_b, **options).matrix

    plan(cost, 1e9)
    return lambda tol: np.asarray(plan(cost, tol))


def _race(peer, problem, optimum):
    """The seconds at the loosest tolerance at which the peer is right."""
    solve = _ott(*problem) if peer == "ott" else _pot(peer, *problem)
    yield "ready"
    for tol in 10.0 ** -np.arange(5, 13):
        if abs(solve(tol) - optimum).sum() <= _RIGHT * optimum.sum():
            yield "right"
            yield clock(partial(solve, tol))[1]
            return
    yield "wrong"


def _times(builder, n, reg, rho, seed, peers):
    import pot_accel

    a, b, M = builder(np.random.default_rng(seed), n)
    optimum = pot_accel.solve(M, a, b, reg, "newton", unbalanced=rho, tol=1e-13).plan
    result, ours = clock(partial(pot_accel.solve, M, a, b, reg, unbalanced=rho))
    assert abs(result.plan - optimum).sum() <= _RIGHT * optimum.sum()
    found = {
        peer: forked(_race, peer, (a, b, M, reg, rho), optimum, limits=(None, _LIMIT, None))
        for peer in peers
    }
    right = {peer: time for peer, time in found.items() if isinstance(time, float)}
    return ours, clock(partial(pot_accel.solve, M, a, b, reg))[1], right


def run(report, options):
    """Medians over seeds. A peer that fails on the first seed is not run on the others."""

    def rows():
        for name, case in CASES.items():
            runs, peers = [], (*_POT, "ott")
            for seed in options.seeds:
                runs.append(_times(*case, seed, peers))
                peers = runs[0][2]

            def against(names, runs=runs):
                ratios = [
                    min(right[x] for x in right if x in names) / ours
                    for ours, _, right in runs
                    if right.keys() & names
                ]
                return statistics.median(ratios) if ratios else f"none right in {_LIMIT} s"

            ours, balanced = np.median([run[:2] for run in runs], axis=0)
            yield [name, ours, against(set(_POT)), against({"ott"}), ours / balanced]

    header = ["case", "seconds", "times faster than POT", "than OTT-JAX", "over our balanced solve"]
    report.table("unbalanced", header, rows())
