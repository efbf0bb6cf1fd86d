"""Unregularised transport, solved to an optimal vertex.

Annealing finds the pairs that matter and duals that are nearly right. The network simplex solves
the problem on those pairs, its duals are checked against every pair, and any that they violate
join the next round.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..arrays.ops import Array
from ..compiled import core, tuning
from ..costs.cost import Cost, HostCost, LazyCost, Measurement
from ..costs.sparse import SparseCost
from ..engine import annealing
from ..engine.loop import Run
from ..engine.settings import Settings
from ..engine.stages import cold_start, start_on_a_shortlist, width
from ..engine.stopping import Stop
from ..inputs.weights import checked_weights
from ..kernels.storage import Potentials
from ..linalg import simplex
from ..linalg.simplex import Flows, Vertex
from ..plans.solution import Solution
from ..plans.sparse import SparsePlan
from . import starts
from .exact import Exact, open_gap
from .starts import Start

DIRECT_ENTRIES = 2**21  # of a matrix: up to this size one compiled call is the quickest
_TINY_ENTRIES = 200_000  # too few to be worth a callback, or to hold less than all of a lazy cost
# The simplex's time goes by lines. A narrower matrix counts as this wide, and none may be longer.
_SHORTEST_SIDE, _LONGEST_SIDE = 100, 4096
_MODERATE = 1e-280, 1e280  # the spreads at which annealing neither underflows nor overflows
# The sweeps that annealing may take, and one more for this many points. The simplex alone would be
# done by then. Annealing is slow where the plan must pay costs far above the usual ones.
_ANNEALING_BUDGET, _POINTS_PER_SWEEP = 200, 20
_FIRST_SHARPNESS = 256.0  # spread / reg from which the plan may be sparse enough
_ANNEALING_ERROR, _ANY_ERROR = 1e-3, 2.0  # in l1
_NARROW = 25.0  # annealing ends once a row's mass goes to about this many columns more than it must
_STILL_NARROWING = 0.7  # or once that number falls by less than this factor, as among ties
_KEPT_SHARE = 1e-2  # of an even line: an entry that is not far below it may be a candidate
FEW_PAIRS = 32  # for each point: a sparse cost with no more goes to the simplex whole
_FEW_VALUES = 4  # among the sample of a matrix: annealing cannot choose among so many ties
_HUGE = 1e8  # times the spread of the costs
FIRST_PENALTY = 16.0  # times reg: about how far the duals of annealing are off

Pairs = tuple[np.ndarray, np.ndarray]
"""Rows, and the column that goes with each."""


def is_direct(shape: tuple[int, ...], settings: Settings, is_lazy: bool = False) -> bool:
    """Whether a problem is solved in one compiled call, which nothing can watch or interrupt."""
    if core.is_thin(*shape) and not settings.is_watched:
        return True
    entries = max(shape) * max(min(shape), _SHORTEST_SIDE)
    is_free = entries <= _TINY_ENTRIES or not (is_lazy or settings.is_watched)
    return entries <= DIRECT_ENTRIES and max(shape) <= _LONGEST_SIDE and is_free


class VertexProblem(Exact):
    """Minimise ``<P, M>`` over the plans with at most ``n + m - 1`` entries."""

    cost: HostCost
    _annealed: HostCost
    """That cost, or the shortlist of its pairs on which annealing ran."""
    sees_all_digits = True

    def __init__(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str) -> None:
        super().__init__(cost, a, b, reg, dtype)
        # The simplex takes the caller's own weights, as normalising would round them.
        self._given_a = checked_weights("a", a, cost.shape, 0)[0][self.a.support].copy()
        self._given_b = checked_weights("b", b, cost.shape, 1)[0][self.b.support].copy()

    def solve(self, run: Run) -> Solution:
        found = self._vertex(run)
        return self._without_simplex(run) if found is None else self._solution(run, found)

    def plan(self, solution: Solution) -> Array | SparsePlan:
        if solution.flows is None:
            return super().plan(solution)
        a, b, (i, j, masses) = self.a, self.b, solution.flows
        flows, shape = Flows(a.indices[i], b.indices[j], masses), (a.size, b.size)
        is_lazy = isinstance(self.cost, LazyCost)
        return SparsePlan.of(*flows, shape) if is_lazy else flows.as_matrix(shape, self.dtype)

    def _vertex(self, run: Run) -> Vertex | None:
        """None if the callback stops it, as a plan of the simplex is feasible only at the end."""
        is_lazy = isinstance(self.cost, LazyCost)
        is_small = is_direct(self.cost.shape, run.settings, is_lazy)
        if is_small or not (is_lazy or self._may_anneal(run)):
            return self._solve_matrix()
        if not (found := self._without_annealing(run)):
            reg, potentials = self._anneal(run)
            if run.heed_callback():
                return None
            found = self._solve_among(*self._candidates(reg, potentials), reg)
        if run.heed_callback():
            return None
        has_overflowed = found.stranded and not self.forbids
        return self._with_small_costs(found) if found.hides_costs or has_overflowed else found

    def _may_anneal(self, run: Run) -> bool:
        """For a matrix. It may not at extreme scales, and gains nothing where most costs tie."""
        shape, few = self.cost.shape, _FEW_VALUES
        if math.prod(shape) <= DIRECT_ENTRIES:  # Most points then have a choice of partners.
            few = max(few, min(shape) // 2)
        is_tied = len(np.unique(self.cost.sample())) <= few and not run.settings.is_watched
        return not is_tied and self._is_moderate()

    def _is_moderate(self) -> bool:
        with np.errstate(over="ignore"):
            return _MODERATE[0] < self.scale < _MODERATE[1]

    def _without_annealing(self, run: Run) -> Vertex | None:
        cost, a, b = self.cost, self._given_a, self._given_b
        if isinstance(cost, SparseCost) and cost.matrix.nnz <= FEW_PAIRS * sum(cost.shape):
            return simplex.solve_pairs(*cost.all_pairs(), a, b)
        if positions := cost.on_a_line():
            return self._solve_from(starts.by_sorting(cost, *positions, a, b))
        if merged := cost.distinct(a, b):
            columns = merged.b * (a.sum() / b.sum())
            problem = VertexProblem(merged.cost, merged.a, columns, 0, "float64")
            if (found := problem._vertex(run.for_problem(problem))) and not found.stranded:
                found = problem._in_given_order(found)
                return self._solve_from(starts.of_merged(cost, merged, found, a, b))
        return None

    def _in_given_order(self, found: Vertex) -> Vertex:
        rows, columns = self.a.indices[found.rows], self.b.indices[found.columns]
        f, g = self.a.expand(found.f, 0), self.b.expand(found.g, 0)
        return found._replace(rows=rows, columns=columns, f=f, g=g)

    def _solve_from(self, start: Start, error: float | None = None) -> Vertex:
        """``error`` is about how far the guess of the duals is off. Without one, it has a plan."""
        is_plan, error = error is None, error or self.scale * tuning.CLOSE_GUESS
        widest = self.cost.widest_row() if self.forbids else math.inf
        weights = self._given_a, self._given_b
        network = core.Simplex(*weights, start.f, start.g, self.scale, error, widest)
        network.add(start.rows, start.columns, start.costs)
        if is_plan:
            network.fill_greedily()
        return simplex.solve_in_rounds(network, self.cost)

    def _solve_matrix(self) -> Vertex | None:
        return simplex.solve_matrix(self.cost.whole(), self._given_a, self._given_b, math.inf)

    def _solve_among(self, pairs: Pairs, f: np.ndarray, g: np.ndarray, reg: float) -> Vertex:
        """From some pairs, and the duals of annealing at ``reg``."""
        return self._solve_from(Start(*pairs, self.cost.pairs(*pairs), f, g), FIRST_PENALTY * reg)

    def _without_simplex(self, run: Run) -> Solution:
        return super().solve(run)

    def _as_annealed(self, run: Run, solve: Callable[[Any, Run], Solution]) -> Solution:
        """The plan that ``solve`` gives at the latest ``reg``, once the callback has stopped it."""
        self.reg = run.regs[-1]
        solution = solve(self, run)
        duals, self.reg = tuple(self.reg * potential for potential in solution.duals), 0.0
        return solution._replace(duals=duals, lower_bound=-math.inf, shortfall="found no vertex")

    def _with_small_costs(self, found: Vertex) -> Vertex | None:
        """For a plan that pays huge costs. Only the whole matrix can choose among the others."""
        if not isinstance(self.cost, LazyCost) or math.prod(self.cost.shape) <= DIRECT_ENTRIES:
            return self._solve_matrix()
        # Unless they are the usual ones, the small costs are rounding between points that coincide.
        is_huge = abs(found.cost) > _HUGE * self.mass * self.scale
        return found._replace(gap=math.inf) if is_huge else found

    def _solution(self, run: Run, found: Vertex) -> Solution:
        shortfall = None
        if found.stranded:
            shortfall = f"proved the problem infeasible for {found.stranded:.2g} of the mass"
        elif not found.is_closed(run.settings.rtol):
            shortfall = open_gap(found.relative_gap, run.settings.rtol, found.error)
        run.context.log.update(found.log)
        run.stop = Stop.VERTEX  # How annealing ended says nothing of this plan.
        return Solution(
            0.0,
            Potentials(found.f, found.g, 0, 0),
            Measurement(self.a.weights, self.b.weights, found.cost / (self.mass or 1)),
            found.error,
            flows=found.flows,
            duals=self.for_all_points(found.f, found.g),
            value=found.cost,
            lower_bound=found.lower_bound,
            shortfall=shortfall,
        )

    def _anneal(self, run: Run) -> tuple[float, Potentials]:
        """Lower reg until the plan is sparse, or gets no sparser."""
        run.most_work = _ANNEALING_BUDGET + sum(self.cost.shape) / _POINTS_PER_SWEEP
        cost: Any
        cost, a, b, method = self.cost, self.a.floored, self.b.floored, run.method
        reg, found = self.scale / _FIRST_SHARPNESS, math.inf
        if coarse := cost.coarsen(a, b, 0.0):
            reg = min(reg, coarse.resolution) or reg
        if listed := start_on_a_shortlist(run, reg, self.scale, is_exact=True):
            self._annealed = shortlist = cast(HostCost, listed.cost)
            return listed.reg, run.approach(shortlist, a, b, listed.reg, listed.g, _ANY_ERROR)
        self._annealed, g = cost, cold_start(run, reg, _ANNEALING_ERROR, self.scale)
        path = annealing.Path(self.at_infinite_reg(b), method.extrapolation)
        while True:
            potentials = run.approach(cost, a, b, reg, g, _ANNEALING_ERROR)
            found, before = width(self, cost, reg, potentials.whole_g), found
            if run.stop is not Stop.CONVERGED or not _NARROW < found < _STILL_NARROWING * before:
                return reg, potentials
            path.add(reg, potentials.whole_g)
            reg /= method.ratio
            g = path.guess(reg)

    def _candidates(
        self, reg: float, potentials: Potentials
    ) -> tuple[Pairs, np.ndarray, np.ndarray]:
        """The largest few entries in each line of the entropic plan, and duals that suit them."""
        f = reg * (potentials.whole_f - np.log(self.a.floored))
        g = reg * (potentials.whole_g - self.at_infinite_reg(self.b.floored))
        f -= reg * math.log(max(_KEPT_SHARE * min(self.cost.shape), 1))
        least, rows, columns = self._annealed.price(Potentials(f, g, 0 * f, 0 * g), -reg)
        return (rows, columns), f + np.where(np.isfinite(least), least, 0), g
