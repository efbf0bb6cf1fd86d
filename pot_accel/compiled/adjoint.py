"""The backward pass for a batch of small plans: `linalg.implicit` and `autodiff.rules`, fused."""

import numpy as np

from .intrinsics import borrow
from .jit import inner, jit
from .products import dense
from .stage import solve_hessian
from .tuning import DIRECT_COLUMNS

_EMPTY = 1e-290  # a line of a plan with a smaller sum counts as empty
_CG_ITERATIONS = 40  # on the diagonal, after which a factorisation is quicker


@inner
def _solve(P: np.ndarray, p: np.ndarray, q: np.ndarray, rtol: float) -> bool:
    """Overwrite ``p`` and ``q`` with the solution of `linalg.implicit`, or return False."""
    n, m = P.shape
    by_row, by_column = np.empty((3, n)), np.empty((6, m))
    rows, inverse, s = by_row[0], by_row[1], by_row[2]
    columns, y, residual, direction = by_column[0], by_column[1], by_column[2], by_column[3]
    image, weights = by_column[4], by_column[5]
    for i in range(n):
        inverse[i] = 1.0
    for j in range(m):
        weights[j], columns[j], image[j], y[j] = 1.0, 0.0, 0.0, 0.0
    dense(P, weights, inverse, 0.0, rows, columns)
    terms = mass = excess = 0.0
    for i in range(n):
        inverse[i] = 1 / rows[i] if rows[i] > _EMPTY else 0.0
        p[i], terms = p[i] * inverse[i], terms + (p[i] * p[i] if inverse[i] else 0.0)
    dense(P, weights, p, 0.0, s, image)
    for j in range(m):
        weights[j] = 1 / columns[j] if columns[j] > _EMPTY else 0.0
        residual[j] = q[j] - image[j] if weights[j] else 0.0
        mass, excess = mass + columns[j], excess + residual[j]
        terms += q[j] * q[j] if weights[j] else 0.0
    square = energy = 0.0
    for j in range(m):
        residual[j] -= excess / mass * columns[j]
        direction[j] = weights[j] * residual[j]
        square, energy = square + residual[j] ** 2, energy + direction[j] * residual[j]

    factorised = False
    for iteration in range(2 * _CG_ITERATIONS):
        if not square > rtol * rtol * terms:
            break
        if m <= DIRECT_COLUMNS and iteration >= min(m // 4, _CG_ITERATIONS) and not factorised:
            # One exact step, from which CG goes on if rounding has left it short.
            ones, root = np.empty(m), np.empty(n)
            for j in range(m):
                ones[j] = 1.0
                direction[j] = residual[j]
                image[j] = columns[j] if weights[j] else 1.0
            for i in range(n):
                root[i] = np.sqrt(inverse[i])
            if not solve_hessian(P, root, ones, image, direction):
                return False
            factorised, energy = True, 0.0
        for j in range(m):
            image[j] = 0.0
        dense(P, direction, inverse, 1.0, s, image)
        curvature = slope = 0.0
        for j in range(m):
            image[j] = columns[j] * direction[j] - image[j]
            curvature += direction[j] * image[j]
            slope += direction[j] * residual[j]
        if not curvature > 0:
            return False
        previous, energy, square = energy, 0.0, 0.0
        for j in range(m):
            y[j] += slope / curvature * direction[j]
            residual[j] -= slope / curvature * image[j]
            square, energy = square + residual[j] ** 2, energy + weights[j] * residual[j] ** 2
        for j in range(m):
            direction[j] = (
                weights[j] * residual[j] + (energy / previous if previous else 0.0) * direction[j]
            )
    for j in range(m):
        q[j] = y[j] + weights[j] * residual[j]  # Light columns hardly count in the residual's norm.
    dense(P, q, inverse, 0.0, s, image)
    for i in range(n):
        p[i] -= inverse[i] * s[i]
    return square <= rtol * rtol * terms < np.inf


@jit
def solve_each(
    plans: np.ndarray, p: np.ndarray, q: np.ndarray, rtol: float, solved: np.ndarray
) -> None:
    """`_solve` for each plan. Where ``solved`` is false, ``p`` and ``q`` are spoilt."""
    for k in range(len(plans)):
        solved[k] = _solve(borrow(plans)[k], borrow(p)[k], borrow(q)[k], rtol)


@inner
def _cotangent(
    plan_bar: np.ndarray, costs: np.ndarray, linear_bar: float, P: np.ndarray, out: np.ndarray
) -> None:
    """One row of the plan's total cotangent, which is dropped where the plan is zero."""
    for j in range(len(P)):
        out[j] = linear_bar * costs[j] if linear_bar else 0.0
    for j in range(len(plan_bar)):
        out[j] += plan_bar[j]
    for j in range(len(P)):
        out[j] = out[j] if P[j] > 0 else 0.0


@jit
def weighted_sums(
    plans: np.ndarray,
    costs: np.ndarray,
    plan_bar: np.ndarray,
    linear_bar: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
) -> None:
    """The cotangents of the potentials. ``plan_bar`` has no columns if it is zero."""
    row = np.empty(plans.shape[2])
    for k in range(len(plans)):
        sums = q[k]
        for j in range(len(row)):
            sums[j] = 0.0
        for i in range(plans.shape[1]):
            P, total = plans[k, i], 0.0
            _cotangent(plan_bar[k, i], costs[k % len(costs), i], linear_bar[k], P, row)
            for j in range(len(row)):
                total, sums[j] = total + P[j] * row[j], sums[j] + P[j] * row[j]
            p[k, i] = total


@jit
def cost_cotangents(
    plans: np.ndarray,
    costs: np.ndarray,
    plan_bar: np.ndarray,
    linear_bar: np.ndarray,
    value_bar: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    reg: float,
    out: np.ndarray,
) -> None:
    """The cotangents of the costs, from the solution ``(x, y)`` for `weighted_sums`."""
    row, gamma = np.empty(plans.shape[2]), 1 / reg
    for k in range(len(plans)):
        direct, across = linear_bar[k] + value_bar[k], y[k]
        for i in range(plans.shape[1]):
            P, down, target = plans[k, i], x[k, i], out[k, i]
            _cotangent(plan_bar[k, i], costs[k % len(costs), i], linear_bar[k], P, row)
            for j in range(len(row)):
                target[j] = P[j] * (gamma * (down + across[j] - row[j]) + direct)
