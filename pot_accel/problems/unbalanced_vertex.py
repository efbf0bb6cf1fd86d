"""Exact unbalanced transport with KL penalties, whose plan is a forest.

Annealing gives nearly the right marginals, and the simplex a forest for those. The active-set
method of `linalg.forest` takes that to the optimum, and checks its duals against every pair.
"""

import math
from typing import Any

import numpy as np

from ..compiled import core
from ..costs.cost import Cost
from ..engine.loop import Run
from ..guards.errors import InputError
from ..inputs.weights import checked_weights
from ..kernels.storage import Potentials
from ..linalg import forest, simplex
from ..linalg.simplex import Vertex
from ..plans.solution import Solution
from .unbalanced import UnbalancedProblem
from .vertex import FIRST_PENALTY, VertexProblem

COLD_POINTS = 300  # of both sides, up to which a start from annealing does not pay
_LIGHTEST = 1e-30  # of the marginals for the simplex, over their mass
_LOST = 500.0  # times rho: the dual of a point that has no partner


class UnbalancedVertex(UnbalancedProblem, VertexProblem):
    """Minimise ``<P, M> + rho[0] KL(P 1 | a) + rho[1] KL(P' 1 | b)``."""

    solve = VertexProblem.solve

    def __init__(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, rho: Any) -> None:
        super().__init__(cost, a, b, reg, dtype, rho)
        a, b = checked_weights("a", a, cost.shape, 0)[0], checked_weights("b", b, cost.shape, 1)[0]
        self._all_weights = a, b
        self._given_a, self._given_b = a[self.a.support].copy(), b[self.b.support].copy()

    @property
    def least_error(self) -> float:
        return super(UnbalancedProblem, self).least_error

    def _vertex(self, run: Run) -> Vertex | None:
        a, b, cost = self._given_a, self._given_b, self.cost
        if sum(cost.shape) <= COLD_POINTS and not run.settings.is_watched:
            return forest.solve_matrix(cost.whole(), a, b, self._rho)
        reg, potentials = self._anneal(run)
        if run.heed_callback():
            return None
        (rows, columns), f, g = self._candidates(reg, potentials)
        costs, (sources, targets) = cost.pairs(rows, columns), self._marginals(reg, potentials)
        network = core.Simplex(sources, targets, f, g, self.scale, FIRST_PENALTY * reg, math.inf)
        network.add(rows, columns, costs)
        simplex.optimise(network)
        start = Vertex.of(network.finish(np.zeros(len(a)))).flows
        start = start._replace(masses=self.mass * start.masses)
        solver = forest.planted(a, b, self._rho, start, cost.pairs(*start[:2]))
        solver.add(rows, columns, costs)
        found = simplex.solve_in_rounds(solver, cost)
        return None if run.heed_callback() else found

    def _marginals(self, reg: float, potentials: Potentials) -> list[np.ndarray]:
        """Those that the potentials of annealing call for, at mass one."""
        found, wholes = [], (potentials.whole_f, potentials.whole_g)
        for side, potential, rho in zip((self.a, self.b), wholes, self._rho, strict=True):
            logs = np.log(side.floored)
            logs = logs - min(reg / rho, 1e100) * (potential - logs)
            shares = np.maximum(np.exp(logs - logs.max()), _LIGHTEST)
            found.append(shares / shares.sum())
        return found

    def _without_simplex(self, run: Run) -> Solution:
        return self._as_annealed(run, UnbalancedProblem.solve)

    def _solution(self, run: Run, found: Vertex) -> Solution:
        self.mass = float(found.masses.sum())
        if not self.mass < np.finfo(self.dtype).max:
            raise InputError("The plan's mass overflows: the costs are far below zero.")
        solution = super()._solution(run, found)
        sums = tuple(np.bincount(found[k], found.masses, self.cost.shape[k]) for k in (0, 1))
        value = found.cost + forest.penalties(sums, (self._given_a, self._given_b), self._rho)
        sides = zip((self.a, self.b), self._all_weights, solution.duals, self._rho, strict=True)
        for side, weights, duals, rho in sides:
            if (is_alone := (weights > 0) & (side.expand(side.weights, 0) == 0)).any():
                value += rho * weights[is_alone].sum()
                duals[is_alone] = _LOST * rho
        return solution._replace(value=value, lower_bound=value - found.gap - found.rounding)
