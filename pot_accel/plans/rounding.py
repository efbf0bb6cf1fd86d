"""Rounding onto the transport polytope: Altschuler, Weed and Rigollet (2017), algorithm 2."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.blocks import ALL
from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import Array, Ops, astype, dtype_name
from ..costs.cost import Cost, Measurement
from ..guards.errors import InputError
from ..inputs.weights import balanced_weights
from ..kernels.storage import Potentials
from .solution import Patch, Solution, marginal_error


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
    kind = ArrayKind.of(plan, a, b)
    xp = kind.ops(compiled=True)
    with kind.plain_arithmetic():
        P = xp.asarray(plan if kind.on_device and kind.owns(plan) else to_host("plan", plan))
        if len(P.shape) != 2 or 0 in P.shape:
            raise InputError(f"`plan` must be a non-empty matrix, got shape {tuple(P.shape)}.")
        low, high = xp.floats(P.min(), P.max())
        if not 0 <= low <= high < np.inf:
            raise InputError(f"`plan` must be finite and non-negative, but spans [{low}, {high}].")
        a, b, mass = balanced_weights(a, b, tuple(P.shape))
        rounded, *_ = _round_matrix(xp, P * 1.0, xp.asarray(mass * a), xp.asarray(mass * b))
        return kind.convert(rounded)


def round_solution(cost: Cost, solution: Solution, a: np.ndarray, b: np.ndarray) -> Solution:
    """Round a solution. A plan in memory is changed in place; any other needs the patch added."""
    xp, potentials, plan = cost.xp, solution.potentials, solution.sums.plan

    def scaled(x: Array, y: Array) -> Potentials:
        return potentials._replace(df=potentials.df + xp.log(x), dg=potentials.dg + xp.log(y))

    def marginals(x: Array, y: Array) -> tuple[Array, Array]:
        sums = cost.measure(1 / solution.reg, scaled(x, y))
        return sums.rows, sums.columns

    if plan is None:
        x, y, patch = _round(xp, xp.asarray(a), xp.asarray(b), marginals)
        shrunk = cost.measure(1 / solution.reg, scaled(x, y))
        rows = shrunk.rows + patch.left * patch.right.sum()
        columns = shrunk.columns + patch.right * patch.left.sum()
        linear = shrunk.linear + cost.bilinear(patch.left, patch.right)
    else:
        plan, x, y, patch = _round_matrix(xp, xp.asarray(plan), xp.asarray(a), xp.asarray(b))
        plan = astype(plan, dtype_name(solution.sums.plan))
        rows, columns, linear = xp.zeros(len(a)), xp.zeros(len(b)), 0.0
        for part in xp.blocks(cost.shape):
            block = xp.asarray(plan[part])
            rows[part], columns = xp.sum(block, 1), columns + xp.sum(block, 0)
            linear += (block * cost.block(part, ALL)).sum()
    sums = Measurement(rows, columns, linear, plan)
    error = marginal_error(xp, sums, a, b)
    return solution._replace(potentials=scaled(x, y), sums=sums, error=error, patch=patch)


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
    x, y, patch = _round(xp, a, b, lambda x, y: (x * xp.matmul(P, y), y * xp.matmul(P.T, x)))
    for part in xp.blocks(P.shape):
        block = P[part]
        block *= x[part, None]
        block *= y
        block += patch.left[part, None] * patch.right
    return P, x, y, patch
