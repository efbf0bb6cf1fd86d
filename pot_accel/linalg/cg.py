"""Preconditioned conjugate gradients, on arrays of any backend."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..arrays.ops import Array, Ops
from ..guards import heartbeat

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

    Its scalars stay where the vectors are, and are looked at every ``xp.stride`` iterations.
    """
    x, residual = xp.zeros(len(rhs)), rhs
    direction = preconditioner(residual)
    energy = xp.dot(residual, direction)
    last, unseen, scalars = Iterate(x, residual, 0, False), [], list[Array]()
    for n_iter in range(1, max_iter + 1):
        image = operator(direction)
        length = energy / xp.dot(direction, image)
        x, residual = x + length * direction, residual - length * image
        unseen.append((x, residual))
        scalars += length, xp.dot(residual, residual)
        if n_iter % xp.stride == 0 or n_iter == max_iter:
            limit, *numbers = xp.floats(goal, *scalars)
            for vectors, length, square in zip(unseen, numbers[::2], numbers[1::2], strict=True):
                if not 0 < length < math.inf:  # Rounding has used up the curvature.
                    return last._replace(n_iter=n_iter)
                last = Iterate(*vectors, n_iter, square <= limit)
                if last.converged or heartbeat.beat():
                    return last
            unseen, scalars = [], []
        smoothed = preconditioner(residual)
        energy, previous = xp.dot(residual, smoothed), energy
        direction = smoothed + (energy / previous) * direction
    return last
