"""Unbalanced transport: the marginals are pulled towards the weights by KL penalties.

The plan is ``P = a b' * exp(phi + psi - M / reg)``, and with ``k = rho / reg`` it is optimal if its
rows sum to ``a * exp(-phi / k1)`` and its columns to ``b * exp(-psi / k2)``. Constants added to the
potentials only scale the plan and those two targets, and their best values have a closed form. So
the methods work on a plan and targets of mass one, where the slow mode ``(phi + t, psi - t)`` does
not exist and no mass can overflow. `Unbalanced.solve` puts the constants back.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import rel_entr

from ..arrays.ops import HOST, Array, Ops
from ..costs.cost import Cost, Measurement
from ..engine.loop import Run
from ..engine.objective import Objective, Point
from ..engine.problem import Problem
from ..engine.stages import solve_regularised
from ..guards.errors import InputError, Unsupported
from ..inputs.weights import checked_weights
from ..kernels.storage import Potentials
from ..linalg.hessian import Hessian
from ..plans.solution import Solution

_STIFFEST = 1e-3  # the least k at which targets are measured: they carry 1 / k times the rounding
_STIFFEST_FLOAT32 = 0.5  # the same in float32, which has far fewer digits to lose
_SERIES_BELOW = 1e-3  # the range of phi / k under which a soft minimum is taken from its expansion
_UNSEEN = 1e3  # a column below this many times the tolerance is not resolved by it
_DESTROYED = 1e-2  # and one below this share of its weight as well gets an exact step at the end
_LIGHTEST = 25.0  # nats: the kernel keeps the entries of columns down to this share of their weight


class Penalty:
    """The pull on one marginal, in units of ``reg``. An infinite one fixes it."""

    def __init__(self, xp: Ops, k: float) -> None:
        self.xp, self.k = xp, k
        self.kappa = 1 / (1 + k)
        self.tau = k * self.kappa if k < math.inf else 1.0
        """The power in Sinkhorn's update, ``u = (a / K v) ** tau``. It is ``1 - kappa``."""
        self.softness = max(self.tau, _STIFFEST if xp.eps < 1e-10 else _STIFFEST_FLOAT32)
        """Sinkhorn's step over ``log(target / sums)``: ``tau``, unless that is tiny."""

    def step(self, log_weights: Array, log_sums: Array, potential: Array) -> tuple[Array, Array]:
        """Sinkhorn's step in a potential, and the target of mass one for the sums."""
        step = self.tau * (log_weights - log_sums) - self.kappa * potential
        target, log_mass = _normalised(self.xp, log_sums + step / self.softness)
        return step - self.softness * log_mass, target

    def soft_minimum(self, weights: Array, potential: Array) -> tuple[float, float]:
        """``-k log <weights, exp(-potential / k)>``, and the size of its terms."""
        xp, k = self.xp, self.k
        low, high = xp.floats(potential.min(), potential.max())
        if high - low < _SERIES_BELOW * k:
            mean = xp.dot(weights, x := potential - low)
            x = x - mean
            mean, second, third = xp.floats(
                mean, xp.dot(weights * x, x), xp.dot(weights * x, x * x)
            )
            return low + mean - (second / 2 - third / (6 * k)) / k, max(abs(low), abs(high))
        (total,) = xp.floats(xp.dot(weights, xp.exp((low - potential) / k)))
        return (low - k * math.log(total), abs(low) + k) if total > 0 else (math.nan, math.nan)


def _normalised(xp: Ops, logs: Array) -> tuple[Array, Array]:
    """``exp(logs)`` scaled to mass one, with no entry zero; and the logarithm of its mass."""
    top = logs.max()
    values = xp.exp(xp.clip(logs - top, math.log(xp.tiny) / 2, None))
    total = values.sum()
    return values / total, top + xp.log(total)


class UnbalancedDual(Objective):
    """``softmin(phi) + softmin(psi) - log(sum(P))``, which ignores the constants in both."""

    def __init__(
        self, rho: tuple[float, float], cost: Cost, a: Array, b: Array, reg: float, *rest: Any
    ) -> None:
        self._rows, self._columns = (Penalty(cost.xp, side / reg) for side in rho)
        self._built_for: Any = None
        super().__init__(cost, a, b, reg, *rest)

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        xp, kernel, row_penalty = self.xp, self.kernel, self._rows
        v = kernel.column_scaling(g)
        if self._built_for is not kernel.anchor:
            self._prepare()
        log_w, w = self._log_w, self._w
        if relaxation != 1:
            log_w = (1 - relaxation) * (f - kernel.f_absorbed) + relaxation * log_w
            w = xp.exp(log_w := log_w - log_w.max())
        power = -relaxation * row_penalty.tau
        s, t = kernel.storage.product(v, w, power, self._rough)
        self.counts["n_sweeps"] += 1
        log_s = xp.log(s)
        log_u = log_w + power * log_s
        rows, log_mass = _normalised(xp, log_u + log_s)
        f = kernel.f_absorbed + (log_u - log_mass)
        phi, psi = f + self._phi_origin, g + self._psi_origin
        row_target = rows
        if relaxation != 1:
            row_target = row_penalty.step(self.log_a, xp.log(rows), phi)[1]

        # Truncation may have taken up to the floor from a column, so it may not be sent lower.
        found = v * t / xp.exp(log_mass)
        columns = xp.maximum(found, self._floor)
        step, target = self._columns.step(self.log_b, xp.log(columns), psi)
        step = xp.where((found > self._floor) + (step > 0), step, self._zero)
        target = xp.maximum(target, self._floor)
        _, _, (l1, l2, _, _, low, high) = xp.summarise(row_target, target, f, g, rows, columns, 0.0)
        first, first_size = row_penalty.soft_minimum(self.a, phi)
        second, second_size = self._columns.soft_minimum(self.b, psi)
        dual = first + second, first_size + second_size
        return Point(f, g, rows, columns, row_target, target, step, l1, l2, *dual, low, high)

    def row_step(self, point: Point) -> Array:
        return self._rows.step(self.log_a, self.xp.log(point.rows), point.f + self._phi_origin)[0]

    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        """That of the dual with its constants held, which gives the same Newton step."""
        row_extra = (1 / self._rows.tau - 1) * point.row_target
        column_extra = (1 / self._columns.softness - 1) * point.column_target + damping
        plan = self.kernel.plan(point.f, point.g)
        return Hessian(plan, point.rows, point.columns, column_extra, row_extra)

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        xp, g = self.xp, g - self.xp.sort(g)[len(g) // 2]
        _, target = self._columns.step(self.log_b, self.log_b, g - self.log_b)
        super()._start_from(g, self.log_b + xp.clip(xp.log(target) - self.log_b, -_LIGHTEST, 0))

    def _prepare(self) -> None:
        """What stays the same until the kernel is built again."""
        xp, kernel = self.xp, self.kernel
        self._built_for, self._zero = kernel.anchor, xp.zeros(1)
        log_w = self.log_a + self._rows.kappa * kernel.storage.row_max
        self._log_w = log_w - log_w.max()
        self._w = xp.exp(self._log_w)
        self._floor = xp.clip(
            xp.exp(kernel.anchor.log_b - kernel.storage.depth), xp.tiny**0.8, None
        )
        self._phi_origin = kernel.f_origin - self.log_a
        self._psi_origin = kernel.g_origin - self.log_b


class Unbalanced(Problem):
    """Minimise ``<P, M> + reg KL(P | a x b) + rho[0] KL(P 1 | a) + rho[1] KL(P' 1 | b)``."""

    def __init__(
        self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, rho: tuple[float, float]
    ) -> None:
        a, a_mass = checked_weights("a", a, cost.shape, 0)
        b, b_mass = checked_weights("b", b, cost.shape, 1)
        if forbids := cost.validate():
            a, b = _with_partners(cost, a, b, rho)
        self._rho, self._masses = rho, (a_mass, b_mass)
        self._kept = float(a.sum()), float(b.sum())
        """The masses of the points that have a partner."""
        super().__init__(cost, a / a.sum(), b / b.sum(), max(self._kept), reg, dtype, forbids)
        self.objective = partial(UnbalancedDual, rho)

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        xp, targets = self.cost.xp, []
        found, parts = (sums.rows, sums.columns), (potentials.whole_f, potentials.whole_g)
        for side, rho, have, whole in zip((self.a, self.b), self._rho, found, parts, strict=True):
            log_weights = xp.asarray(np.log(side.weights))
            log_sums = xp.log(xp.clip(have, xp.tiny, None))
            _, target = Penalty(xp, rho / reg).step(log_weights, log_sums, whole - log_weights)
            targets.append(xp.to_numpy(target).astype(np.float64))
        return targets[0], targets[1]

    def solve(self, run: Run) -> Solution:
        if run.settings.rounding:
            raise Unsupported(
                "`rounding` makes both marginals exact, so it needs balanced transport."
            )
        solution = self._placed(run, solve_regularised(run))
        sides, reg, sums = (self.a, self.b), self.reg, solution.sums
        f, g, df, dg, *marginals = self.cost.xp.to_float64(
            *solution.potentials, sums.rows, sums.columns
        )
        potentials, ks = [f + df, g + dg], [rho / reg for rho in self._rho]
        softmins = list(map(_level, ks, (side.weights for side in sides), potentials, marginals))
        # The constants follow from sum(P) = <a, exp(-phi / k1)> = <b, exp(-psi / k2)>. They are
        # taken from the side with the smaller k, where they lose no digits.
        soft, hard = (0, 1) if ks[0] <= ks[1] else (1, 0)
        logs, level = np.log(self._kept), sum(softmins)
        ratios = [0.0, 0.0]  # log(sum(P) / mass) for each side
        for one, other in ((soft, hard), (hard, soft)):
            share = 1 / (1 + ks[one] / (1 + ks[other]))
            ratios[one] = share * (logs[other] - logs[one]) + (logs[one] - level) / (1 + sum(ks))
        constant = -softmins[soft] - ks[soft] * ratios[soft]
        log_mass = logs[soft] + ratios[soft]
        potentials[soft] += constant + logs[soft]
        potentials[hard] += log_mass - constant - logs[soft]
        if not log_mass < math.log(np.finfo(self.dtype).max):
            raise InputError(
                f"The plan's mass, exp({log_mass:.4g}), overflows: the costs are far below zero."
            )
        self.mass = math.exp(log_mass)

        value = reg * (math.prod(self._masses) - self.mass)  # The dual objective.
        for side, rho, mass, kept, ratio, potential in zip(
            sides, self._rho, self._masses, self._kept, ratios, potentials, strict=True
        ):
            if rho < math.inf:
                value += rho * (mass - kept - kept * math.expm1(ratio))
            else:
                value += (
                    reg * mass * float(side.weights @ (potential - np.log(mass * side.weights)))
                )
        duals = self.a.expand(potentials[0], -np.inf), self.b.expand(potentials[1], -np.inf)
        return solution._replace(duals=duals, value=value)

    def _placed(self, run: Run, solution: Solution) -> Solution:
        """The solution, with the right potentials for points that hold next to no mass.

        Those hardly count in the error, so a method may leave them far off.
        """
        xp, sides, (f, g, df, dg) = self.cost.xp, (self.a, self.b), solution.potentials
        anchors, corrections, moved = (f, g), [df, dg], False
        for k in (1, 0) if run.method._moves_rows else (1,):
            sums = solution.sums.columns if k else solution.sums.rows
            weights = xp.asarray(sides[k].weights)
            light = (sums < _UNSEEN * run.tol) * (sums < _DESTROYED * weights)
            if solution.shortfall or not xp.floats(xp.asarray(light).sum())[0]:
                continue
            own, other = (anchors[side] + corrections[side] for side in (k, 1 - k))
            log_sums = own + self.cost.log_sums(1 / self.reg, other, 1 - k)
            penalty = Penalty(xp, self._rho[k] / self.reg)
            step, _ = penalty.step(xp.log(weights), log_sums, own - xp.log(weights))
            corrections[k], moved = xp.where(light, corrections[k] + step, corrections[k]), True
        if not moved:
            return solution
        for k, side in enumerate(sides):  # `Run.measure` adds these again.
            if side.floor_offset is not None:
                corrections[k] = corrections[k] - xp.asarray(side.floor_offset)
        placed = run.measure(self.reg, Potentials(f, g, corrections[0], corrections[1]))
        return placed if placed.error <= run.tol else solution


def _level(k: float, weights: np.ndarray, potential: np.ndarray, sums: np.ndarray) -> float:
    """The soft minimum of ``potential - log(weights)``, at a solution with these sums.

    For a small ``k`` one poorly placed point would decide it. The optimal sums attain it as
    ``<sums, phi> + k KL(sums | weights)``, where each point counts only by its mass.
    """
    phi, sums = potential - np.log(weights), sums / sums.sum()
    if k < 1:
        return float(sums @ phi + k * rel_entr(sums, weights).sum())
    return Penalty(HOST, k).soft_minimum(weights, phi)[0]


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
