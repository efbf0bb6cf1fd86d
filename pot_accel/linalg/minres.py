"""SciPy's MINRES, for the symmetric systems that are not definite."""

import inspect

import numpy as np
import scipy.sparse.linalg

from ..arrays.ops import Array, Ops
from ..guards import heartbeat
from .cg import Iterate, Operator

# SciPy 1.12 renamed it.
_TOLERANCE = "rtol" if "rtol" in inspect.signature(scipy.sparse.linalg.minres).parameters else "tol"
_LOOK_EVERY = 10  # iterations between two computations of the residual, which each cost one


class _Solved(Exception):
    """Ends the iterations. SciPy's own test is relative to the solution, which may be huge."""


def minimal_residuals(
    xp: Ops, operator: Operator, preconditioner: Operator, rhs: Array, goal: Array, max_iter: int
) -> Iterate:
    """As `conjugate_gradients`. Its own vectors are on the host."""
    last = Iterate(xp.zeros(len(rhs)), rhs, 0, False)

    def on_host(function: Operator) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator(
            (len(rhs), len(rhs)), lambda x: xp.to_float64(function(xp.asarray(x)))[0], dtype=float
        )

    def judged(x: np.ndarray) -> Iterate:
        residual = rhs - operator(xp.asarray(x))
        (excess,) = xp.floats(xp.dot(residual, residual) - goal)
        return Iterate(xp.asarray(x), residual, last.n_iter, excess <= 0)

    def look(x: np.ndarray) -> None:
        nonlocal last
        last = last._replace(n_iter=last.n_iter + 1)
        if last.n_iter % _LOOK_EVERY == 0 and ((last := judged(x)).converged or heartbeat.beat()):
            raise _Solved

    try:
        x, _ = scipy.sparse.linalg.minres(
            on_host(operator), xp.to_float64(rhs)[0], M=on_host(preconditioner),
            maxiter=max_iter, callback=look, **{_TOLERANCE: 0.0},
        )  # fmt: skip
    except _Solved:
        return last
    return judged(x)
