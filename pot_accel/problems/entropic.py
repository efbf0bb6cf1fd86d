"""Balanced entropic transport: the plan ``exp(f + g - M / reg)`` with the marginals a and b."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays.ops import HOST, Array, Ops
from ..costs.cost import Cost, Measurement
from ..engine.loop import Run
from ..engine.objective import TRUNCATED, Objective, Point
from ..engine.problem import Problem
from ..engine.stages import solve_regularised
from ..guards.errors import InputError, Unsupported
from ..inputs.weights import MASS_SLACK, balanced_weights
from ..kernels.storage import Potentials
from ..linalg.hessian import Hessian
from ..plans.rounding import round_solution
from ..plans.solution import Solution


class BalancedDual(Objective):
    """``<a, f> + <b, g> - sum(P)``."""

    fixed_targets = True

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        xp, kernel, a, b = self.xp, self.kernel, self.a, self.b
        v = kernel.column_scaling(g)
        storage, absorbed = kernel.storage, kernel.f_absorbed
        if relaxation == 1:
            s, t = storage.product(v, a, -1, self._in_float32)
            f, rows = absorbed + xp.log(a / s), a
        elif relaxation == 0:
            u = xp.exp(f - absorbed)
            s, t = storage.product(v, u, 0, self._in_float32)
            rows = u * s
        else:
            log_w = (1 - relaxation) * (f - absorbed) + relaxation * self.log_a
            s, t = storage.product(v, xp.exp(log_w), -relaxation, self._in_float32)
            log_u = log_w - relaxation * xp.log(s)
            f, rows = absorbed + log_u, xp.exp(log_u) * s
        self.counts["n_sweeps"] += 1
        # Truncation may have taken this share of a column, so a step from it never overshoots.
        floor = math.exp(-storage.depth)
        columns, step, numbers = xp.summarise(a, b, f, g, rows, v * t, floor)
        return Point(f, g, rows, columns, a, b, step, *numbers)

    def stride(self, point: Point) -> Array:
        xp, width = self.xp, point.highest_step - point.lowest_step
        if xp.stride == 1 or not 0 < 2 * width <= self.kernel.storage.max_drift:
            return point.step
        # No later step has a wider range than this one, so the stored kernel holds for this many.
        count = int(min(xp.stride, self.kernel.storage.max_drift / width))
        first = v = xp.exp(point.g + point.step - self.kernel.g_absorbed)
        for _ in range(count - 1):
            v = self.b / self.kernel.storage.product(v, self.a, -1)[1]
        self.counts["n_sweeps"] += count - 1
        return point.step + xp.log(v / first)

    def row_step(self, point: Point) -> Array:
        return self.xp.log(self.a / point.rows)

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        return Hessian(self.kernel.plan(point.f, point.g), point.rows, point.columns, damping)

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        # The plan ignores a constant in g. Without it most exponents are small, and precise.
        super()._start_from(g := g - self.xp.sort(g)[len(g) // 2])
        if self.start.highest_step > (limit := TRUNCATED * self.kernel.storage.depth):
            # The sums of such columns do not tell how far they have to go. Their costs do.
            f = self.potentials(self.start).whole_f
            wanted = self.log_b - self._cost.max_logits(self._gamma, f, 0)
            super()._start_from(self.xp.where(self.start.step > limit, wanted, g))


class BalancedProblem(Problem):
    """A problem whose plan must have both weights as its marginals."""

    is_balanced = True

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.a.weights, self.b.weights


class Entropic(BalancedProblem):
    """Minimise ``<P, M> + reg * KL(P | a x b)`` over the plans with both marginals."""

    objective: Callable[..., Objective] = BalancedDual

    def __init__(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str) -> None:
        super().__init__(cost, *balanced_weights(a, b, cost.shape), reg, dtype, cost.validate())
        if self.forbids:
            self._require_enough_partners()

    def solve(self, run: Run) -> Solution:
        solution = solve_regularised(run)
        weights = self.a.weights, self.b.weights
        f, g, value = duals_and_value(self.cost.xp, solution, *weights, self.mass)
        duals = self.a.expand(f, -np.inf), self.b.expand(g, -np.inf)
        solution = self.rounded(solution) if run.settings.rounding else solution
        return solution._replace(duals=duals, value=value)

    def rounded(self, solution: Solution) -> Solution:
        """The nearby plan whose marginals are exact."""
        if self.forbids:
            raise Unsupported("Rounding would put mass on pairs that the cost forbids with inf.")
        return round_solution(self.cost, solution, self.a.weights, self.b.weights)

    def _require_enough_partners(self) -> None:
        xp, sides = self.cost.xp, (("row", "a", self.a), ("column", "b", self.b))
        slack = max(MASS_SLACK, math.sqrt(xp.eps))
        partners = map(xp.to_numpy, self.cost.allowed_weight(self.a.floored, self.b.floored))
        for (line, name, side), capacity in zip(sides, partners, strict=True):
            if (short := capacity < side.weights * (1 - slack)).any():
                k = int(short.argmax())
                raise InputError(
                    f"The problem is infeasible: {line} {side.indices[k]} "
                    f"holds {side.weights[k]:.3g} of the mass of `{name}`, but the pairs that the "
                    f"cost `M` allows it can take only {capacity[k]:.3g}."
                )


def duals_and_value(
    xp: Ops, solution: Solution, a: np.ndarray, b: np.ndarray, mass: Any
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The caller's potentials and value, for ``mass`` times the plan between ``a`` and ``b``.

    For a batch, the weights have a leading axis, and the mass has one entry for each problem.
    """
    sums = solution.sums
    f, g, df, dg, rows, columns = xp.to_float64(*solution.potentials, sums.rows, sums.columns)
    f, g, log_mass = (f + df).reshape(a.shape), (g + dg).reshape(b.shape), np.log(mass)
    dot: Any = HOST.dot if a.ndim == 1 else partial(np.einsum, "ki,ki->k")
    share = a.sum(-1)
    # Since log P = f + g - M / reg, the costs cancel in <P, M> / reg + KL(P | a x b).
    value = dot(rows.reshape(a.shape), f - np.log(a)) + dot(columns.reshape(b.shape), g - np.log(b))
    shift = (dot(b, g) - dot(a, f)) / (2 * share)  # So that <a, f> = <b, g>.
    f, g = f + (log_mass / 2 + shift)[..., None], g + (log_mass / 2 - shift)[..., None]
    return f, g, solution.reg * mass * (value - share * log_mass)
