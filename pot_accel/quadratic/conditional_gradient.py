"""Conditional gradient with an exact line search. See `quadratic.loss` for the notation.

Each step finds the best vertex ``V`` for the gradient, and goes to the lowest point on the way to
it. That needs ``A(V)``, which is updated from the rows in which ``V`` differs from the last vertex.
The simplex goes on from its last basis.

A plan is stationary if its Frank-Wolfe gap is zero: the product of its gradient with the way from
``V`` to itself. A small fall of the loss does not show that, as a step may lead to a tied vertex.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from ..compiled import core, tuning
from ..engine.stopping import Stop
from ..linalg.simplex import Vertex
from .corrective import MOST_PLAIN_STEPS, PATIENCE, Mixture
from .loss import Loss

_UNSORTED = np.empty(0), np.empty(0)


class Descended(NamedTuple):
    """Where conditional gradient ended."""

    plan: np.ndarray
    losses: list[float]
    """That of the start, and that after each step."""
    gap: float
    """The plan's Frank-Wolfe gap, or zero if rounding explains it."""
    stop: Stop
    vertex: Vertex
    """That of the last step."""
    earlier_plan: np.ndarray
    """The plan from which that step set out, if it was asked for."""
    earlier_gap: float


def descend(
    loss: Loss,
    start: np.ndarray | None,
    max_iter: float,
    is_small: Callable[[float, float], bool],
    is_stationary: Callable[[float, float], bool],
    keep_earlier: bool,
    watch: Callable[[int, float, float], bool] | None = None,
) -> Descended:
    """Take steps until one ``is_small(fall, loss)``, and its plan ``is_stationary(gap, loss)``.

    It also ends if ``watch(n_iter, gap, loss)`` is true, for the gap from which a step set out.
    """
    walk, stop, n_slow, n_idle = _Walk(loss, start), None, 0, 0
    losses, earlier_plan, gap = [walk.value], walk.plan, walk.choose_vertex()

    def is_rounding(amount: float) -> bool:
        return amount <= tuning.LOSS_ROUNDING * (loss.scale + abs(walk.value))

    while stop is None:
        if keep_earlier:
            earlier_plan = walk.plan.copy()
        is_zigzag = n_slow >= 2 or len(losses) > MOST_PLAIN_STEPS
        has_moved = walk.correct() if is_zigzag else walk.step()
        fall, earlier_gap = losses[-1] - walk.value, gap
        losses.append(walk.value)
        is_short = is_rounding(fall) or is_small(fall, walk.value)
        is_slow = is_short or fall <= tuning.SLOW_FALL * min(loss.scale, abs(walk.value))
        n_slow = n_slow + 1 if is_slow or is_zigzag else 0
        is_stopped = bool(watch and watch(len(losses) - 1, gap, walk.value))
        is_last = is_stopped or len(losses) > max_iter
        if is_slow or is_last:
            vertex = walk.vertex()
        if has_moved:
            gap = walk.choose_vertex()
        n_idle = n_idle + 1 if is_rounding(fall) and not gap < earlier_gap / 2 else 0
        if (is_short or is_last) and (is_rounding(gap) or is_stationary(gap, walk.value)):
            stop = Stop.CONVERGED
        elif is_last:
            stop = Stop.CALLBACK if is_stopped else Stop.BUDGET
        elif n_idle > PATIENCE:
            stop = Stop.STALLED
    gap = 0.0 if is_rounding(gap) else gap
    return Descended(walk.plan, losses, gap, stop, vertex, earlier_plan, earlier_gap)


class _Walk:
    """A plan with its gradient and its loss, and the two kinds of step."""

    def __init__(self, loss: Loss, start: np.ndarray | None) -> None:
        spaces, linear, self._loss, self._keys = loss.spaces, loss.linear, loss, _UNSORTED
        (n, m), terms = spaces.shape, len(loss.first.parts)
        if start is None:
            self.plan, self._gradient = spaces.a[:, None] * (spaces.b / spaces.mass), linear.copy()
            products = (float(np.vdot(linear, self.plan)),) * 2
            if spaces.M is None and terms == 1:
                self._keys = loss.first.means[0], loss.second.means[0]
        else:
            self.plan, self._gradient = start.copy(), loss.gradient(start)
            products = float(np.vdot(linear, start)), float(np.vdot(self._gradient, start))
        self.value = loss.constant + sum(products) / 2
        self._descent, self._at_vertex = core.Descent(spaces.a, spaces.b, *products), linear.copy()
        self._factors = np.empty((terms * n, n)), np.empty((terms * n, m))
        self._vertex: Vertex | None = None
        self._mixture: Mixture | None = None

    def choose_vertex(self) -> float:
        """Find the best vertex for the gradient, and return the gap."""
        keys, self._keys, self._vertex = self._keys, _UNSORTED, None
        return self._descent.choose_vertex(self._gradient, self.plan, *keys)

    def vertex(self) -> Vertex:
        """The one that was chosen last."""
        self._vertex = self._vertex or Vertex.of(self._descent.take_vertex())
        return self._vertex

    def step(self) -> bool:
        """Go to the lowest point on the way to the vertex. Returns whether the plan has changed."""
        loss, descent, (X, Y) = self._loss, self._descent, self._factors
        if count := descent.write_change(loss.first.parts, loss.second.parts, loss.weight, X, Y):
            # In place, which NumPy cannot do. BLAS sees the transposes.
            dgemm(1.0, Y[:count].T, X[:count].T, 1.0, self._at_vertex.T, False, True, True)
        length = descent.move(loss.linear, self._at_vertex, self._gradient, self.plan)
        self.value = loss.constant + descent.loss()
        return length > 0

    def correct(self) -> bool:
        """The same for a step of `quadratic.corrective`, after which `step` may not be used."""
        mixture = self._mixture = self._mixture or Mixture(self.plan, self._loss.gradient)
        self.value -= mixture.add(self.vertex().flows)
        self.plan, self._gradient = mixture.plan, mixture.gradient
        return True
