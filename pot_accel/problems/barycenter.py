"""Barycenters: plans from several histograms, whose column sums must all be one and the same.

Together the plans are one block-diagonal plan, in which each has its weight ``w[k]`` as its mass.
They are optimal if their columns agree and ``sum(w[k] * g[k])`` is zero. For the debiased
barycenter of Janati, Cuturi and Gramfort ("Debiased Sinkhorn barycenters"), that sum is instead the
potential ``h`` of one more plan, ``exp(h + h' - M / reg)``, whose columns must agree too.
"""

import math
from collections import Counter
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays.ops import HOST, Array, Ops
from ..costs.cost import Cost, Measurement
from ..costs.repeated import RepeatedCost
from ..engine.loop import Run
from ..engine.objective import Objective, Point
from ..engine.problem import Problem
from ..engine.stages import solve_regularised
from ..guards.errors import InputError, Unsupported
from ..kernels.storage import Potentials
from ..linalg import implicit
from ..linalg.coupled import Coupled, Debiased
from ..linalg.hessian import Hessian
from ..plans.solution import Solution

_BACKGROUND = 1e-3  # the share of a uniform weight that `b` keeps where the barycenter is empty
_WORSE = 2.0  # at a saddle point, a step may multiply the error by this much and still be kept
_DAMPING_OF_H = 10.0  # times that of the other potentials, which a maximum principle holds back
_ACCURACY = 1e-12  # of the kernel from which derivatives are taken
_ASYMMETRY = 1e-5  # the relative difference between a cost and its transpose that rounding explains


def geometric_mean(xp: Ops, weights: Array, logs: Array) -> tuple[Array, Array]:
    """The weighted geometric mean of the rows of ``exp(logs)`` at mass one, and its logarithm."""
    log_mean = xp.matmul(logs.T, weights)
    mean = xp.exp(log_mean := log_mean - log_mean.max())
    return mean / (mass := mean.sum()), log_mean - xp.log(mass)


class BarycenterDual(Objective):
    """``sum(w[k] * <A[k], f[k]>)``, with the rows balanced. ``b`` is a guess of the solution."""

    def __init__(self, weights: np.ndarray, masses: np.ndarray, cost: Cost, *rest: Any) -> None:
        self._host_weights, self._weights = weights, cost.xp.asarray(weights)
        self._masses = cost.xp.asarray(masses[:, None])
        self._by_plan = len(masses), -1
        super().__init__(cost, *rest)

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        if relaxation != 1:
            raise Unsupported(
                "This method takes steps in the row potentials, and a barycenter has none to take. "
                "Use 'auto', 'rna' or 'newton'."
            )
        xp, kernel, g = self.xp, self.kernel, self._constrained(g)
        v = kernel.column_scaling(g)
        s, t = kernel.storage.product(v, self.a, -1)
        self.counts["n_sweeps"] += 1
        f, columns, dual = self._plans(kernel.f_absorbed + xp.log(self.a / s), g, v * t, s)
        # Truncation may have taken this much from a column, so a step from it never overshoots.
        columns = columns.reshape(self._by_plan) / self._masses + self._floor
        logs = xp.log(columns)
        mean, log_mean = geometric_mean(xp, self._weights, logs)
        step, excess = self._step(log_mean - logs), columns - mean
        l1, square, low, high, *dual = xp.floats(
            (self._masses * abs(excess)).sum(),
            (excess * excess).sum(),
            step.min(),
            step.max(),
            *dual,
        )
        columns, target = (self._masses * columns).reshape(-1), (self._masses * mean).reshape(-1)
        figures = l1, math.sqrt(square), *dual, low, high
        return Point(f, g, self.a, columns, self.a, target, step.reshape(-1), *figures)

    def row_step(self, point: Point) -> Array:
        return self.xp.zeros(len(point.f))

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        plan, kind = self.kernel.plan(point.f, point.g), Coupled if self.concave else Debiased
        return kind(self.xp, self._weights, plan, point.rows, point.columns, damping)

    def _weighted_sum(self, g: Array) -> Array:
        """That of the whole potentials, for these relative ones."""
        return self._origins_sum + self.xp.matmul(g.reshape(self._by_plan).T, self._weights)

    def _constrained(self, g: Array) -> Array:
        return (g.reshape(self._by_plan) - self._weighted_sum(g)).reshape(-1)

    def _plans(self, f: Array, g: Array, columns: Array, s: Array) -> tuple[Array, Array, Any]:
        """The row potential, the columns, and the objective with the size of its terms."""
        return f, columns, (self.xp.dot(self.a, f), self.xp.dot(self.a, abs(f)))

    def _step(self, ratios: Array) -> Array:
        return ratios - self.xp.matmul(ratios.T, self._weights)

    def _anchored(self, g: Array) -> tuple[Array, np.ndarray]:
        """A first guess that meets the constraint, and by how much rounding makes it miss that."""
        xp, lines = self.xp, g.reshape(self._by_plan)
        lines = lines - xp.sum(lines, 1)[:, None] / lines.shape[1]
        g = (lines - xp.matmul(lines.T, self._weights)).reshape(-1)
        return g, self._host_weights @ xp.to_float64(g)[0].reshape(self._by_plan)

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        g, missed = self._anchored(g)
        self._origins_sum = self.xp.asarray(missed)
        super()._start_from(g)
        self.b = self.start.column_target + self.b * _BACKGROUND

    @property
    def _floor(self) -> float:
        depth = min(self.kernel.storage.depth, self.kernel.anchor.depth)
        return math.exp(-depth) * len(self._masses) / len(self.log_b)


class DebiasedDual(BarycenterDual):
    """Adds ``log(sum(exp(h + h' - M / reg))) / 2``, which is convex. The last plan is that one."""

    concave = False

    def gain(self, old: Point, new: Point) -> float:
        return _WORSE * old.l1 - new.l1

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        damping = damping + 0 * point.columns
        damping[-len(self._origins_sum) :] *= _DAMPING_OF_H
        return super().hessian(point, damping)

    def _constrained(self, g: Array) -> Array:
        h = self._weighted_sum(g)
        return self.xp.concatenate([g[: -len(h)], h])

    def _plans(self, f: Array, g: Array, columns: Array, s: Array) -> tuple[Array, Array, Any]:
        xp, kernel, m = self.xp, self.kernel, len(self._origins_sum)
        # The last plan is symmetric, so its row potential is h too, and its columns are its rows.
        own = g[-m:] + self._symmetric_origin
        logs = own - kernel.f_absorbed[-m:] + xp.log(s[-m:])
        log_mass = logs.max() + xp.log(xp.exp(logs - logs.max()).sum())
        dual = xp.dot(self.a[:-m], f[:-m]) + self._masses[-1, 0] * log_mass / 2
        shift = xp.log(self._masses[-1]) - log_mass
        f[-m:], columns[-m:] = own + shift, xp.exp(logs + shift)
        return f, columns, (dual, abs(dual))

    @cached_property
    def _symmetric_origin(self) -> Array:
        """What turns the last plan's relative ``g`` into its relative ``f``, less a constant."""
        m = len(self._origins_sum)
        origin = self.kernel.g_origin[-m:] - self.kernel.f_origin[-m:]
        return origin - origin.max()

    def _step(self, ratios: Array) -> Array:
        # Half a step in h balances a symmetric plan, and all potentials move with it.
        last = self.xp.asarray(self._weights[:, None] == 0)
        return (1 - last) * super()._step(ratios) + ratios[-1] / 2

    def _anchored(self, g: Array) -> tuple[Array, np.ndarray]:
        xp, lines = self.xp, g.reshape(self._by_plan)[:-1]
        lines = lines - xp.max(lines, 1)[:, None]
        g = xp.concatenate([lines.reshape(-1), xp.matmul(lines.T, self._weights[:-1])])
        exact = xp.to_float64(g)[0].reshape(self._by_plan)
        return g, self._host_weights @ exact - exact[-1]


class Barycenter(Problem):
    """``histograms`` are rows of mass one, and their ``weights`` are positive and sum to one."""

    cost: RepeatedCost

    def __init__(
        self,
        cost: Cost,
        histograms: np.ndarray,
        weights: np.ndarray,
        reg: float,
        dtype: str,
        debiased: bool,
    ) -> None:
        forbids, m, masses = cost.validate(), cost.shape[1], weights
        if debiased:
            _require_symmetry(cost)
            histograms = np.vstack([histograms, np.full(m, 1 / m)])
            masses, weights = np.append(weights, 1) / 2, np.append(weights, 0)
        self.weights, self.masses = weights, masses
        self._by_plan = len(masses), -1
        a, b = (masses[:, None] * histograms).ravel(), np.repeat(masses / m, m)
        super().__init__(RepeatedCost(cost, len(masses)), a, b, 1, reg, dtype, forbids)
        self.objective = (
            self._debiased_dual if debiased else partial(BarycenterDual, weights, masses)
        )
        self.lightest, self._debiased, self._latest_reg = 1 / m, debiased, 0.0

    def norm(self, rows: np.ndarray, columns: np.ndarray) -> float:
        """Every plan counts at mass one, however small its weight."""
        sides = (x.reshape(self._by_plan) for x in (self.a.expand(rows, 0), columns))
        return super().norm(*((x / self.masses[:, None]).ravel() for x in sides))

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, mean = self.a.weights.copy(), self.mean(sums)
        if self._debiased:
            rows[-len(mean) :] = self.masses[-1] * mean
        return rows, (self.masses[:, None] * mean).ravel()

    def mean(self, sums: Measurement) -> np.ndarray:
        """The barycenter: the geometric mean of the plans' columns."""
        columns = self.cost.xp.to_float64(sums.columns)[0].reshape(self._by_plan)
        return np.asarray(geometric_mean(HOST, self.weights, np.log(columns + HOST.tiny))[0])

    def solve(self, run: Run) -> Solution:
        """Its duals have a row for each histogram, and give plans of mass one."""
        if run.settings.rounding:
            raise Unsupported("`rounding` is for one plan, not for a barycenter.")
        solution, count = solve_regularised(run), len(self.masses) - self._debiased
        f, g, df, dg = self.cost.xp.to_float64(*solution.potentials)
        f = self.a.expand(f + df, -np.inf).reshape(self._by_plan) - np.log(self.masses[:, None])
        return solution._replace(duals=(f[:count], (g + dg).reshape(self._by_plan)[:count]))

    def pull_back(self, solution: Solution, p_bar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the barycenter's cotangent, those of the histograms and of ``sum(w[k] * g[k])``.

        With ``H[k]`` the Hessian of plan ``k``, it finds the ``y[k]`` that sum to ``p_bar`` under
        the weights, and for which all ``H[k] @ y[k]`` are equal. That vector is the second answer,
        and a point's mean of ``y[k]`` over where its mass goes is the first.
        """
        xp, count, m = self.cost.xp, len(self.masses) - self._debiased, len(p_bar)
        accuracy, g = max(_ACCURACY, xp.eps), solution.potentials.whole_g
        dual = self.objective(
            self.cost, self.a.floored, self.b.floored, self.reg, g, accuracy, Counter()
        )
        hessian = dual.hessian(dual.start, xp.eps * dual.start.columns)
        y = np.zeros((len(self.masses), m))
        y[:count] = p_bar
        y = xp.asarray(y.ravel())
        image, terms = Hessian.dot(hessian, y), dual.start.columns * y
        y = y - implicit.solve_to_rounding(xp, hessian, image, terms).x
        (images,) = xp.to_float64(Hessian.dot(hessian, y))
        shared = images.reshape(self._by_plan)[:count].sum(0) / self.masses[:count].sum()

        # Points of zero weight have a derivative too, so these rows are all of them.
        ones, even = xp.zeros(len(y)) + 1, xp.zeros(self.a.size) + 1
        anchor = dual.kernel.anchor._replace(log_a=-math.log(self.a.size) * even)
        del dual, hessian
        storage = self.whole_cost.build(anchor)
        sums, totals = xp.to_float64(*(storage.product(x, even, 0)[0] for x in (y, ones)))
        means = np.nan_to_num((sums / totals).reshape(self._by_plan))
        return (self.weights[:, None] * means)[:count], shared

    def _debiased_dual(
        self, cost: Cost, a: Array, b: Array, reg: float, g: Array, *rest: Any
    ) -> Objective:
        """Each ``reg`` sets out from ``h = 0``, because a point once emptied is slow to fill."""
        if self._latest_reg not in (0, reg):
            lines = g.reshape(self._by_plan)
            g = (lines - cost.xp.matmul(lines.T, cost.xp.asarray(self.weights))).reshape(-1)
        self._latest_reg = reg
        return DebiasedDual(self.weights, self.masses, cost, a, b, reg, g, *rest)


def _require_symmetry(cost: Cost) -> None:
    n, m = cost.shape
    if n == m:
        x, y = (cost.xp.asarray(z - z.mean()) for z in np.random.default_rng(0).random((2, n)))
        one, other, size = (
            float(cost.bilinear(*pair)) for pair in ((x, y), (y, x), (abs(x), abs(y)))
        )
        if abs(one - other) <= _ASYMMETRY * abs(size) / n:
            return
    raise InputError("A debiased barycenter needs a finite, symmetric cost on one set of points.")
