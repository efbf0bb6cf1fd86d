"""The dual objective of unbalanced transport. See `problems.unbalanced` for the notation."""

import math
from typing import Any

import numpy as np

from ..arrays.blocks import ALL
from ..arrays.ops import Array, Ops
from ..compiled import tuning
from ..costs.cost import Cost
from ..engine.objective import TRUNCATED, Objective, Point
from ..linalg.hessian import Hessian
from .translation import column_translations

_LEAST_K_FLOAT32 = 0.5  # `tuning.LEAST_K` on a device without float64
_LARGEST_K = 1e300  # for a finite penalty, whose quotient by reg might overflow
_COLUMN_DEPTH = 25.0  # nats: the kernel keeps the entries of columns this far below their weight
_TRANSLATE_UP_TO = 2**18  # entries: clusters are found in the whole plan, as a matrix


class Penalty:
    """The pull on one marginal, in units of ``reg``. An infinite one fixes it."""

    def __init__(self, xp: Ops, rho: float, reg: float) -> None:
        self.xp = xp
        self.k = k = min(rho / reg, _LARGEST_K) if rho < math.inf else rho
        self.kappa = 1 / (1 + k)
        self.tau = k * self.kappa if k < math.inf else 1.0
        """The power in Sinkhorn's update, ``u = (a / K v) ** tau``. It is ``1 - kappa``."""
        self.target_tau = max(self.tau, tuning.LEAST_K if xp.eps < 1e-10 else _LEAST_K_FLOAT32)
        """Sinkhorn's step over ``log(target / sums)``: ``tau``, unless that is tiny."""

    def step(self, log_weights: Array, log_sums: Array, potential: Array) -> tuple[Array, Array]:
        """Sinkhorn's step in a potential, and the target of mass one for the sums."""
        step = self.tau * (log_weights - log_sums) - self.kappa * potential
        target, log_mass = _normalised(self.xp, log_sums + step / self.target_tau)
        return step - self.target_tau * log_mass, target

    def soft_minimum(self, weights: Array, potential: Array) -> tuple[float, float]:
        """``-k log <weights, exp(-potential / k)>``, and the size of its terms."""
        xp, k = self.xp, self.k
        low, high = xp.floats(potential.min(), potential.max())
        if high - low < tuning.SERIES_BELOW * k:
            mean = xp.dot(weights, x := potential - low)
            moments = weights * (x := x - mean)
            mean, second, third = xp.floats(mean, xp.dot(moments, x), xp.dot(moments, x * x))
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
    """``softmin(phi) + softmin(psi) - log(sum(P))``, which ignores the constants in both.

    The penalties see the potentials plus ``offsets``, and the kernel sees them without.
    """

    def __init__(
        self,
        rho: tuple[float, float],
        offsets: tuple[Array, Array],
        cost: Cost,
        a: Array,
        b: Array,
        reg: float,
        *rest: Any,
    ) -> None:
        self._rows, self._columns = (Penalty(cost.xp, side, reg) for side in rho)
        self._offsets = offsets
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
        s, t = kernel.storage.product(v, w, power, self._in_float32)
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
        column_extra = (1 / self._columns.target_tau - 1) * point.column_target + damping
        plan = self.kernel.plan(point.f, point.g)
        return Hessian(plan, point.rows, point.columns, column_extra, row_extra)

    def translated(self, point: Point, tol: float) -> Point | None:
        xp, ks = self.xp, (self._rows.k, self._columns.k)
        if min(ks) <= 1 or math.prod(self._cost.shape) > _TRANSLATE_UP_TO:
            return None
        self.kernel.column_scaling(point.g)  # The point may be older than the kernel.
        potentials = self.potentials(point)
        f, g, df, dg, phi, psi, log_a, log_b = xp.to_float64(
            *potentials, point.f + self._phi_origin, point.g + self._psi_origin,
            self.log_a, self.log_b,
        )  # fmt: skip
        M = xp.to_numpy(self._cost.block(ALL, ALL)).astype(np.float64)
        log_plan = g - self._gamma * M + f[:, None] + df[:, None] + dg
        logs = log_a - phi / ks[0], log_b - psi / ks[1]
        log_targets = [x - np.logaddexp.reduce(x) for x in logs]
        moves = column_translations(log_plan, np.concatenate(log_targets), ks, tol)
        if moves is None:
            return None
        self._start_from(potentials.whole_g + xp.asarray(moves))
        return self.start

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        self._build_at(g)
        xp, start = self.xp, self.start
        if start.highest_step > (limit := TRUNCATED * self.kernel.storage.depth):
            # The sums of such columns do not tell how far they have to go. Their costs do.
            potentials, is_far = self.potentials(start), start.step > limit
            g = potentials.whole_g
            largest = g + self._cost.max_logits(self._gamma, potentials.whole_f, 0)
            shortfall = xp.clip(xp.log(start.columns) - largest, 0, None)
            self._build_at(xp.where(is_far, g + start.step + self._columns.tau * shortfall, g))

    def _build_at(self, g: Array) -> None:
        xp, log_b, g = self.xp, self.log_b, g - self.xp.sort(g)[len(g) // 2]
        _, target = self._columns.step(log_b, log_b, g + self._offsets[1] - log_b)
        super()._start_from(g, log_b + xp.clip(xp.log(target) - log_b, -_COLUMN_DEPTH, 0))

    def _prepare(self) -> None:
        """What stays the same until the kernel is built again."""
        xp, kernel = self.xp, self.kernel
        self._built_for, self._zero = kernel.anchor, xp.zeros(1)
        log_w = self.log_a + self._rows.kappa * (kernel.storage.row_max - self._offsets[0])
        self._log_w = log_w - log_w.max()
        self._w = xp.exp(self._log_w)
        floor = xp.exp(kernel.anchor.log_b - kernel.storage.depth)
        self._floor = xp.clip(floor, xp.tiny**0.8, None)
        self._phi_origin = kernel.f_origin + self._offsets[0] - self.log_a
        self._psi_origin = kernel.g_origin + self._offsets[1] - self.log_b
