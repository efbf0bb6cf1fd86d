"""The entropic iteration of Peyré, Cuturi and Solomon: each plan is Sinkhorn's for the gradient at
the one before.

The problem is not convex, so nothing here may change the path: no step is extrapolated. Each solve
starts from the last, and is only as accurate as the change of the plan requires.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..engine.settings import Settings
from ..engine.stopping import Stop
from ..result import Result

ACCURACY = 0.01  # of a step, as a share of the plan's change
_FIRST_CHANGE = 1e-3  # what is expected of the first step
_SLACK = 8.0  # a step is solved again if the change is this many times less than was expected
_LEAST_TOL = 1e-14


class Linearisation(Protocol):
    """The gradient at the latest plan, as a cost."""

    def cost(self) -> tuple[Any, np.ndarray | float]:
        """The cost, and the offsets that its columns have beyond those of the gradient."""

    def change_to(self, result: Result) -> float:
        """The Frobenius norm of the way from the latest plan to this one, over the mass."""

    def accept(self) -> None:
        """Make the last plan that `change_to` saw the latest."""

    def values(self) -> tuple[float, float]:
        """The loss of the latest plan, and its linear term."""


class Iterated(NamedTuple):
    """Where the iteration ended."""

    result: Result
    """That of the last linear problem."""
    changes: list[float]
    n_sweeps: int
    stop: Stop


Solver = Callable[[Any, float, Any], Result]
"""From a cost, a tolerance and a warm start."""


def iterate(
    gradient: Linearisation,
    solve: Solver,
    reg: float,
    max_iter: float,
    is_small: Callable[[int, float], bool],
    watch: Callable[[int, float, int], bool] | None = None,
) -> Iterated:
    """Take steps until one ``is_small(n_iter, change)``, or ``watch`` returns true."""
    changes, columns, n_sweeps, stop = list[float](), list[np.ndarray](), 0, Stop.BUDGET
    while stop is Stop.BUDGET and len(changes) < max_iter:
        cost, offsets = gradient.cost()
        change, pace = _expected(changes)
        start = _guess(columns, pace, offsets / reg)
        while True:
            tol = rounded_tol(max(ACCURACY * change, _LEAST_TOL))
            result = solve(cost, tol, start)
            start, n_sweeps = result.potentials[1], n_sweeps + result.n_sweeps
            change = gradient.change_to(result)
            is_accurate = result.error <= _SLACK * ACCURACY * change
            if is_accurate or tol <= _LEAST_TOL or result.error > tol:
                break
        changes.append(change)
        if watch and watch(len(changes), change, n_sweeps):
            stop = Stop.CALLBACK
        if is_small(len(changes), change):
            stop = Stop.CONVERGED
        if (stop is not Stop.BUDGET or len(changes) >= max_iter) and result.error > Settings.tol:
            result = solve(cost, Settings.tol, start)
            gradient.change_to(result)
            n_sweeps += result.n_sweeps
        gradient.accept()
        columns = [*columns[-1:], np.nan_to_num(start, neginf=0) - offsets / reg]
    return Iterated(result, changes, n_sweeps, stop)


def _expected(changes: list[float]) -> tuple[float, float]:
    """The next change, and its ratio to the last."""
    if len(changes) < 2 or not changes[-2]:
        return (changes or [_FIRST_CHANGE])[-1], 0.0
    pace = min(changes[-1] / changes[-2], 1.0)
    return pace * changes[-1], pace


def _guess(columns: list[np.ndarray], pace: float, offsets: Any) -> np.ndarray | None:
    """The next column potential, if it goes on as it did. This only starts a solve."""
    return columns[-1] + pace * (columns[-1] - columns[0]) + offsets if columns else None


def rounded_tol(tol: float) -> float:
    """Down to a power of two, so that the options of the solves repeat and are checked once."""
    return math.ldexp(0.5, math.frexp(tol)[1])
