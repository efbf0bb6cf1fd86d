"""Preconditioned conjugate gradients, on arrays of any backend."""

from collections.abc import Callable
from typing import NamedTuple

from ..arrays.ops import Array, Ops

Operator = Callable[[Array], Array]


class Iterate(NamedTuple):
    """Where conjugate gradients stopped."""

    x: Array
    residual: Array
    n_iter: int
    converged: bool


def conjugate_gradients(
    xp: Ops, operator: Operator, preconditioner: Operator, rhs: Array, goal: Array, max_iter: int
) -> Iterate:
    """Solve a positive semi-definite system from zero, to a squared residual of ``goal``.

    Each iteration waits for the device once.
    """
    x, residual = xp.zeros(len(rhs)), rhs
    direction = preconditioner(residual)
    energy = xp.dot(residual, direction)
    for n_iter in range(1, max_iter + 1):
        image = operator(direction)
        step = energy / xp.dot(direction, image)
        following = residual - step * image
        length, excess = xp.floats(step, xp.dot(following, following) - goal)
        if not 0 < length < float("inf"):  # Rounding has used up the curvature.
            return Iterate(x, residual, n_iter, False)
        x, residual = x + length * direction, following
        if excess <= 0:
            return Iterate(x, residual, n_iter, True)
        smoothed = preconditioner(residual)
        energy, previous = xp.dot(residual, smoothed), energy
        direction = smoothed + (energy / previous) * direction
    return Iterate(x, residual, max_iter, False)
