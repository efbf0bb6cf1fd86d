"""Unregularised transport, certified: anneal until a feasible plan meets a dual bound."""

import math

import numpy as np

from ..arrays.ops import Array
from ..costs.cost import Cost
from ..engine import annealing
from ..engine.loop import Run, Stop
from ..plans.solution import Solution
from .entropic import Entropic

_ERROR_SHARE = 0.02  # the share of the gap that the next stage's marginal error may cost
_LOOSEST = 0.02  # the l1 error of the first stage
_ROUNDINGS = 256  # a cost within this many rounding errors of the spread counts as zero
_COLDEST = 64  # the smallest reg, in rounding errors of the spread


class Exact(Entropic):
    """Minimise ``<P, M>``, as the limit of entropic problems."""

    def solve(self, run: Run) -> Solution:
        """Anneal until the gap is ``rtol``, or as far as the method and the arithmetic go."""
        method, xp, rtol = run.method, run.xp, run.settings.rtol
        cost, a, b = self.cost, self.a.floored, self.b.floored
        scale = annealing.spread(cost) or float(abs(np.nan_to_num(cost.sample(), posinf=0)).max())
        scale = scale or 1.0
        resolution = _ROUNDINGS * xp.eps * scale
        path = annealing.Path(xp.log(b), "linear")
        guesses = annealing.Path(xp.log(b), method.extrapolation)
        lower, duals, l1 = -math.inf, (a, b), _LOOSEST
        for reg in annealing.endless_regs(method, annealing.first_reg(method, scale)):
            potentials = run.approach(cost, a, b, reg, guesses.guess(reg), l1)
            for each in (path, guesses):
                each.add(reg, potentials.whole_g)
            # The potentials are affine in 1 / reg but for terms that vanish exponentially, so their
            # slope is a far better dual solution than they are themselves.
            f, g = _feasible_duals(cost, path.slope())
            if (bound := float(xp.dot(a, f) + xp.dot(b, g))) > lower:
                lower, duals = bound, (f, g)
            solution = run.measure(reg, potentials)
            last = run.stop is not Stop.CONVERGED or reg < _COLDEST * xp.eps * scale
            upper = float(solution.sums.linear)
            size = max(abs(upper), abs(lower))
            allowed = resolution if size <= resolution else rtol * min(abs(upper), abs(lower))
            if last or upper - lower <= allowed:
                solution = self._feasible(run, solution)
                upper = float(solution.sums.linear)
                closed = upper - lower <= allowed and solution.error <= 4 * run.floor
                if closed or last:
                    break
            solution = solution._replace(sums=solution.sums._replace(plan=None))  # Free it.
            l1 = min(l1, _ERROR_SHARE * max(upper - lower, allowed) / scale)
            if annealing.needs_lightest(reg / method.ratio, 0, scale):
                l1 = min(l1, max(self.lightest, _ERROR_SHARE * allowed / scale))
        run.context.log["gap"] = gap = max(upper - lower, 0.0) / abs(upper) if upper else 0.0
        shortfall = (
            f"reached a relative gap of {gap:.2g}, not {rtol:.2g}, "
            f"with a marginal error of {solution.error:.2g}"
        )
        return solution._replace(
            duals=self._for_all_points(*duals),
            value=self.mass * upper,
            lower_bound=self.mass * lower,
            shortfall=None if closed else shortfall,
        )

    def _feasible(self, run: Run, solution: Solution) -> Solution:
        if not self.forbids:
            return self.rounded(solution)
        # Rounding would use forbidden pairs, so iterate until there is nothing left to round.
        finished = run.finish(solution.reg, solution.potentials.whole_g, 4 * run.floor)
        assert finished
        return finished

    def _for_all_points(self, f: Array, g: Array) -> tuple[Array, Array]:
        """Feasible duals in the caller's order, the points of zero weight included."""
        xp = self.cost.xp
        if self.cost is not self.whole_cost:
            known = xp.asarray(self.b.expand(xp.to_numpy(g), -np.inf))
            f, g = _feasible_duals(self.whole_cost, known)
        return np.nan_to_num(xp.to_numpy(f), posinf=0), np.nan_to_num(xp.to_numpy(g), posinf=0)


def _feasible_duals(cost: Cost, g: Array) -> tuple[Array, Array]:
    """The largest ``f`` with ``f + g <= M``, and then the largest such ``g``."""
    f = -cost.max_logits(1.0, g, 1)
    return f, -cost.max_logits(1.0, f, 0)
