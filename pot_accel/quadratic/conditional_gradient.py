"""Conditional gradient with an exact line search. See `quadratic.loss` for the notation.

Each step finds the best vertex ``V`` for the gradient, and goes to the lowest point on the way to
it. That needs ``A(V)``, which is updated from the rows in which ``V`` differs from the last vertex.
The simplex goes on from its last basis.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from ..compiled import core
from ..engine.loop import Stop
from ..linalg.simplex import Vertex
from .loss import Loss

_ROUNDING = 8 * sys.float_info.epsilon
_UNSORTED = np.empty(0), np.empty(0)


class Descended(NamedTuple):
    """Where conditional gradient ended."""

    plan: np.ndarray
    losses: list[float]
    """That of the start, and that after each step."""
    stop: Stop
    last_vertex: Callable[[], Vertex]
    """It may be called once."""


def descend(
    loss: Loss,
    start: np.ndarray | None,
    max_iter: float,
    is_small: Callable[[float, float], bool],
    watch: Callable[[int, float, float], bool] | None = None,
) -> Descended:
    """Take steps until one ``is_small(fall, loss)``, or ``watch(n_iter, fall, loss)`` is true."""
    spaces, linear, first, second = loss.spaces, loss.linear, loss.first.parts, loss.second.parts
    (n, m), keys = spaces.shape, _UNSORTED
    if start is None:
        plan, gradient = spaces.a[:, None] * (spaces.b / spaces.mass), linear.copy()
        products = (float(np.vdot(linear, plan)),) * 2
        if spaces.M is None and len(first) == 1:
            keys = loss.first.means[0], loss.second.means[0]
    else:
        plan, gradient = start.copy(), loss.gradient(start)
        products = float(np.vdot(linear, plan)), float(np.vdot(gradient, plan))
    descent, losses = (
        core.Descent(spaces.a, spaces.b, *products),
        [loss.constant + sum(products) / 2],
    )
    at_vertex, X, Y = linear.copy(), np.empty((len(first) * n, n)), np.empty((len(first) * n, m))
    stop = Stop.BUDGET
    while stop is Stop.BUDGET and len(losses) <= max_iter:
        descent.choose_vertex(gradient, *keys)
        if count := descent.write_change(first, second, loss.weight, X, Y):
            # In place, which NumPy cannot do. BLAS sees the transposes.
            dgemm(1.0, Y[:count].T, X[:count].T, 1.0, at_vertex.T, False, True, True)
        losses.append(loss.constant + descent.move(linear, at_vertex, gradient, plan))
        fall, keys = losses[-2] - losses[-1], _UNSORTED
        if watch and watch(len(losses) - 1, fall, losses[-1]):
            stop = Stop.CALLBACK
        if is_small(fall, losses[-1]) or fall <= _ROUNDING * (loss.scale + abs(losses[-1])):
            stop = Stop.CONVERGED
    return Descended(plan, losses, stop, lambda: Vertex(*descent.take_vertex()))
