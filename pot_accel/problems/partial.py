"""Partial transport: a plan of a given mass, whose marginals stay within the weights.

The plan is ``P = exp(f + g - M / reg)``, and the solver has it at mass one, with the weights scaled
alike. It is optimal if ``g <= 0`` and ``f <= level``, with equality in each line that is not full.
For any ``g`` the best rows are ``min(a, exp(level) K v)``, and a sort finds the level that gives
the mass. So the methods maximise a concave function of ``g``, as for the other problems.

Without ``reg``, a spare row and a spare column take up the weight that is not moved.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.ops import HOST, Array, Ops
from ..compiled import core, tuning
from ..costs.cost import Cost, HostCost, Measurement, Priced
from ..engine.loop import Run
from ..engine.objective import Objective, Point
from ..engine.problem import Problem
from ..engine.stages import solve_from, solve_regularised
from ..engine.stopping import Stop
from ..guards.errors import InputError
from ..inputs.weights import bounds_and_mass
from ..kernels.kernel import Plan
from ..kernels.storage import Potentials
from ..linalg import simplex
from ..linalg.hessian import Hessian
from ..linalg.simplex import Vertex
from ..plans.solution import Solution
from .exact import rounded_down
from .vertex import FIRST_PENALTY, Pairs, VertexProblem

_SLACK_SHARES = 4  # an error of this part of the slack cannot hide where the slack belongs
_FAR = 30.0  # nats: a product with the rows that are not full is not rescaled by more


class PartialDual(Objective):
    """``<a, f - level> + <b, g> + level``. Each ``g`` is first cut to zero."""

    backtracks = tuning.FINE_BACKTRACKS  # The Hessian jumps where a line fills up.
    _origin: float | None
    """Levels are measured from the kernel's first, so that they keep their digits."""
    _was_full: Array
    """One at the rows that were full in the last sweep. `_is_full` has the same on the host."""
    _from_free: tuple[Any, float, Array] | None
    """The anchor and the level of the last product with the other rows, and that product."""

    def __init__(self, cost: Cost, a: Array, b: Array, *rest: Any) -> None:
        self._bounds, columns = cost.xp.to_float64(a, b)
        self._row_slack, self._column_slack = (
            slack if slack > tuning.EQUAL_POTENTIALS * cost.xp.eps else 0.0
            for slack in map(core.slack_of, (self._bounds, columns))
        )
        self._zero = cost.xp.zeros(1)
        super().__init__(cost, a, b, *rest)

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        xp, kernel, a, b = self.xp, self.kernel, self.a, self.b
        g = self._admissible(g, kernel.g_origin)
        v = kernel.column_scaling(g)
        s, from_full = kernel.storage.product(v, a * self._was_full, -1, self._in_float32)
        self.counts["n_sweeps"] += 1
        log_u = self.log_a - xp.log(s)
        if self._origin is None:
            self._origin = self._level(log_u - kernel.storage.row_max)[0]
        fills = log_u - (kernel.storage.row_max + self._origin)  # the levels that fill the rows
        level, is_full = self._level(fills)
        below = xp.where(fills > level, level - fills, self._zero)
        rows = a * xp.exp(xp.clip(below, 2 * math.log(xp.eps), None))  # No product is subnormal.
        found = v * self._column_product(v, rows / s, from_full, level, is_full)

        # Truncation may have taken the floor from a column.
        columns = xp.maximum(found, math.exp(-kernel.storage.depth) * b)
        target = b
        if self._column_slack:
            slack = -kernel.g_origin - g
            is_filled = xp.log(b / columns) < slack
            free = columns * xp.exp(xp.where(is_filled, self._zero, slack))
            target = xp.where(is_filled, b, free)
        f = kernel.f_absorbed + (log_u + below)
        _, step, (l1, l2, _, _, low, high) = xp.summarise(rows, target, f, g, rows, columns, 0.0)
        terms = xp.dot(a, fills - level + below), xp.dot(b, g), xp.dot(b, abs(g))
        full, own, size = xp.floats(*terms)
        size += abs(level) - full * 4 * xp.eps / self._noise
        dual = full + own + level
        return Point(f, g, rows, columns, rows, target, step, l1, l2, dual, size, low, high)

    def row_step(self, point: Point) -> Array:
        return self.xp.zeros(len(point.f))

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        xp, kernel = self.xp, self.kernel
        plan = kernel.plan(point.f, point.g)
        plan.u = xp.clip(plan.u, math.sqrt(xp.tiny), None)
        free_rows, free_columns = point.rows < self.a, point.column_target < self.b
        return _PartialHessian(xp, plan, point, damping, free_rows, free_columns)

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        self._origin = self._from_free = None
        self._was_full, self._is_full = self.xp.zeros(len(self.a)), np.zeros(len(self.a), bool)
        super()._start_from(self._admissible(g if self._column_slack else g - g.max(), self._zero))

    def _admissible(self, g: Array, origin: Array) -> Array:
        """``origin + g`` is cut to zero, or raised until it gets there somewhere."""
        if not self._column_slack:  # All columns are full, so the bound on g changes nothing.
            return g
        xp, whole = self.xp, origin + g
        top = xp.clip(whole.max(), -math.inf, 0.0)
        return xp.where(whole >= top, -origin, g - top)

    def _level(self, fills: Array) -> tuple[float, np.ndarray]:
        """The level that gives a mass of one, and on the host which rows it fills."""
        (fills,) = self.xp.to_float64(fills)
        level = core.find_level(self._bounds, fills, self._row_slack)
        return level, fills <= level

    def _column_product(
        self, v: Array, u: Array, from_full: Array, level: float, is_full: np.ndarray
    ) -> Array:
        """``K.T @ u``, given its part from the rows that were full in the last sweep.

        While those stay the same, the rest only scales with the level, and needs no second pass.
        """
        storage, anchor = self.kernel.storage, self.kernel.anchor
        if not np.array_equal(is_full, self._is_full):
            self._is_full, self._was_full = is_full, self.xp.asarray(is_full)
            self._from_free = None
            return storage.product(v, u, 0, self._in_float32)[1]
        known = self._from_free
        if not (known and known[0] is anchor and abs(level - known[1]) < _FAR):
            product = storage.product(v, u * (1 - self._was_full), 0, self._in_float32)[1]
            known = self._from_free = anchor, level, product
        return from_full + math.exp(level - known[1]) * known[2]


class _PartialHessian(Hessian):
    """Lines that are not full are pinned by a huge diagonal.

    Such rows still move together with the level, which adds a term of rank one.
    """

    def __init__(
        self, xp: Ops, plan: Plan, point: Point, damping: Array, rows: Array, columns: Array
    ) -> None:
        huge, free = 1 / math.sqrt(xp.eps), xp.asarray(rows)
        column_extra = damping + huge * point.columns * xp.asarray(columns)
        super().__init__(plan, point.rows, point.columns, column_extra, huge * point.rows * free)
        self._xp, self._pinned, self._step = xp, columns, point.step
        shared = plan.transposed_dot(free)
        self._shared = shared / xp.sqrt(shared.sum() + xp.tiny)

    def reduced(self, rhs: Array) -> Array:
        return rhs * self._xp.asarray(~self._pinned)

    def shortened(self, xp: Ops, step: Array, radius: float) -> Array:
        return xp.where(self._pinned, self._step, super().shortened(xp, step, radius))

    def gram(self, x: Array, in_float32: bool = False) -> Array:
        return super().gram(x, in_float32) + self._shared * self._xp.dot(self._shared, x)


class PartialProblem(Problem):
    """Minimise ``<P, M> + reg <P, log P>`` with ``P 1 <= a``, ``P' 1 <= b`` and a given mass."""

    objective: Callable[..., Objective] = PartialDual

    def __init__(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, mass: Any) -> None:
        a, b, mass = bounds_and_mass(a, b, cost.shape, mass)
        self._has_weight = a > 0, b > 0
        if forbids := cost.validate():
            a, b = _with_partners(cost, a, b, mass)
        self._unit = mass or min(w[w > 0].min() for w in (a, b))
        """The mass for which the solver looks. A plan without mass is that one times zero."""
        self._bounds = a, b = [np.minimum(w, tuning.LOOSEST_BOUND * self._unit) for w in (a, b)]
        Problem.__init__(self, cost, a / self._unit, b / self._unit, mass, reg, dtype, forbids)

    def at_infinite_reg(self, b: Array) -> Array:
        return self.cost.xp.zeros(len(b))

    @cached_property
    def entropy(self) -> float:
        shares = (side.weights / side.weights.sum() for side in (self.a, self.b))
        return min(-float(w @ np.log(w)) for w in shares)

    @cached_property
    def lightest(self) -> float:
        """The weight that stays on a side counts as one more point, which must find its place."""
        slacks = (core.slack_of(side.weights) for side in (self.a, self.b))
        return min(super().lightest, *(slack / _SLACK_SHARES or math.inf for slack in slacks))

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        f, g, df, dg, rows, columns = self.cost.xp.to_float64(*potentials, sums.rows, sums.columns)
        eps, largest = self.cost.xp.eps, math.log(1 / HOST.tiny) / 2
        rows = rows * np.exp(_depths(f, df, eps)[1].clip(None, largest))
        columns = columns * np.exp(_depths(g, dg, eps)[1].clip(None, largest))
        return np.minimum(self.a.weights, rows), np.minimum(self.b.weights, columns)

    def error_beyond_marginals(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> float:
        return max(abs(self.cost.xp.to_float64(sums.rows)[0].sum() - 1) - self.least_error, 0.0)

    def solve(self, run: Run) -> Solution:
        solution = solve_regularised(run)
        if solution.shortfall and self.forbids and not run.interrupted:
            self._require_feasible()
        has_stalled = solution.shortfall and run.stalled and run.method.anneal
        if has_stalled and isinstance(self.cost, HostCost):
            solution = min(solution, self._from_a_vertex(run, self.cost), key=lambda x: x.error)
        xp, sums = self.cost.xp, solution.sums
        f, g, df, dg, rows, columns = xp.to_float64(*solution.potentials, sums.rows, sums.columns)
        (level, f_depths), (top, g_depths) = _depths(f, df, xp.eps), _depths(g, dg, xp.eps)
        level += top + np.log(self.mass)
        entropy = rows @ (level - f_depths) - columns @ g_depths if self.mass else 0.0
        duals = self.a.expand(level - f_depths, -np.inf), self.b.expand(-g_depths, -np.inf)
        return solution._replace(duals=duals, value=self.reg * self.mass * entropy)

    def _from_a_vertex(self, run: Run, cost: HostCost) -> Solution:
        """Annealing can leave a small slack at the wrong point. The simplex finds its place."""
        bordered = _Bordered(cost, self.a.weights, self.b.weights, 1.0)
        found = bordered.without_spares(bordered.solve_in_rounds(*bordered.no_guess()), 1.0)
        run.stop = Stop.CONVERGED
        return solve_from(run, found.g / self.reg)

    def _require_feasible(self) -> None:
        """Only a maximum flow tells whether the allowed pairs can carry the mass."""
        if isinstance(self.cost, HostCost):
            bordered = _Bordered(self.cost, self.a.weights, self.b.weights, 1.0)
            _require_movable(bordered.solve_in_rounds(*bordered.no_guess()), bordered, self._unit)


class PartialVertex(PartialProblem, VertexProblem):
    """Minimise ``<P, M>`` under the same constraints, by the simplex."""

    solve = VertexProblem.solve

    def for_all_points(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point with weight and no partner is not full, so it has the greatest dual."""
        f, g = self.a.expand(f, f.max()), self.b.expand(g, g.max())
        rows, columns = self._has_weight
        return self._completed(np.where(rows, f, -np.inf), np.where(columns, g, -np.inf))

    @cached_property
    def _bordered(self) -> "_Bordered":
        a, b = self._bounds
        return _Bordered(self.cost, a[self.a.support], b[self.b.support], self._unit)

    def _solve_matrix(self) -> Vertex | None:
        bordered = self._bordered
        return simplex.solve_matrix(bordered.whole(), bordered.a, bordered.b, math.inf)

    def _without_annealing(self, run: Run) -> None:
        return None

    def _solve_among(self, pairs: Pairs, f: np.ndarray, g: np.ndarray, reg: float) -> Vertex:
        f, g = f + g.max(), g - g.max()
        level = reg * core.find_level(self.a.weights, f / reg, core.slack_of(self.a.weights))
        scales = self.scale, FIRST_PENALTY * reg, self.forbids
        return self._bordered.solve_in_rounds(pairs, f, g, level, scales)

    def _without_simplex(self, run: Run) -> Solution:
        solution = self._as_annealed(run, PartialProblem.solve)
        return solution._replace(value=self.mass * float(solution.sums.linear))

    def _solution(self, run: Run, found: Vertex) -> Solution:
        _require_movable(found, self._bordered, 1.0)
        found = self._bordered.without_spares(found, self.mass / self._unit)
        solution = super()._solution(run, found)
        f, g = solution.duals
        level = rounded_down(found.f, self.dtype).max()
        return solution._replace(duals=(np.minimum(f, level), np.minimum(g, 0)))


def with_spare_points(a: np.ndarray, b: np.ndarray, mass: float) -> list[np.ndarray]:
    """Each side with one more point for what the other does not move, unless that is rounding."""
    spares = [math.fsum([*w.tolist(), -mass]) for w in (b, a)]
    return [
        np.append(w, spare) if spare > tuning.EQUAL_POTENTIALS * HOST.eps * mass else w.copy()
        for w, spare in zip((a, b), spares, strict=True)
    ]


class _Bordered:
    """A cost with a spare row and a spare column, whose pairs are free but for their own.

    The spare row holds the weight that the columns do not need, and is left out if there is none.
    """

    def __init__(self, cost: HostCost, a: np.ndarray, b: np.ndarray, mass: float) -> None:
        self._cost, self.mass = cost, mass
        self.a, self.b = with_spare_points(a, b, mass)

    def whole(self) -> np.ndarray:
        (n, m), costs = self._cost.shape, np.zeros((len(self.a), len(self.b)))
        costs[:n, :m], costs[n:, m:] = self._cost.whole(), math.inf
        return costs

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        costs = np.zeros(len(rows))
        real = (rows < self._cost.shape[0]) & (columns < self._cost.shape[1])
        costs[real] = self._cost.pairs(rows[real], columns[real])
        return costs

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        (n, m), (rows, columns) = self._cost.shape, self._spare_pairs
        priced = self._cost.price(duals.at(slice(n), slice(m)), tolerance)
        least = np.append(priced.least, np.zeros(len(self.a) - n))
        np.minimum.at(least, rows, core.reduced_costs(rows, columns, np.zeros(len(rows)), duals))
        return priced._replace(least=least)

    def no_guess(self) -> tuple[Any, ...]:
        """The arguments of `solve_in_rounds` for a start from nothing."""
        none, m = np.zeros(0, np.int64), self._cost.shape[1]
        f = -self._cost.max_logits(1.0, np.zeros(m), 1)
        scale = self._cost.widest_row() + np.ptp(f) or 1.0
        return (none, none), f, np.zeros(m), f.max(), (scale, scale, True)

    def solve_in_rounds(
        self, pairs: Any, f: np.ndarray, g: np.ndarray, level: float, scales: Any
    ) -> Vertex:
        """From some pairs and a guess of the duals. ``scales`` are the spread of the costs, the
        error of the guess, and whether some pair is forbidden."""
        spread, penalty, forbids = scales
        widest = self._cost.widest_row() + np.ptp(f) + abs(level) if forbids else math.inf
        f = np.append(np.minimum(f, level), 0)[: len(self.a)]
        g = np.append(g, -level)[: len(self.b)]
        network = core.Simplex(self.a, self.b, f, g, spread, penalty, widest)
        rows, columns = map(np.concatenate, zip(pairs, self._spare_pairs, strict=True))
        network.add(rows, columns, self.pairs(rows, columns))
        return simplex.solve_in_rounds(network, self)

    def without_spares(self, found: Vertex, factor: float) -> Vertex:
        """The vertex between the real points, times a factor, with ``max(g) = 0``."""
        n, m = self._cost.shape
        real, top = (found.rows < n) & (found.columns < m) & (factor > 0), found.g[:m].max()
        scaled = {x: factor * getattr(found, x) for x in ("cost", "gap", "scale", "rounding")}
        return found._replace(
            rows=found.rows[real],
            columns=found.columns[real],
            masses=found.masses[real],
            f=rounded_down(found.f[:n] + top, "float64"),
            g=rounded_down(found.g[:m] - top, "float64"),
            **scaled,
        )

    @cached_property
    def _spare_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        n, m = self._cost.shape
        i, j = np.arange(n * (len(self.b) - m)), np.arange(m * (len(self.a) - n))
        rows, columns = np.r_[i, np.full(len(j), n)], np.r_[np.full(len(i), m), j]
        return rows.astype(np.int64), columns.astype(np.int64)


def _depths(potential: np.ndarray, correction: np.ndarray, eps: float) -> tuple[float, np.ndarray]:
    """The greatest of ``potential + correction``, and how far each is below it beyond rounding."""
    rounding = tuning.EQUAL_POTENTIALS * eps * (abs(potential) + abs(correction))
    top = np.argmax(potential + correction - rounding)
    depths = (potential[top] - potential) + (correction[top] - correction)
    return potential[top] + correction[top], np.where(depths > rounding + rounding[top], depths, 0)


def _with_partners(cost: Cost, a: np.ndarray, b: np.ndarray, mass: float) -> list[np.ndarray]:
    """The weights, with zeros for the points that have no allowed pair."""
    xp = cost.xp
    partners = xp.to_float64(*cost.allowed_weight(xp.asarray(a / a.max()), xp.asarray(b / b.max())))
    capacities = partners[0] * b.max(), partners[1] * a.max()
    most = min(np.minimum(a, capacities[0]).sum(), np.minimum(b, capacities[1]).sum())
    if most < mass * (1 - math.sqrt(xp.eps)) or not most:
        raise _too_much(mass, most)
    return [np.where(capacity > 0, w, 0) for w, capacity in zip((a, b), capacities, strict=True)]


def _require_movable(found: Vertex, bordered: _Bordered, unit: float) -> None:
    if found.stranded:
        stranded = found.stranded * bordered.a.sum()
        raise _too_much(unit * bordered.mass, unit * (bordered.mass - stranded))


def _too_much(mass: float, most: float) -> InputError:
    return InputError(
        f"`partial` is {mass:.9g}, but the pairs that the cost `M` allows can move at most "
        f"{most:.9g}."
    )
