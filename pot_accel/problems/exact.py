"""Unregularised transport, certified: anneal until a feasible plan meets a dual bound."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import ALL
from ..arrays.ops import HOST, Array
from ..costs.cost import Cost
from ..engine import annealing
from ..engine.loop import Run
from ..engine.stopping import Stop
from ..plans.solution import Solution
from .entropic import Entropic

_ERROR_SHARE = 0.02  # the share of the gap that the next stage's marginal error may cost
_LOOSEST = 0.02  # the l1 error of the first stage
_ZERO_ROUNDINGS = 256  # a cost within this many rounding errors of its terms counts as zero
_COLDEST = 64  # the smallest reg, in rounding errors of the spread


class Bound(NamedTuple):
    """Duals with ``f + g <= M``, and their objective less all that rounding may have added."""

    f: np.ndarray
    g: np.ndarray
    value: float


class Exact(Entropic):
    """Minimise ``<P, M>``, as the limit of entropic problems."""

    sees_all_digits = False
    """Whether differences of costs matter that are below the rounding of float32."""

    def solve(self, run: Run) -> Solution:
        """Anneal until the gap is ``rtol``, or as far as the method and the arithmetic go."""
        method, xp, rtol = run.method, run.xp, run.settings.rtol
        cost, a, b = self.cost, self.a.floored, self.b.floored
        scale = self.scale
        path = annealing.Path(xp.log(b), "linear")
        guesses = annealing.Path(xp.log(b), method.extrapolation)
        bound, l1 = self._dual_bound(xp.zeros(len(b))), _LOOSEST
        for reg in annealing.endless_regs(method, annealing.first_reg(method, scale, 1)):
            potentials = run.approach(cost, a, b, reg, guesses.guess(reg), l1)
            for each in (path, guesses):
                each.add(reg, potentials.whole_g)
            # The potentials are affine in 1 / reg but for terms that vanish exponentially, so their
            # slope is a far better dual solution than they are themselves.
            slope = path.slope()
            bound = max(bound, self._dual_bound(slope - xp.dot(b, slope)), key=lambda x: x.value)
            solution = run.measure(reg, potentials)
            last = run.stop is not Stop.CONVERGED or reg < _COLDEST * xp.eps * scale
            upper, allowed = float(solution.sums.linear), self._allowed_gap(solution, bound, rtol)
            if last or upper - bound.value <= allowed:
                # What rounding adds to a cost of zero would leave the relative gap open.
                solution = self._feasible(run, solution, iterate=not (last or allowed))
                upper = float(solution.sums.linear)
                allowed = self._allowed_gap(solution, bound, rtol)
                closed = abs(upper - bound.value) <= allowed and solution.error <= 4 * run.floor
                if closed or last:
                    break
            solution = solution._replace(sums=solution.sums._replace(plan=None))  # Free it.
            l1 = min(l1, _ERROR_SHARE * max(upper - bound.value, allowed) / scale)
            if annealing.needs_lightest(reg / method.ratio, 0, scale):
                l1 = min(l1, max(self.lightest, _ERROR_SHARE * allowed / scale))
        return self._certified(run, solution, bound, closed)

    @cached_property
    def scale(self) -> float:
        """The spread of the costs or, if they are all offsets, their size."""
        spread = annealing.spread(self.cost, self.sees_all_digits)
        return spread or float(abs(np.nan_to_num(self.cost.sample(), posinf=0)).max()) or 1.0

    def _certified(self, run: Run, solution: Solution, bound: Bound, closed: bool) -> Solution:
        """A feasible plan with its certificate, in the caller's terms."""
        upper, lower = float(solution.sums.linear), bound.value
        run.context.log["gap"] = gap = abs(upper - lower) / (abs(upper) or abs(lower) or 1.0)
        return solution._replace(
            duals=self.for_all_points(bound.f, bound.g),
            value=self.mass * upper,
            lower_bound=self.mass * lower,
            shortfall=None if closed else open_gap(gap, run.settings.rtol, solution.error),
        )

    def _dual_bound(self, guess: Array) -> Bound:
        """The bound from a guess of the column duals."""
        f = _c_transform(self.cost, guess, 1)
        g = rounded_down(_c_transform(self.cost, f, 0), self.cost.xp.dtype)
        terms = np.concatenate([self.a.weights * f, self.b.weights * g])
        computed = self.cost.rounding * float(abs(f).max() + abs(g).max())
        # Each term has the rounding errors of the weights' normalisation and of the product.
        value = math.fsum(terms.tolist()) - 4 * HOST.eps * float(abs(terms).sum()) - computed
        return Bound(f, g, value)

    def _allowed_gap(self, solution: Solution, bound: Bound, rtol: float) -> float:
        """``rtol`` of the cost; or its rounding error, if it is zero because its terms cancel."""
        upper, plan, xp = float(solution.sums.linear), solution.sums.plan, self.cost.xp
        relative = rtol * min(abs(upper), abs(bound.value))
        size = abs(bound.f).max() + abs(bound.g).max()
        if plan is None or abs(upper) > _ZERO_ROUNDINGS * xp.eps * size:
            return relative
        terms = 0.0
        for rows in xp.blocks(plan.shape):
            P = plan[rows]
            terms += float(abs(P * xp.where(P > 0, self.cost.block(rows, ALL), P)).sum())
        rounding = _ZERO_ROUNDINGS * xp.eps * terms
        return max(relative, rounding) if abs(upper) <= rounding else relative

    def _feasible(self, run: Run, solution: Solution, iterate: bool) -> Solution:
        """Round the plan or, where that would use forbidden pairs, iterate until it need not."""
        if not (iterate or self.forbids):
            return self.rounded(solution)
        finished = run.finish(solution.reg, solution.potentials.whole_g, 4 * run.floor)
        assert finished
        return finished

    def for_all_points(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Duals in the caller's order that cover zero weights, and stay feasible in any dtype."""
        return self._completed(self.a.expand(f, -np.inf), self.b.expand(g, -np.inf))

    def _completed(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the largest feasible duals in place of ``-inf``."""
        cost = self.whole_cost

        def filled(own: np.ndarray, other: np.ndarray, axis: int) -> np.ndarray:
            if (missing := own == -np.inf).any():
                largest = _c_transform(cost, other, axis)
                margin = (cost.rounding + cost.xp.eps) * (abs(largest) + abs(own[~missing]).max())
                return np.where(missing, largest - margin, own)
            return own

        f = filled(f, g, 1)
        return rounded_down(f, self.dtype), rounded_down(filled(g, f, 0), self.dtype)


def open_gap(gap: float, rtol: float, error: float) -> str:
    """How a status tells of a plan that is not proved to be optimal."""
    missed = f"reached a relative gap of {gap:.2g}, not {rtol:.2g}"
    return f"{missed}, with a marginal error of {error:.2g}"


def rounded_down(duals: np.ndarray, dtype: str) -> np.ndarray:
    """Duals that are no larger once they are rounded to ``dtype``."""
    return np.asarray(duals - float(np.finfo(dtype).eps) * abs(duals))


def _c_transform(cost: Cost, other: Array, axis: int) -> np.ndarray:
    """The largest duals that are feasible beside the other side's, which lie along ``axis``.

    A point of zero weight may have no partner, and then gets zero.
    """
    (top,) = cost.xp.to_float64(cost.max_logits(1.0, cost.xp.asarray(other), axis))
    return np.where(np.isfinite(top), -top, 0)
