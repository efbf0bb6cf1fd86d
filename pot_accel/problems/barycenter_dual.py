"""The dual objectives of barycenters. See `problems.barycenter` and `problems.debiased`."""

import math
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ..arrays.ops import Array, Ops
from ..costs.repeated import RepeatedCost
from ..engine.objective import Objective, Point
from ..guards.errors import Unsupported
from ..linalg.coupled import Coupled, Debiased
from ..linalg.coupled_solver import CoupledSolver
from ..linalg.hessian import Hessian, LinearSolver

_BACKGROUND = 1e-3  # the share of the error that counts as mass where the barycenter is empty
_WORSE = 2.0  # at a saddle point, a step may multiply the error by this much and still be kept
_DAMPING_OF_H = 10.0  # times that of the other potentials, which a maximum principle holds back
_BARRIER = 0.1  # the barrier's whole mass, as a share of the accuracy
_TO_BOUNDARY = 0.9  # the share of exp(h) that a step may take away along a line


def geometric_mean(xp: Ops, weights: Array, logs: Array) -> tuple[Array, Array]:
    """The weighted geometric mean of the rows of ``exp(logs)`` at mass one, and its logarithm."""
    log_mean = xp.matmul(logs.T, weights)
    mean = xp.exp(log_mean := log_mean - log_mean.max())
    return mean / (mass := mean.sum()), log_mean - xp.log(mass)


def missing_mass(xp: Ops, log_p: Array, log_own: Array, log_diagonal: Array) -> Array:
    """The most mass that one point of a debiased barycenter would gain, as an l2 error.

    ``own`` and ``diagonal`` are the sums and the diagonal of the symmetric plan ``d K d'``, and the
    barycenter is ``p = d q``. It is optimal if ``K d >= q``, with equality where ``d > 0``. Raising
    ``d[j]`` until that holds adds ``q (q - K d) / K[j, j]``, which does not vanish with ``d[j]``.
    Neighbours compete for that mass, so it counts once, as if it were spread over all the points.
    """
    shortfall = 1 - xp.exp(xp.clip(log_own - log_p, -math.inf, 0))
    gains = shortfall * xp.exp(xp.clip(2 * log_p - log_diagonal, -math.inf, 0))
    return gains.max() / math.sqrt(len(gains))


class BarycenterDual(Objective):
    """``sum(w[k] * <A[k], f[k]>)``, with the rows balanced."""

    _cost: RepeatedCost
    _hessian_type: ClassVar[type[Coupled | Debiased]] = Coupled

    def __init__(
        self, weights: np.ndarray, masses: np.ndarray, cost: RepeatedCost, *rest: Any
    ) -> None:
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
        columns = columns.reshape(self._by_plan) / self._masses + self._floors
        target, step, missing = self._compared(f, g, xp.log(columns))
        # Every plan counts at mass one, or annealing would leave those of little weight behind.
        excess = columns - target
        errors = abs(excess).sum() / len(columns) + missing, (excess * excess).sum() + missing**2
        l1, square, low, high, *dual = xp.floats(*errors, step.min(), step.max(), *dual)
        columns, target = (self._masses * columns).reshape(-1), (self._masses * target).reshape(-1)
        figures = l1, math.sqrt(square), *dual, low, high
        return Point(f, g, self.a, columns, self.a, target, step.reshape(-1), *figures)

    def row_step(self, point: Point) -> Array:
        return self.xp.zeros(len(point.f))

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        plan, dense = self.kernel.plan(point.f, point.g), None
        if self._cost.has_dense_plans:
            dense = partial(self._cost.dense_plans, self._gamma, self.potentials(point))
        parts = plan, point.rows, point.columns, damping
        return self._hessian_type(self.xp, self._weights, dense, *parts)

    def column_weights(self, point: Point) -> Array:
        """The columns' target, raised a little where it is far below the error."""
        return point.column_target + min(point.l1, 1) * _BACKGROUND * self.b

    def linear_solver(self, preconditioner: str = "auto", in_float32: bool = False) -> LinearSolver:
        return CoupledSolver(self.xp, preconditioner, in_float32)

    def _overshoots(self, point: Point, g: Array) -> bool:
        """To sweep there, each histogram would build a kernel of its own."""
        (step,) = self.xp.floats(abs(g - point.g).max())
        return step > self.kernel.storage.max_drift and step > self._widest_step

    @cached_property
    def _widest_step(self) -> float:
        """At a solution, no potential spans more than twice what a row of ``M / reg`` does."""
        forbids = self._cost.validate()
        return math.inf if forbids else 4 * self._gamma * self._cost.widest_row()

    def _weighted_sum(self, g: Array) -> Array:
        """That of the whole potentials, for these relative ones."""
        return self._origins_sum + self.xp.matmul(g.reshape(self._by_plan).T, self._weights)

    def _constrained(self, g: Array) -> Array:
        return (g.reshape(self._by_plan) - self._weighted_sum(g)).reshape(-1)

    def _plans(self, f: Array, g: Array, columns: Array, s: Array) -> tuple[Array, Array, Any]:
        """The row potential, the columns, and the objective with the size of its terms."""
        return f, columns, (self.xp.dot(self.a, f), self.xp.dot(self.a, abs(f)))

    def _compared(self, f: Array, g: Array, logs: Array) -> tuple[Array, Array, Array]:
        """From the columns' logarithms: their target, the step towards it, and `missing_mass`."""
        p, log_p = geometric_mean(self.xp, self._weights, logs)
        return p, self._centred(log_p - logs), 0.0

    def _centred(self, lines: Array) -> Array:
        return lines - self.xp.matmul(lines.T, self._weights)

    def _anchored(self, g: Array) -> tuple[Array, np.ndarray]:
        """A first guess that meets the constraint, and by how much rounding makes it miss that."""
        xp, lines = self.xp, g.reshape(self._by_plan)
        g = self._centred(lines - xp.sum(lines, 1)[:, None] / lines.shape[1]).reshape(-1)
        return g, self._host_weights @ xp.to_float64(g)[0].reshape(self._by_plan)

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        g, missed = self._anchored(g)
        self._origins_sum = self.xp.asarray(missed)
        super()._start_from(g)

    @property
    def _floors(self) -> Array:
        """What a sweep adds to each plan's columns."""
        return self._floor

    @property
    def _floor(self) -> float:
        depth = min(self.kernel.storage.depth, self.kernel.anchor.depth)
        return math.exp(-depth) * len(self._masses) / len(self.log_b)


class DebiasedDual(BarycenterDual):
    """Adds ``log(sum(exp(h + h' - M / reg))) / 2``, which is convex. The last plan is that one.

    A point whose ``exp(h)`` has fallen to zero would stay there, right or wrong. So, as in an
    interior-point method, a logarithmic barrier adds a little to the last plan's target everywhere.
    """

    concave, _hessian_type = False, Debiased

    def __init__(self, diagonal_costs: Array, weights: np.ndarray, *rest: Any) -> None:
        self._diagonal_costs, self._m = diagonal_costs, len(diagonal_costs)
        super().__init__(weights, *rest)

    def gain(self, old: Point, new: Point) -> float:
        """Negative if the error grows much, or the objective falls by more than ``h`` explains."""
        m = self._m
        slopes = sum(abs(x.columns[-m:] - x.column_target[-m:]) for x in (old, new))
        slopes = slopes + self._barrier
        (through_h,) = self.xp.floats(self.xp.dot(slopes, abs(new.g[-m:] - old.g[-m:])))
        return min(_WORSE * old.l1 - new.l1, super().gain(old, new) + through_h)

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        m, damping = self._m, damping + 0 * point.columns
        # The curvature of the barrier, by the primal-dual rule: the slack, if that is larger.
        excess = self.xp.clip(point.columns[-m:] - point.column_target[-m:], 0, None)
        damping[-m:] = _DAMPING_OF_H * damping[-m:] + excess + self._masses[-1] * self._barrier
        return super().hessian(point, damping)

    def moved(self, point: Point, step: Array) -> Point:
        """Along a line in ``exp(h)``, where the problem is convex, until that nears zero."""
        xp, lines = self.xp, step.reshape(self._by_plan)
        h = xp.clip(xp.matmul(lines.T, self._weights), -_TO_BOUNDARY, None)
        return self.sweep(point.g + (lines + (xp.log(1 + h) - h)).reshape(-1))

    def _constrained(self, g: Array) -> Array:
        return self.xp.concatenate([g[: -self._m], self._weighted_sum(g)])

    def _plans(self, f: Array, g: Array, columns: Array, s: Array) -> tuple[Array, Array, Any]:
        xp, kernel, m = self.xp, self.kernel, self._m
        # The last plan is symmetric, so its row potential is h too, and its columns are its rows.
        own = g[-m:] + self._symmetric_origin
        logs = own - kernel.f_absorbed[-m:] + xp.log(s[-m:])
        log_mass = logs.max() + xp.log(xp.exp(logs - logs.max()).sum())
        dual = xp.dot(self.a[:-m], f[:-m]) + self._masses[-1, 0] * log_mass / 2
        shift = xp.log(self._masses[-1]) - log_mass
        f[-m:], columns[-m:] = own + shift, xp.exp(logs + shift)
        return f, columns, (dual, xp.dot(self.a[:-m], abs(f[:-m])) + abs(log_mass))

    def _compared(self, f: Array, g: Array, logs: Array) -> tuple[Array, Array, Array]:
        xp, m, last = self.xp, self._m, self._last
        p, log_p = geometric_mean(xp, self._weights, logs)
        target = p + last * (self._barrier * (1 - m * p))
        # Half a step in h balances a symmetric plan, and all potentials move with it.
        step = (1 - last) * self._centred(log_p - logs) + (xp.log(target[-1]) - logs[-1]) / 2
        log_diagonal = f[-m:] + g[-m:] + self._diagonal_origin
        return target, step, missing_mass(xp, log_p, logs[-1], log_diagonal)

    def _anchored(self, g: Array) -> tuple[Array, np.ndarray]:
        xp, lines = self.xp, g.reshape(self._by_plan)[:-1]
        lines = lines - xp.max(lines, 1)[:, None]
        g = xp.concatenate([lines.reshape(-1), xp.matmul(lines.T, self._weights[:-1])])
        exact = xp.to_float64(g)[0].reshape(self._by_plan)
        return g, self._host_weights @ exact - exact[-1]

    @property
    def _floors(self) -> Array:
        """The last plan's columns are taken from its rows, which truncation leaves whole."""
        return (1 - self._last) * self._floor + math.sqrt(self.xp.tiny)

    @cached_property
    def _last(self) -> Array:
        return self.xp.asarray(self._host_weights[:, None] == 0)

    @property
    def _barrier(self) -> float:
        return _BARRIER * min(self._accuracy, 1.0) / self._m

    @cached_property
    def _symmetric_origin(self) -> Array:
        """What turns the last plan's relative ``g`` into its relative ``f``, less a constant."""
        origin = self.kernel.g_origin[-self._m :] - self.kernel.f_origin[-self._m :]
        return origin - origin.max()

    @cached_property
    def _diagonal_origin(self) -> Array:
        """The logarithm of the last plan's diagonal at mass one, less the relative potentials."""
        origins = self.kernel.g_origin[-self._m :] + self.kernel.f_origin[-self._m :]
        return origins - self._gamma * self._diagonal_costs - self.xp.log(self._masses[-1])
