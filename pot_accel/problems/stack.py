"""A batch of balanced problems on a device, solved as one so that launches do not grow with it.

The joint problem gives each an equal share of its mass, and no pair between two of them.
"""

from functools import partial
from typing import Any

import numpy as np

from ..arrays.ops import Array
from ..costs.device import DeviceStack
from ..engine.loop import Run
from ..engine.objective import Point
from ..engine.stages import solve_regularised
from ..plans.solution import Solution
from .entropic import BalancedDual, BalancedProblem, duals_and_value

_NOTHING = 1e-300  # stands in for a zero weight, because the matrices must keep their shape


class StackDual(BalancedDual):
    """Its l2 error is that of the problem furthest from its own tolerance, in joint terms."""

    def __init__(self, scales: Array, *arguments: Any) -> None:
        self._scales = scales
        super().__init__(*arguments)

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        point, count = super().sweep(g, f, relaxation), len(self._scales)
        sides = [(point.columns, self.b)] + ([] if relaxation == 1 else [(point.rows, self.a)])
        first, *other = (self.xp.sum(((x - y) ** 2).reshape(count, -1), 1) for x, y in sides)
        (worst,) = self.xp.floats((self._scales * sum(other, first)).max())
        return point._replace(l2=worst**0.5)


class Stack(BalancedProblem):
    """The rows of ``a`` and ``b`` are the problems' weights, and ``tol`` their tolerances."""

    cost: DeviceStack

    def __init__(
        self, cost: DeviceStack, a: np.ndarray, b: np.ndarray, reg: float, dtype: str, tol: Any
    ) -> None:
        self.masses, self._used, count = a.sum(1), (a > 0, b > 0), len(a)
        a, b = (np.maximum(w / w.sum(1, keepdims=True), _NOTHING) for w in (a, b))
        super().__init__(cost, a.ravel() / count, b.ravel() / count, 1, reg, dtype, cost.validate())
        norms = np.sqrt((a * a).sum(1) + (b * b).sum(1))
        self.tolerances = np.maximum(tol, norms * self.least_error)
        self.joint_tolerance = float(np.linalg.norm(self.tolerances)) / count
        scales = (count * self.joint_tolerance / self.tolerances) ** 2
        self.objective = partial(StackDual, cost.xp.asarray(scales))

    def solve(self, run: Run) -> Solution:
        """Its duals and values have a leading axis."""
        solution, count = solve_regularised(run), len(self.masses)
        a, b = (side.weights.reshape(count, -1) for side in (self.a, self.b))
        *duals, value = duals_and_value(self.cost.xp, solution, a, b, count * self.masses)
        f, g = (np.where(used, x, -np.inf) for x, used in zip(duals, self._used, strict=True))
        return solution._replace(duals=(f, g), value=value)

    def errors(self, solution: Solution) -> np.ndarray:
        """The l2 error of each problem, relative to its mass."""
        count, sums = len(self.masses), solution.sums
        rows, columns = self.cost.xp.to_float64(sums.rows, sums.columns)
        excess = rows - self.a.weights, columns - self.b.weights
        return count * np.linalg.norm(np.hstack([x.reshape(count, -1) for x in excess]), axis=1)

    def plan(self, solution: Solution) -> Array:
        xp, plan, (rows, columns) = self.cost.xp, solution.sums.plan, self._used
        assert plan is not None
        plan *= xp.asarray(len(rows) * self.masses[:, None] * rows)[:, :, None]
        if not columns.all():
            plan *= xp.asarray(columns)[:, None]
        return plan
