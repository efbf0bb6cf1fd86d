"""Unbalanced Gromov-Wasserstein, by alternating between two plans.

See Séjourné, Vialard and Peyré, "The Unbalanced Gromov Wasserstein Distance: Conic Formulation and
Relaxation". With ``KL2(x, y | w) = KL(x (x) y | w (x) w)``, the objective is

    alpha <T(P), Q> + (1 - alpha) <M, P + Q> / 2 + reg KL2(P, Q | a b') / 2
        + rho[0] KL2(P 1, Q 1 | a) / 2 + rho[1] KL2(P' 1, Q' 1 | b) / 2.

With either plan fixed, that is unbalanced transport in the other.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr, xlogy

from ..engine.stopping import Stop
from ..guards.errors import InputError
from ..linalg import forest
from ..linalg.simplex import Flows
from ..problems.formulations import Unbalanced
from ..problems.unbalanced_vertex import COLD_POINTS
from ..result import Result
from .entropic import rounded_tol
from .spaces import Spaces
from .tensor import RoundedProducts, Tensor

_ACCURACY, _LEAST_TOL = 1e-3, 1e-13  # of an entropic step; the first is a share of the change
_WARM_BELOW = 0.3  # the change of an exact plan, over its mass, after which the next starts from it
# The regs of the first steps, over the penalties. POT's unfinished solves blur about as much.
_BLURRED, _BLURRED_STEPS = (2e-3, 1e-3, 5e-4, 2.5e-4, 1.25e-4), 3
_SETTLED = 1e-2  # the change of a blurred plan, over its mass, that is not worth another step
_LEAST_MASS = 1e-100
_PLAIN_ENTRIES = 2**15  # of a plan, up to which products in float32 save nothing

Solver = Callable[[np.ndarray, float, Unbalanced, dict[str, Any]], Result]
"""From a cost, a ``reg``, the penalties and further options."""


class Plan(NamedTuple):
    matrix: np.ndarray
    entropy: float = 0.0
    """``<P, log(P / a b')>``, if there is a ``reg``."""
    start: Any = None
    """What the next solve for this plan sets out from: its potentials, or its flows."""
    is_solved: bool = True


class Alternation:
    """For matrices and positive weights."""

    def __init__(
        self,
        spaces: Spaces,
        rho: tuple[float, float],
        reg: float,
        solve: Solver,
        start: np.ndarray | None,
    ) -> None:
        self._spaces, self._rho, self._reg, self._solve = spaces, rho, reg, solve
        self._tensor, product = Tensor(spaces), np.outer(spaces.a, spaces.b)
        entropy = rel_entr(start, product).sum() if reg and start is not None else 0.0
        first = Plan(product if start is None else start, entropy)
        self._linear = None if spaces.M is None else (1 - spaces.alpha) * spaces.M
        self.plans, self._rounded = [first, first], None
        if reg and self._tensor.is_symmetric and product.size > _PLAIN_ENTRIES:
            self._rounded = RoundedProducts(self._tensor, spaces, reg / (spaces.alpha or 1))
        if not reg and start is None:
            self._start_blurred()
        self.changes: list[float] = []
        """Those of the first plan in each step, in l1."""

    def run(
        self,
        max_iter: float,
        is_small: Callable[[float, float], bool],
        watch: Callable[[int, float], bool] | None = None,
    ) -> Stop:
        """Take steps until one ``is_small(change, mass)``, or ``watch`` returns true."""
        change = 1.0
        while len(self.changes) < max_iter:
            before = self.plans[0].matrix
            self.plans[1] = self._best_beside(self.plans[0], self.plans[1], change, transpose=True)
            self.plans[0] = self._best_beside(self.plans[1], self.plans[0], change, transpose=False)
            mass = float(self.plans[0].matrix.sum())
            difference = self.plans[0].matrix - before
            self.changes.append(float(np.abs(difference, out=difference).sum()))
            was_accurate = not self._reg or is_small(_ACCURACY * change * mass, mass)
            change = self.changes[-1] / mass
            if is_small(self.changes[-1], mass) and was_accurate:
                return Stop.CONVERGED if all(x.is_solved for x in self.plans) else Stop.UNSOLVED
            if watch and watch(len(self.changes), change):
                return Stop.CALLBACK
        return Stop.BUDGET

    def terms(self, first: Plan, second: Plan) -> tuple[float, float, float, float]:
        """Of the objective: the quadratic one, the linear one, the penalties and the entropy."""
        spaces, P, Q = self._spaces, first.matrix, second.matrix
        masses, penalties = (float(P.sum()), float(Q.sum())), 0.0

        def of_products(own: float, other: float, mass: float) -> float:
            return masses[1] * own + masses[0] * other + (masses[0] - mass) * (masses[1] - mass)

        for axis, weights, rho in zip((1, 0), (spaces.a, spaces.b), self._rho, strict=True):
            if rho < math.inf:
                own, other = (forest.divergence(x.sum(axis), weights) for x in (P, Q))
                penalties += rho * of_products(own, other, weights.sum()) / 2
        whole = spaces.mass * spaces.b.sum()
        entropies = first.entropy - masses[0] + whole, second.entropy - masses[1] + whole
        quadratic = spaces.alpha * float(np.vdot(self._tensor.product(Q), P))
        entropy = self._reg * of_products(*entropies, whole) / 2
        return quadratic, spaces.linear(P + Q) / 2, penalties, entropy

    def _start_blurred(self) -> None:
        """Exact steps commit to a match at once. A few blurred ones first find better optima."""
        total = sum(rho for rho in self._rho if rho < math.inf)
        for share in _BLURRED:
            for step in range(_BLURRED_STEPS):
                before = self.plans[0].matrix
                for k in 1, 0:
                    fixed, last = self.plans[1 - k], self.plans[k]
                    found = self._best_beside(fixed, last, 1.0, bool(k), share * total)
                    self.plans[k] = found._replace(entropy=0.0)
                if abs(self.plans[0].matrix - before).sum() <= _SETTLED * before.sum():
                    if not step:  # The blur makes no difference.
                        return
                    break

    def _best_beside(
        self, fixed: Plan, last: Plan, change: float, transpose: bool, blur: float = 0.0
    ) -> Plan:
        """The best plan, scaled halfway to the mass of the fixed one."""
        spaces, mass, offset = self._spaces, float(fixed.matrix.sum()), self._reg * fixed.entropy
        for axis, weights, x in zip((1, 0), (spaces.a, spaces.b), self._rho, strict=True):
            offset += x * rel_entr(fixed.matrix.sum(axis), weights).sum() if x < math.inf else 0
        if self._rounded:
            cost = self._rounded.product(fixed.matrix)
        else:
            cost = self._tensor.product(fixed.matrix, transpose)
        cost *= 2 * spaces.alpha
        cost += offset
        if self._linear is not None:
            cost += self._linear
        rho = mass * self._rho[0], mass * self._rho[1]
        start = fixed.start if last.start is None or self._tensor.is_symmetric else last.start
        if self._reg or blur:
            found = self._entropic(cost, mass * (self._reg or blur), rho, start, change)
        else:
            found = self._exact(cost, rho, start if change < _WARM_BELOW else None)
        if not (own := float(found.matrix.sum())) > _LEAST_MASS * mass:
            raise InputError(
                "The plan has lost all its mass. Raise `unbalanced`, or scale the costs down."
            )
        factor = math.sqrt(mass / own)
        found.matrix[:] *= factor
        return found._replace(entropy=factor * (found.entropy + own * math.log(factor)))

    def _entropic(
        self, cost: np.ndarray, reg: float, rho: tuple[float, float], start: Any, change: float
    ) -> Plan:
        wanted = _ACCURACY * min(change, 1e-2) / math.sqrt(sum(cost.shape))
        tol = rounded_tol(max(wanted, _LEAST_TOL))
        result = self._solve(cost, reg, Unbalanced(*rho), {"tol": tol, "init": start})
        entropy = -float(result.value_linear) / reg
        sides = (self._spaces.a, self._spaces.b)
        for axis, weights, potential in zip((1, 0), sides, result.potentials, strict=True):
            sums = result.plan.sum(axis)
            entropy += sums @ np.where(sums > 0, potential, 0) - xlogy(sums, weights).sum()
        is_solved = result.converged or result.error <= 1e-9
        return Plan(result.plan, entropy, result.potentials, is_solved)

    def _exact(self, cost: np.ndarray, rho: tuple[float, float], start: Flows | None) -> Plan:
        if start is None and sum(cost.shape) > COLD_POINTS:
            result = self._solve(cost, 0.0, Unbalanced(*rho), {})
            rows, columns = (np.ascontiguousarray(x, np.int64) for x in result.plan.nonzero())
            flows = Flows(rows, columns, result.plan[rows, columns])
            return Plan(result.plan, 0.0, flows, result.converged)
        found = forest.solve_matrix(cost, self._spaces.a, self._spaces.b, rho, start)
        plan = found.flows.as_matrix(cost.shape, np.float64)
        return Plan(plan, 0.0, found.flows, found.is_closed(1e-6))
