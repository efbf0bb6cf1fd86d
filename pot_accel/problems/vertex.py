"""Unregularised transport, solved to an optimal vertex.

Annealing finds the pairs that matter and duals that are nearly right. POT's network simplex solves
the problem on those pairs, its duals are checked against every pair, and any that they violate
join the next round. Each round works on the costs less the last duals, in units of a *penalty* at
which mass may stay behind. That keeps it feasible and precise, and its duals from moving further.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from ..arrays.blocks import ALL, spread_out
from ..arrays.ops import HOST, Array
from ..costs.cost import HostCost, LazyCost, Measurement
from ..engine import annealing
from ..engine.loop import Run, Stop
from ..engine.stages import cold_start
from ..kernels.entries import as_sparse
from ..kernels.storage import Anchor, Potentials
from ..linalg import simplex
from ..linalg.simplex import Counts, Flows
from ..plans.solution import Solution, marginal_error
from ..plans.sparse import SparsePlan
from .exact import ZERO_ROUNDINGS, Bound, Exact

DIRECT_ENTRIES = 200_000  # up to this size the simplex alone is the quickest
_FIRST_SHARPNESS = 256.0  # spread / reg from which the plan may be sparse enough
_ANNEALING_ERROR = 1e-3  # in l1
_NARROW = 25.0  # annealing ends once a row's mass goes to about this many columns more than it must
_STILL_NARROWING = 0.7  # or once that number falls by less than this factor, as among ties
_FEWEST = 8.0  # candidates come from a plan of at least this width, or duals need many rounds
_PROBED_ROWS = 32  # by which it is judged
_KEPT_SHARE = 3e-3  # of its row or column: a larger entry is a candidate, and a smaller one may be
_MOST_PER_POINT = 10  # candidates; among ties that share is raised to keep to this
_FIRST_PENALTY = 16.0  # times reg: about how far the duals of annealing are off
_PENALTY_GROWTH = 4.0  # after a round that leaves mass behind
CLOSE = 1e-10  # a reduced cost below this share of the plan's cost counts as zero
_REFINEMENTS = 3  # the most rounds that only repeat the last one with more digits


class _Round(NamedTuple):
    """A plan that is optimal among some pairs, and feasible duals."""

    flows: Flows
    f: np.ndarray
    g: np.ndarray
    left_behind: float = 0.0


class Vertex(Exact):
    """Minimise ``<P, M>`` over the plans with at most ``n + m - 1`` entries."""

    cost: HostCost

    def solve(self, run: Run) -> Solution:
        n, m = self.cost.shape
        counts = Counts.of(self.a.weights, self.b.weights)
        if n * m > DIRECT_ENTRIES and min(n, m) > 1:
            reg, potentials = self._anneal(run)
            if run.stop is Stop.CALLBACK:
                return super().solve(run)
            keys, g = self._candidates(reg, potentials), reg * potentials.whole_g
            found = self._improve(run, counts, keys, g - g @ self.b.weights, _FIRST_PENALTY * reg)
        else:
            found = self._directly(run, counts)
        solution, bound, closed = self._judge(run, found)
        if not (closed or found.left_behind):
            # Duals may be far larger than they need be, and too coarse to prove the plan right.
            keys = found.flows.rows * m + found.flows.columns
            small = abs(solution.sums.linear) or self.scale * HOST.eps
            solution, bound, closed = self._judge(
                run, self._improve(run, counts, keys, np.zeros(m), small)
            )
        solution = self.certified(run, solution, bound, closed)
        if found.left_behind:
            shortfall = f"proved the problem infeasible for {found.left_behind:.2g} of the mass"
            return solution._replace(shortfall=shortfall)
        return solution

    def plan(self, solution: Solution) -> Array | SparsePlan:
        if solution.flows is None:
            return super().plan(solution)
        a, b, (i, j, masses) = self.a, self.b, solution.flows
        i, j = np.arange(a.size)[a.support][i], np.arange(b.size)[b.support][j]
        if isinstance(self.cost, LazyCost):
            return SparsePlan(
                scipy.sparse.csr_matrix((self.mass * masses, (i, j)), (a.size, b.size))
            )
        plan = np.zeros((a.size, b.size), self.dtype)
        plan[i, j] = self.mass * masses
        return plan

    def _directly(self, run: Run, counts: Counts) -> _Round:
        """The simplex on all pairs."""
        M = self.cost.block(ALL, ALL).astype(np.float64)
        M -= M.min(1, keepdims=True)
        if self.forbids:
            keys = np.flatnonzero(math.inf > M)
            return self._improve(run, counts, keys, np.zeros(M.shape[1]), self.scale)
        unit = M.max() or 1.0
        plan, g = simplex.solve_dense(counts, M / unit)
        g = unit * (g - g @ self.b.weights)
        return self._improve(run, counts, np.flatnonzero(plan), g, unit, plan)

    def _anneal(self, run: Run) -> tuple[float, Potentials]:
        """Lower reg until the plan is sparse, or gets no sparser."""
        cost, a, b, method = self.cost, self.a.floored, self.b.floored, run.method
        reg, width = self.scale / _FIRST_SHARPNESS, math.inf
        if coarse := cost.coarsen(a, b, 0.0):
            reg = min(reg, coarse.resolution) or reg
        g = cold_start(run, reg, _ANNEALING_ERROR, self.scale)
        path = annealing.Path(np.log(b), method.extrapolation)
        while True:
            potentials = run.approach(cost, a, b, reg, g, _ANNEALING_ERROR)
            width, before = self._width(reg, potentials.whole_g), width
            if run.stop is not Stop.CONVERGED or not _NARROW < width < _STILL_NARROWING * before:
                return reg, potentials
            path.add(reg, potentials.whole_g)
            reg /= method.ratio
            g = path.guess(reg)

    def _width(self, reg: float, g: np.ndarray) -> float:
        """The perplexity of a typical row of the plan, over the least that its weight allows."""
        rows = spread_out(self.cost.shape[0], _PROBED_ROWS)
        shares = scipy.special.softmax(g - self.cost.block(rows, ALL) / reg, 1)
        a = self.a.weights[rows]
        needed = np.maximum(a / (shares @ self.b.weights), 1)
        return math.exp(a @ (scipy.special.entr(shares).sum(1) - np.log(needed)) / a.sum())

    def _candidates(self, reg: float, potentials: Potentials) -> np.ndarray:
        """The large entries of the entropic plan and a sample of the rest, as ``i * m + j``."""
        a, b = self.a.floored, self.b.floored
        g = potentials.whole_g
        while self._width(reg, g) < min(_FEWEST, len(b) / 2) and reg < self.scale:
            reg, g = 1.5 * reg, (g + 0.5 * np.log(b)) / 1.5
        storage = self.cost.truncated(Anchor(1 / reg, g, np.log(a), np.log(b), 1.0))
        K = as_sparse(storage, len(b))
        i = np.repeat(np.arange(len(a)), np.diff(K.indptr))
        shares = K.data * (a / K.sum(1))[i] / np.minimum(a[i], b[K.indices])
        odds, most = np.minimum(shares / _KEPT_SHARE, 1), _MOST_PER_POINT * (len(a) + len(b))
        while (expected := odds.sum()) > 1.1 * most:
            shares *= most / expected
            odds = np.minimum(shares / _KEPT_SHARE, 1)
        # Systematic sampling: an entry is drawn where the running sum passes a whole number.
        drawn = np.diff(np.floor(odds.cumsum()), prepend=0) > 0
        return np.asarray(i[drawn] * len(b) + K.indices[drawn])

    def _improve(
        self,
        run: Run,
        counts: Counts,
        keys: np.ndarray,
        g: np.ndarray,
        penalty: float,
        plan: np.ndarray | None = None,
    ) -> _Round:
        """Rounds from the pairs ``keys`` and the duals ``g``, until the plan is optimal."""
        cost, (n, m), refinements = self.cost, self.cost.shape, 0
        keys = np.sort(keys)
        i, j = np.divmod(keys, m)
        costs, f = cost.pairs(i, j), np.full(n, math.inf)
        np.minimum.at(f, i, costs - g[j])
        f[f == math.inf] = 0
        dust, highest = (n + m) * counts.unit, math.nan
        flows, left = None if plan is None else Flows(i, j, counts.unit * plan[i, j]), 0.0
        while True:
            if flows is None:
                reduced = (costs - g[j] - f[i]) / penalty
                near = reduced < 2  # The others cost more than leaving the mass behind.
                flows, change, left = simplex.solve_elastic(
                    counts, i[near], j[near], np.maximum(reduced[near], 0)
                )
                g = g + penalty * change
                run.context.log["n_simplex"] = run.context.log.get("n_simplex", 0) + 1
            used = costs[keys.searchsorted(flows.rows * m + flows.columns)]
            known = np.full(n, math.inf)  # The rows' duals among the pairs so far.
            np.minimum.at(known, i, costs - g[j])
            cheapest = cost.cheapest(np.where(known < math.inf, known, f), g)
            found = cost.pairs(cheapest.rows, cheapest.columns)
            # Computed in bulk, the costs may differ from those of single pairs by their rounding.
            f, exact_f = cheapest.f, np.full(n, math.inf)
            np.minimum.at(exact_f, cheapest.rows, found - g[cheapest.columns])
            noise = 2 * abs(f - exact_f).max() + 64 * HOST.eps * (abs(f) + abs(g).max())
            noise += CLOSE * (flows.masses @ abs(used))
            worst = (used - g[flows.columns] - f[flows.rows] - noise[flows.rows]).max(initial=0)
            if not worst > 0 and left <= dust:
                return _Round(flows, f, g)
            violated = (f < known - noise).any()
            if left > dust:
                if not violated and math.isnan(highest):
                    highest = 4 * (n + m) * (cost.widest_row() + self.scale)
                if not violated and penalty > highest:
                    return _Round(flows, f, g, left)
                penalty *= _PENALTY_GROWTH
            elif not violated:
                if (refinements := refinements + 1) > _REFINEMENTS:
                    return _Round(flows, f, g)
                penalty = min(penalty, (n + m) * worst)
            keys, first = np.unique(
                np.append(keys, cheapest.rows * m + cheapest.columns), return_index=True
            )
            costs, (i, j), flows = np.append(costs, found)[first], np.divmod(keys, m), None

    def _judge(self, run: Run, found: _Round) -> tuple[Solution, Bound, bool]:
        """A round's plan and its bound, and whether those meet."""
        (i, j, masses), (n, m), cost = found.flows, self.cost.shape, self.cost
        terms = masses * cost.pairs(i, j)
        sums = Measurement(
            np.bincount(i, masses, n), np.bincount(j, masses, m), math.fsum(terms.tolist())
        )
        error = marginal_error(HOST, sums, self.a.weights, self.b.weights)
        f = found.f - HOST.eps * abs(found.f)
        bound = self.bound_of(f, found.g)
        closed = is_closed(sums.linear, float(abs(terms).sum()), bound.value, run.settings.rtol)
        if not closed and sums.linear == 0:
            bound = max(bound, self.dual_bound(np.zeros(m)), key=lambda x: x.value)
            closed = bound.value == 0
        solution = Solution(0.0, Potentials(f, found.g, 0, 0), sums, error, flows=found.flows)
        return solution, bound, closed and not found.left_behind


def is_closed(cost: float, size: float, bound: float, rtol: float) -> bool:
    """Whether a cost is within ``rtol`` of its bound, or zero to the rounding of its terms."""
    rounding = ZERO_ROUNDINGS * HOST.eps * size
    allowed = rounding if abs(cost) <= rounding else rtol * min(abs(cost), abs(bound))
    return abs(cost - bound) <= allowed
