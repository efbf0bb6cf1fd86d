"""Rounding onto the transport polytope: Altschuler, Weed and Rigollet (2017), algorithm 2."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .backend import Array, Ops, astype, dtype_name
from .driver import Outcome
from .home import Home, to_host
from .kernels.interface import ALL, Measurement, row_blocks
from .problem import Problem, weights


class Patch(NamedTuple):
    """The matrix ``outer(left, right)``, which supplies the mass that a shrunken plan lacks."""

    left: Array
    right: Array


def round_plan(plan: Any, a: Any = None, b: Any = None) -> Array:
    """Move a non-negative matrix onto the plans with the given marginals.

    Rows and then columns that hold too much are scaled down, and a matrix of rank one supplies what
    is missing (Altschuler, Weed and Rigollet 2017, algorithm 2). The change, in l1, is at most
    twice the l1 error of the marginals.

    Parameters
    ----------
    plan : array, shape (n, m)
        The matrix. It is not changed.
    a, b : array, shapes (n,) and (m,), optional
        The marginals, of equal mass. Uniform by default.

    Returns
    -------
    array, shape (n, m)
        Of the same kind as ``plan``. It carries no gradient.

    Examples
    --------
    >>> pot_accel.round_plan([[0.6, 0.0], [0.0, 0.3]])
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    home = Home(plan, a, b)
    xp = home.ops(compiled=True)
    with home.plain_arithmetic():
        P = xp.asarray(plan if home.on_device and home.is_own(plan) else to_host("plan", plan))
        if len(P.shape) != 2 or 0 in P.shape:
            raise ValueError(f"`plan` must be a non-empty matrix, got shape {tuple(P.shape)}.")
        low, high = xp.floats(P.min(), P.max())
        if not 0 <= low <= high < np.inf:
            raise ValueError(f"`plan` must be finite and non-negative, but spans [{low}, {high}].")
        a, b, mass = weights(a, b, tuple(P.shape))
        return home.give(_round_matrix(xp, P * 1.0, xp.asarray(mass * a), xp.asarray(mass * b))[0])


def round_outcome(problem: Problem, outcome: Outcome) -> tuple[Outcome, Patch]:
    """Round a solution. A plan in memory is changed in place; any other needs the patch added."""
    if problem.forbids:
        raise ValueError("Rounding would put mass on pairs that the cost forbids with inf.")
    cost, potentials, plan = problem.cost, outcome.potentials, outcome.measurement.plan
    xp = cost.xp
    a, b = xp.asarray(problem.a.unit), xp.asarray(problem.b.unit)
    if plan is None:

        def measure(x: Array, y: Array) -> Measurement:
            scaled = potentials._replace(df=potentials.df + xp.log(x), dg=potentials.dg + xp.log(y))
            return cost.measure(1 / outcome.reg, scaled)

        x, y, patch = _round(xp, a, b, lambda x, y: measure(x, y)[:2])
        rows, columns, linear, _ = measure(x, y)
        rows, columns = (
            rows + patch.left * patch.right.sum(),
            columns + patch.right * patch.left.sum(),
        )
        linear += cost.bilinear(*patch)
    else:
        plan, x, y, patch = _round_matrix(xp, xp.asarray(plan), a, b)
        plan = astype(plan, dtype_name(outcome.measurement.plan))
        rows, columns, linear = xp.zeros(len(a)), xp.zeros(len(b)), 0.0
        for part in row_blocks(cost.shape):
            block = xp.asarray(plan[part])
            rows[part], columns = xp.sum(block, 1), columns + xp.sum(block, 0)
            linear += (block * cost.block(part, ALL)).sum()
    potentials = potentials._replace(df=potentials.df + xp.log(x), dg=potentials.dg + xp.log(y))
    measurement = Measurement(rows, columns, linear, plan)
    return Outcome(outcome.reg, potentials, measurement, problem.error(measurement)), patch


def _round(
    xp: Ops, a: Array, b: Array, sums: Callable[[Array, Array], tuple[Array, Array]]
) -> tuple[Array, Array, Patch]:
    """The factors of rows and columns and the patch, from the marginals of ``x * P * y``."""

    def shrink(have: Array, want: Array) -> Array:
        return xp.where(have > want, want / have, xp.zeros(len(want)) + 1)

    x, y = xp.zeros(len(a)) + 1, xp.zeros(len(b)) + 1
    x = shrink(sums(x, y)[0], a)
    y = shrink(sums(x, y)[1], b)
    rows, columns = sums(x, y)
    left, right = xp.clip(a - rows, 0, None), xp.clip(b - columns, 0, None)
    return x, y, Patch(left / (left.sum() + xp.tiny), right)


def _round_matrix(xp: Ops, P: Array, a: Array, b: Array) -> tuple[Array, Array, Array, Patch]:
    x, y, patch = _round(xp, a, b, lambda x, y: (x * (P @ y), y * (x @ P)))
    for part in row_blocks(P.shape):
        P[part] = P[part] * x[part, None] * y + patch.left[part, None] * patch.right
    return P, x, y, patch
