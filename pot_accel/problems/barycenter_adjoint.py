"""The linear system behind the derivatives of a barycenter.

With ``H[k]`` the Hessian of plan ``k``, it asks for the ``y[k]`` that sum to the barycenter's
cotangent under the weights, and for which all ``H[k] @ y[k]`` are equal.
"""

import math
from collections import Counter

import numpy as np

from ..arrays.ops import Array
from ..kernels.storage import Anchor
from ..linalg import implicit
from ..linalg.hessian import Hessian
from ..plans.solution import Solution
from .barycenter import Barycenter

_ACCURACY = 1e-12  # of the kernel from which derivatives are taken
_FIRST_RTOL, _FIRST_ITERATIONS = 1e-10, 500  # of a first solve, whose residual is then solved for
_LIGHT = 1e-4  # of the heaviest column: norms hardly see a lighter one, so it gets an exact step


def pull_back(
    problem: Barycenter, solution: Solution, p_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the barycenter's cotangent, those of the histograms and of ``sum(w[k] * g[k])``.

    The first is each point's mean of ``y[k]`` over where its mass goes, and the second is the
    common ``H[k] @ y[k]``. A little mass on an empty point may go to columns that are nearly empty
    too, so ``g`` and ``y`` have to be right at those as well.
    """
    cost, xp, gamma, count = problem.cost, problem.cost.xp, 1 / problem.reg, problem.count
    f, p = solution.potentials.whole_f, problem.mean(solution.sums)
    log_sums, is_light = cost.log_sums(gamma, f, 0), p < _LIGHT * p.max()
    log_masses = xp.asarray(np.repeat(np.log(problem.masses), len(p)))
    g = _with_light_columns(problem, is_light, solution.potentials.whole_g, log_masses - log_sums)
    y, shared, anchor = _solve(problem, g, p_bar)
    if is_light.any():
        # Where H[k] @ y[k] is the same for all k, so is y[k] less the column's mean of the rows'.
        x = _row_means(problem, anchor, y)[problem.a.support]
        low, width = x.min(), np.ptp(x) or 1.0
        tilted = cost.log_sums(gamma, f + xp.asarray(np.log1p((x - low) / width)), 0)
        y = _with_light_columns(problem, is_light, y, low + width * (xp.exp(tilted - log_sums) - 1))
    means = problem.by_plan(_row_means(problem, anchor, y))
    return (problem.weights[:, None] * means)[:count], shared


def _solve(problem: Barycenter, g: Array, p_bar: np.ndarray) -> tuple[Array, np.ndarray, Anchor]:
    """``y``, the common ``H[k] @ y[k]``, and where the kernel was built."""
    xp, count, weights = problem.cost.xp, problem.count, (problem.a.floored, problem.b.floored)
    accuracy = max(_ACCURACY, xp.eps)
    dual = problem.objective(problem.cost, *weights, problem.reg, g, accuracy, Counter())
    hessian = dual.hessian(dual.start, xp.eps * dual.start.columns)
    y = np.zeros((len(problem.masses), len(p_bar)))
    y[:count] = p_bar
    y = xp.asarray(y.ravel())
    image, terms = Hessian.dot(hessian, y), dual.start.columns * y
    if problem.cost.has_dense_plans:  # The problem's own solver may factorise.
        first = dual.linear_solver().solve(hessian, image, _FIRST_RTOL, _FIRST_ITERATIONS)
        y, image = y - first.x, first.residual
    y = y - implicit.solve_to_rounding(xp, hessian, image, terms).x
    images = problem.by_plan(xp.to_float64(Hessian.dot(hessian, y))[0])
    return y, images[:count].sum(0) / problem.masses[:count].sum(), dual.kernel.anchor


def _with_light_columns(problem: Barycenter, is_light: np.ndarray, old: Array, new: Array) -> Array:
    """``old``, with ``new`` at the light columns, shifted there to keep the weighted sum."""
    xp, count = problem.cost.xp, problem.count
    lines, wanted = (problem.by_plan(x).copy() for x in xp.to_float64(old, new))
    change = (wanted - lines)[:count]
    change -= problem.weights[:count] @ change
    lines[:count] += np.where(is_light & np.isfinite(change), change, 0)
    return xp.asarray(lines.ravel())


def _row_means(problem: Barycenter, anchor: Anchor, y: Array) -> np.ndarray:
    """For every point, even of zero weight, the mean of ``y`` over where its mass would go."""
    xp, size = problem.cost.xp, problem.a.size
    ones, even = xp.zeros(len(y)) + 1, xp.zeros(size) + 1
    storage = problem.whole_cost.build(anchor._replace(log_a=-math.log(size) * even))
    sums, totals = xp.to_float64(*(storage.product(x, even, 0)[0] for x in (y, ones)))
    return np.asarray(np.nan_to_num(sums / totals))
