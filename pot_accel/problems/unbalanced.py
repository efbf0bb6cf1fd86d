"""Unbalanced transport: the marginals are pulled towards the weights by KL penalties.

The problem is that of Chizat et al., "Scaling Algorithms for Unbalanced Transport Problems". Their
dual variables, over ``reg``, are our ``phi`` and ``psi``, and ``k = rho / reg`` for each side:

    P = a b' * exp(phi + psi - M / reg)
    is optimal if  P 1 = a * exp(-phi / k1)  and  P' 1 = b * exp(-psi / k2).

We call those right sides the targets. The engine's ``f`` and ``g`` are ``phi + log(a)`` and
``psi + log(b)``. A side's term of the dual is its soft minimum, ``-k log <a, exp(-phi / k)>``.

Constants added to the potentials only scale the plan and the targets, and their best values have a
closed form. So the methods work on a plan and targets of mass one (`unbalanced_dual`), where the
slow mode ``(phi + t, psi - t)`` does not exist and no mass can overflow. `UnbalancedProblem`
then mends what the error does not see, and puts the constants back.
"""

import math
from typing import Any

import numpy as np
from scipy.special import rel_entr

from ..arrays.ops import HOST, Array, dtype_name
from ..compiled import tuning
from ..costs.cost import Cost, Measurement
from ..engine.loop import Run
from ..engine.objective import Objective
from ..engine.problem import Problem
from ..engine.stages import solve_from, solve_regularised
from ..guards.errors import InputError
from ..inputs.weights import checked_weights
from ..kernels.storage import Potentials
from ..plans.solution import Solution
from .unbalanced_dual import Penalty, UnbalancedDual

_TARGET_ROUNDINGS = 100  # a target is the exponential of logarithms that may be this large
_STEP_ROUNDINGS = 4  # in a step, which the target of a weak penalty magnifies
_SAME_MASS = 4  # masses that differ by this many rounding errors are equal, however large rho is
_HARMFUL_GAP = 1e-10  # a gap between potentials is narrowed if its rounding error is above this


class UnbalancedProblem(Problem):
    """Minimise ``<P, M> + reg KL(P | a x b) + rho[0] KL(P 1 | a) + rho[1] KL(P' 1 | b)``."""

    has_penalties = True

    def __init__(
        self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, rho: tuple[float, float]
    ) -> None:
        self._mass_rounding = mass_rounding(a, b, dtype)
        a, _ = checked_weights("a", a, cost.shape, 0)
        b, _ = checked_weights("b", b, cost.shape, 1)
        # Summed just as `_kept` is, since a huge penalty would magnify any other rounding.
        self._rho, self._masses = rho, (float(a.sum()), float(b.sum()))
        if forbids := cost.validate():
            a, b = _with_partners(cost, a, b, rho)
        self._kept = float(a.sum()), float(b.sum())
        """The masses of the points that have a partner."""
        self._offsets: tuple[Array, Array] = 0.0, 0.0
        """What `_with_narrow_gaps` has taken out of the potentials."""
        Problem.__init__(self, cost, a / a.sum(), b / b.sum(), max(self._kept), reg, dtype, forbids)
        self.objective, self.may_be_infeasible = self._dual, False
        # Where pairs are forbidden, mass may have to be destroyed, whatever that costs.
        self.forced_cost = min(*rho, reg / cost.xp.eps) if forbids else 0.0

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        xp, wholes = self.cost.xp, (potentials.whole_f, potentials.whole_g)
        rows, columns = (
            self._step(side, reg, xp.log(xp.clip(found, xp.tiny, None)), wholes[side])[1]
            for side, found in enumerate((sums.rows, sums.columns))
        )
        rows, columns = xp.to_float64(rows, columns)
        return rows, columns

    @property
    def least_error(self) -> float:
        magnified = _STEP_ROUNDINGS / Penalty(HOST, min(self._rho), self.reg).target_tau
        return max(super().least_error, max(_TARGET_ROUNDINGS, magnified) * HOST.eps)

    def solve(self, run: Run) -> Solution:
        solution = self._with_narrow_gaps(run, solve_regularised(run))
        solution = self._with_light_points_updated(run, solution)
        return self._with_constants(solution, run.settings.reference_mass)

    def _dual(self, *arguments: Any) -> Objective:
        return UnbalancedDual(self._rho, self._offsets, *arguments)

    def _step(
        self, side: int, reg: float, log_sums: Array, potential: Array
    ) -> tuple[Array, Array]:
        """`Penalty.step` for the rows (side 0) or the columns, at their true weights."""
        xp = self.cost.xp
        log_weights = xp.asarray(np.log((self.a, self.b)[side].weights))
        phi = potential + self._offsets[side] - log_weights
        return Penalty(xp, self._rho[side], reg).step(log_weights, log_sums, phi)

    def _with_narrow_gaps(self, run: Run, solution: Solution) -> Solution:
        """The solution again, if its potentials are so far apart that their rounding hides costs.

        Forbidden pairs can split the plan into blocks whose potentials differ by ``rho / reg``.
        No mass crosses such a gap, so the kernel gives the same plan with a far narrower one.
        """
        xp, gamma = self.cost.xp, 1 / self.reg
        if solution.shortfall or not self.forbids:
            return solution
        (g,) = xp.to_float64(solution.potentials.whole_g)
        order = np.argsort(g)
        if (widest := (gaps := np.diff(g[order])).max(initial=0)) * xp.eps < _HARMFUL_GAP:
            return solution
        if widest <= (impassable := gamma * self.cost.widest_row() - math.log(xp.tiny)):
            return solution
        narrow = np.zeros(len(g))
        narrow[order[1:]] = np.minimum(gaps, impassable).cumsum()
        wide, narrow = xp.asarray(g), xp.asarray(narrow)
        tops = [self.cost.max_logits(gamma, x, 1) for x in (narrow, wide)]
        self._offsets = tops[0] - tops[1], wide - narrow
        return solve_from(run, narrow)

    def _with_light_points_updated(self, run: Run, solution: Solution) -> Solution:
        """The solution after Sinkhorn's step at the points that hold next to no mass.

        Those hardly count in the error, so a method may leave their potentials far off.
        """
        xp, sides, (f, g, df, dg) = self.cost.xp, (self.a, self.b), solution.potentials
        anchors, corrections, moved = (f, g), [df, dg], False
        for k in (1, 0) if run.method._moves_rows else (1,):
            sums = solution.sums.columns if k else solution.sums.rows
            weights = xp.asarray(sides[k].weights)
            is_unseen = sums < tuning.LIGHT_PER_TOL * run.tol
            light = is_unseen * (sums < tuning.LIGHT_PER_WEIGHT * weights)
            if solution.shortfall or not xp.floats(xp.asarray(light).sum())[0]:
                continue
            own, other = (anchors[side] + corrections[side] for side in (k, 1 - k))
            log_sums = own + self.cost.log_sums(1 / self.reg, other, 1 - k)
            step, _ = self._step(k, self.reg, log_sums, own)
            corrections[k], moved = xp.where(light, corrections[k] + step, corrections[k]), True
        if not moved:
            return solution
        for k, side in enumerate(sides):  # `Run.measure` adds these again.
            if side.floor_offset is not None:
                corrections[k] = corrections[k] - xp.asarray(side.floor_offset)
        updated = run.measure(self.reg, Potentials(f, g, corrections[0], corrections[1]))
        return updated if updated.error <= run.tol else solution

    def _with_constants(self, solution: Solution, reference_mass: bool) -> Solution:
        """The solution with the caller's potentials and value. This sets the plan's `mass`."""
        xp, sides, sums = self.cost.xp, (self.a, self.b), solution.sums
        f, g, df, dg = solution.potentials
        f, g = f + self._offsets[0], g + self._offsets[1]
        f, g, df, dg, *marginals = xp.to_float64(f, g, df, dg, sums.rows, sums.columns)
        potentials, penalties = [f + df, g + dg], [Penalty(HOST, x, self.reg) for x in self._rho]
        weights, ks = [side.weights for side in sides], [penalty.k for penalty in penalties]
        softmins = list(map(_soft_minimum, penalties, weights, potentials, marginals))
        logs, log_ratios = np.log(self._kept), self._log_mass_ratios(ks, sum(softmins))

        # The constants are taken from the side with the smaller k, where they lose no digits.
        soft, hard = (0, 1) if ks[0] <= ks[1] else (1, 0)
        constant = logs[soft] - softmins[soft] - ks[soft] * log_ratios[soft]
        log_mass = logs[soft] + log_ratios[soft]
        potentials[soft] += constant
        potentials[hard] += log_mass - constant
        if not log_mass < math.log(np.finfo(self.dtype).max):
            raise InputError(
                f"The plan's mass, exp({log_mass:.4g}), overflows: the costs are far below zero."
            )
        self.mass = math.exp(log_mass)

        # The dual objective, in terms that do not cancel when rho is large.
        value = self.reg * self.mass * (sum(softmins) + log_mass - logs.sum() - 1)
        if reference_mass:
            value += self.reg * math.prod(self._masses)
        each = zip(self._rho, self._masses, self._kept, log_ratios, strict=True)
        for rho, mass, kept, log_ratio in each:
            if rho < math.inf:
                value += rho * (mass - kept + _kl_of_masses(self.mass, kept, log_ratio))
        duals = self.a.expand(potentials[0], -np.inf), self.b.expand(potentials[1], -np.inf)
        return solution._replace(duals=duals, value=value)

    def _log_mass_ratios(self, ks: list[float], dual: float) -> list[float]:
        """``log(sum(P) / sum(a))`` and the same for ``b``, from the dual objective at mass one.

        They follow from ``sum(P) = <a, exp(-phi / k1)> = <b, exp(-psi / k2)>``.
        """
        logs = np.log(self._kept)
        same = abs(self._kept[0] - self._kept[1]) <= self._mass_rounding * self._kept[0]
        difference = 0.0 if same else float(logs[1] - logs[0])
        return [
            sign * difference / (1 + ks[own] / (1 + ks[other])) + (logs[own] - dual) / (1 + sum(ks))
            for own, other, sign in ((0, 1, 1), (1, 0, -1))
        ]


def mass_rounding(a: Any, b: Any, dtype: str) -> float:
    """The relative difference within which the masses of these weights count as equal."""
    is_single = any(dtype_name(w) == "float32" for w in (a, b) if hasattr(w, "dtype"))
    return _SAME_MASS * float(np.finfo("float32" if is_single else dtype).eps)


def _kl_of_masses(mass: float, other: float, log_ratio: float) -> float:
    """``KL(mass | other)``, where ``log_ratio`` is ``log(mass / other)`` with all its digits."""
    if abs(t := log_ratio) < tuning.SERIES_BELOW:
        return other * t * t * (1 / 2 + t * (1 / 3 + t * (1 / 8 + t / 30)))
    return mass * t + (other * -math.expm1(t) if t < 1 else other - mass)


def _soft_minimum(
    penalty: Penalty, weights: np.ndarray, potential: np.ndarray, sums: np.ndarray
) -> float:
    """`Penalty.soft_minimum` of ``potential - log(weights)``, at a solution with these sums.

    For a small ``k`` one inaccurate potential would decide it. The optimal sums attain it as
    ``<sums, phi> + k KL(sums | weights)``, where each point counts only by its mass.
    """
    phi, sums = potential - np.log(weights), sums / sums.sum()
    if penalty.k < 1:
        return float(sums @ phi + penalty.k * rel_entr(sums, weights).sum())
    return penalty.soft_minimum(weights, phi)[0]


def _with_partners(
    cost: Cost, a: np.ndarray, b: np.ndarray, rho: tuple[float, float]
) -> list[np.ndarray]:
    """The weights, with zeros for the points that have no allowed pair and so lose their mass."""
    xp, kept = cost.xp, []
    partners = cost.allowed_weight(xp.asarray(a > 0), xp.asarray(b > 0))
    for line, weights, penalty, count in zip(("row", "column"), (a, b), rho, partners, strict=True):
        alone = (weights > 0) & (xp.to_numpy(count) == 0)
        if alone.any() and (penalty == math.inf or alone[weights > 0].all()):
            raise InputError(
                f"The problem is infeasible: {line} {alone.argmax()} has no allowed pair, and "
                + ("its marginal is fixed." if penalty == math.inf else "nor has any other.")
            )
        kept.append(np.where(alone, 0, weights))
    return kept
