"""Many small problems, iterated as one: apart, each would spend its time in Python.

The joint solve only supplies warm starts. Each problem is then checked by itself, and finished if
need be, so that its result, errors, warnings and gradients are those of a single solve.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..compiled import jit, threads
from ..costs.matrix import MatrixCost
from ..costs.stack import StackCost
from ..engine import annealing
from ..engine.loop import Run
from ..engine.monitor import Monitor
from ..engine.report import report
from ..engine.settings import Settings, configure
from ..guards.errors import Rejected
from ..inputs.weights import balanced_weights, regularisation
from ..problems.entropic import Entropic
from ..result import Result
from ..solvers.greedy import GreedyStochastic
from .routing import Route

Triple = tuple[Any, Any, Any]
"""A cost matrix and its two weights."""

_FEWEST = 8  # problems that repay the joint solve's own overhead
_ENTRIES = 2**20  # of one joint solve, whose kernel then stays in cache
_SMALL = 2**15  # entries of one problem: beyond this its products outweigh Python's share
_SHARPEST = 600.0  # spread / reg from which a problem needs its own factorisations
_SWEEPS = 150  # after which the few problems that are left finish sooner on their own
_STRAGGLERS = 4.0  # the joint error is this far below the mean allowed: a few problems hold most
_OWN_LOG = {"err", "sweeps"}
_PLAIN = {"tol", "max_iter", "warn", "verbose"}  # with other options, problems are solved in turn


def solve_together(
    route: Route,
    problems: Sequence[Triple],
    reg: Any,
    options: dict[str, Any],
    rules: dict[str, Any],
) -> Iterator[Result]:
    """`Route.solve` for each of some problems of one shape."""
    options, route = options | route.options, route._replace(options={})
    shape = np.shape(problems[0][0])
    small = len(shape) == 2 and 0 < math.prod(shape) <= _SMALL
    count = _ENTRIES // math.prod(shape) if small else 1
    for part in threads.split(len(problems), math.ceil(len(problems) / count)):
        group = problems[part]
        try:
            joint = _solve_jointly(group, reg, route.method, options)
        except Rejected:  # Each problem's own solve will say what is wrong with it.
            joint = None
        if joint is None:
            yield from (route.solve(*problem, reg, options, **rules) for problem in group)
            continue
        (duals, spent), limit = joint, options.get("max_iter")
        rest = options | {"max_iter": None if limit is None else limit - spent["n_iter"]}
        starts = (x.reshape(len(group), -1) for x in duals)
        for (M, a, b), *init in zip(group, *starts, strict=True):
            result = route.solve(M, a, b, reg, rest | {"init": init}, **rules)
            if not result.n_iter:  # The log should say what ran.
                result.log.update({k: v for k, v in spent["log"].items() if k not in _OWN_LOG})
            result.n_iter += spent["n_iter"]
            result.n_sweeps += spent["n_sweeps"]
            yield result


def _solve_jointly(
    group: Sequence[Triple], reg: Any, name: str, options: dict[str, Any]
) -> tuple[Any, dict[str, Any]] | None:
    """The potentials and report of the block-diagonal problem, if solving it is of any help."""
    if len(group) < _FEWEST or options.keys() - _PLAIN or options.get("verbose"):
        return None
    kind, (method, settings) = ArrayKind(*group[0], scalar=reg), configure(name, options)
    transformed = (
        kind.name == "torch" and sys.modules["torch"]._C._are_functorch_transforms_active()
    )
    tight = settings.max_iter is not None and settings.max_iter < 2 * _SWEEPS
    if (
        tight
        or not jit.ENABLED
        or transformed
        or kind.on_device
        or kind.name == "jax"
        or isinstance(method, GreedyStochastic)
    ):
        return None
    with kind.plain_arithmetic():
        costs, reg = [MatrixCost(to_host("M", M), None) for M, *_ in group], regularisation(reg)
        (n, m), stack = costs[0].shape, StackCost(costs)
        if not annealing.spread(stack) < _SHARPEST * reg:
            return None
        a, b, _ = zip(*(balanced_weights(a, b, (n, m)) for _, a, b in group), strict=True)
        problem = Entropic(stack, np.concatenate(a), np.concatenate(b), reg, "float64")
        tol = max(settings.tol, float(np.finfo(kind.dtype).eps) / math.sqrt(n + m))
        limits = Settings(
            tol=tol / math.sqrt(len(group)) / _STRAGGLERS,
            callback=lambda progress: progress.n_sweeps > _SWEEPS,
            warn=False,
        )
        if problem.forbids:
            return None
        solution = problem.solve(run := Run(problem, method, limits, Monitor(limits)))
        return solution.duals, report(run, solution, name)
