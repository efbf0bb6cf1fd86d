"""What the engine needs of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.blocks import ALL
from ..arrays.ops import HOST, Array
from ..compiled import tuning
from ..costs.cost import Cost, LazyCost, Measurement
from ..inputs.weights import Marginal
from ..kernels.storage import Potentials
from ..plans.lazy import LazyPlan
from ..plans.solution import Patch, Solution, joint_norm
from .objective import Objective

_FLOAT32_EPS = 2.0**-23


def least_error(dtype: str, eps: float = HOST.eps) -> float:
    """The error, over the weights' norm, that rounding alone may leave in a plan of this dtype."""
    return max(tuning.FLOOR * eps, _FLOAT32_EPS if dtype == "float32" else 0.0)


class Problem(ABC):
    """A cost between two weights of mass one. A subclass gives the conditions of optimality.

    ``cost`` is between the points of positive weight, and ``whole_cost`` between all. A plan is
    multiplied by ``mass`` on its way to the caller, who gets it in ``dtype``.
    """

    objective: Callable[..., Objective]
    """Makes the dual of one stage, from the arguments of `Objective`."""
    is_balanced = False
    """Whether both weights are the plan's marginals."""
    has_penalties = False
    """Whether its value has more than the linear cost, even without ``reg``."""
    least_early_error = 0.0
    """An early stage of annealing is solved to no smaller l1 error than this."""
    forced_cost = 0.0
    """A price that the plan may have to pay although no pair costs that much."""

    def __init__(
        self,
        cost: Cost,
        a: np.ndarray,
        b: np.ndarray,
        mass: float,
        reg: float,
        dtype: str,
        forbids: bool,
    ) -> None:
        self.forbids = forbids
        """Whether some pair has an infinite cost."""
        self.may_be_infeasible = forbids
        self.a = Marginal.of(a, cost.order(0, a, reg), cost.xp)
        self.b = Marginal.of(b, cost.order(1, b, reg), cost.xp)
        whole = self.a.support is ALL and self.b.support is ALL
        self.cost = cost if whole else cost.restrict(self.a.support, self.b.support)
        self.whole_cost, self.mass, self.reg = cost, mass, reg
        self.dtype, self.eps = dtype, float(np.finfo(dtype).eps)

    @abstractmethod
    def solve(self, run: Any) -> Solution:
        """Take a `Run` of this problem through its stages, and complete the solution."""

    @abstractmethod
    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        """The marginals that the optimality conditions call for, at a measured plan."""

    def error_beyond_marginals(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> float:
        """How far a measured plan is from any further condition of optimality, as a mass."""
        return 0.0

    def norm(self, rows: np.ndarray, columns: np.ndarray) -> float:
        """The norm of a pair of marginals, or of their errors, in which ``tol`` is meant."""
        return joint_norm(rows, columns)

    def at_infinite_reg(self, b: Array) -> Array:
        """The column potential, for these weights, from which annealing sets out."""
        return self.cost.xp.log(b)

    @property
    def least_error(self) -> float:
        return least_error(self.dtype, self.cost.xp.eps)

    @cached_property
    def entropy(self) -> float:
        """That of the sharper marginal: ``H_min`` in Kemertas et al."""
        return min(-float((w * np.log(w)).sum()) for w in (self.a.weights, self.b.weights))

    @cached_property
    def lightest(self) -> float:
        """The smallest weight."""
        return float(min(self.a.weights.min(), self.b.weights.min()))

    def plan(self, solution: Solution) -> Array | LazyPlan:
        """The plan at the caller's mass, with the points of zero weight put back."""
        a, b, mass, xp, sums = self.a, self.b, self.mass, self.cost.xp, solution.sums
        if isinstance(self.cost, LazyCost):
            rows, columns, *parts = xp.to_float64(sums.rows, sums.columns, *solution.potentials)
            marginals = mass * a.expand(rows, 0), mass * b.expand(columns, 0)
            patch = solution.patch and Patch(*xp.to_float64(*solution.patch))
            a, b = (side._replace(floored=xp.to_float64(side.floored)[0]) for side in (a, b))
            cost, gamma = self.cost.released(), 1 / solution.reg
            return LazyPlan(cost, a, b, mass, gamma, Potentials(*parts), patch, marginals)
        if (plan := sums.plan) is None:
            return None
        if abs(mass - 1) > self.eps:
            plan *= mass
        if self.cost is self.whole_cost:
            return plan
        full = np.zeros((a.size, b.size), plan.dtype) if xp.on_host else xp.zeros((a.size, b.size))
        full[xp.index(a.indices)[:, None], xp.index(b.indices)] = plan
        return full
