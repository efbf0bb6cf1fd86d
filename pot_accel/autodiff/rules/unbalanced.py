"""The derivatives of unbalanced transport. See `problems.unbalanced` for the notation."""

import math
from functools import cached_property
from typing import NamedTuple

from ...arrays.ops import Array
from .common import Derivatives, Outputs, Variables, all_zero, dot

_SERIES_BELOW = 0.03  # the log ratio of a sum to its weight under which KL is taken from a series


class _Side(NamedTuple):
    """The rows or the columns, whose sums are ``weights * exp(-e * phi)``."""

    weights: Array
    sums: Array
    rho: Array
    """The penalty, or 1 if it is infinite."""
    e: Array
    """``reg / rho``, but finite."""
    phi: Array
    """Zero where the potential is not finite."""
    loss: Array
    """``phi * reg / rho``, which is ``log(weights / sums)``. It is zero where ``empty``."""
    empty: Array
    """The points that hold no mass, or so little that it underflows."""


class UnbalancedDerivatives(Derivatives):
    """The marginals move with the potentials, which adds ``e`` times itself to the diagonal.

    A change of ``reg`` is taken at fixed `_duals`. It then leaves the targets alone, and acts on
    the plan through the reduced costs, which are small wherever there is mass.
    """

    exact_linear_refusal = "With reg=0, unbalanced transport has derivatives of `value` alone."

    def push_forward(self, tangents: Variables) -> Outputs:
        if not self.regularised:
            return self._push_forward_exactly(tangents)
        xp, reg, sides = self.xp, self.at.reg, self._sides
        direct, dP = self._from_cost(tangents._replace(reg=None))
        d_value, d_logs = direct, [0, 0]
        if tangents.reg is not None:
            (u, v), rate = self._duals, tangents.reg / reg**2
            reduced = self._finite_costs - (u[..., None] + v[..., None, :])
            dP, d_logs = dP + self.outputs.plan * reduced * rate, [-u * rate, -v * rate]
            d_value = d_value + tangents.reg * self._reg_slope()
        rhs, imbalance = [-dP.sum(-1), -dP.sum(-2)], 0 * direct
        changes = zip(sides, (tangents.a, tangents.b), tangents.parameters, strict=True)
        for k, (side, d_weights, d_rho) in enumerate(changes):
            sign = 1 - 2 * k
            if d_rho is not None:
                d_value = d_value + d_rho * self._rho_slope(side)
                pull = side.sums * side.loss * (d_rho * side.e / reg)
                rhs[k], imbalance = rhs[k] + pull, imbalance + sign * pull.sum(-1)
            if d_weights is not None:
                M, P = (self.at.M.mT, self.outputs.plan.mT) if k else (self.at.M, self.outputs.plan)
                shares, softmin = self._softmax(k, M)
                kept, slope = self._per_weight(k, softmin, shares.sum(-1) > 0)
                own = P / self._nonzero(side.weights)[..., None]
                own = xp.where(side.empty[..., None], kept[..., None] * shares, own)
                moved = d_weights[..., None] * own
                dP, rhs[1 - k] = dP + (moved.mT if k else moved), rhs[1 - k] - moved.sum(-2)
                imbalance = imbalance + sign * moved.sum((-2, -1))
                d_value = d_value + dot(d_weights, slope)
                d_logs[k] = d_logs[k] + d_weights / self._nonzero(side.weights)
        d_phi, d_psi = self._solve(rhs[0], rhs[1], imbalance)
        dP, d_linear = self._plan_tangent(dP, d_phi, d_psi)
        df = self._known(self.outputs.f, d_phi + d_logs[0])
        dg = self._known(self.outputs.g, d_psi + d_logs[1])
        return Outputs(dP, df, dg, d_value, direct + d_linear)

    def pull_back(self, bar: Outputs, wanted: Variables) -> Variables:
        if not self.regularised:
            return self._pull_back_exactly(bar._replace(value_linear=None), wanted)
        xp, reg, f, g = self.xp, self.at.reg, self.outputs.f, self.outputs.g
        blocks, adjoint, (u, v) = self.blocks(bar), None, self._duals
        p, q = self._potential_cotangents(bar)
        if not all_zero(bar.plan, bar.f, bar.g, bar.value_linear):
            adjoint = self._solve(*self._through_plan(bar, blocks, p, q), p.sum(-1) - q.sum(-1))
        M_bar, reg_bar = self._to_cost(bar, wanted, blocks, adjoint, (u, v))
        value_bar = 0 * self.outputs.value if bar.value is None else bar.value
        own = adjoint or (xp.zeros_like(f), xp.zeros_like(g))
        reg_bar = reg_bar + (value_bar * self._reg_slope() - (dot(u, p) + dot(v, q)) / reg**2).sum()
        weight_bars, rho_bars = [None, None], []
        for k, side in enumerate(self._sides):
            through_targets = (own[k] * side.sums * side.loss).sum() * side.e / reg
            rho_bars.append((value_bar * self._rho_slope(side)).sum() + through_targets)
            if wanted.b if k else wanted.a:
                limit, softmin = self.at_light_points(k, bar, own[1 - k])
                kept, slope = self._per_weight(k, softmin, softmin != 0)
                through_plan = kept * xp.where(side.empty, limit, (1 + side.e) * own[k])
                through_value = value_bar[..., None] * slope
                weight_bars[k] = self._saturated(through_plan) + self._saturated(through_value)
        return Variables(weight_bars[0], weight_bars[1], reg_bar, M_bar, tuple(rho_bars))

    def _push_forward_exactly(self, tangents: Variables) -> Outputs:
        xp, (P, f, g, _, _) = self.xp, self.outputs
        d_value = self._from_cost(tangents)[0]
        for k, (d_weights, d_rho) in enumerate(zip(tangents[:2], tangents.parameters, strict=True)):
            in_weights, in_rho = self._exact_slopes(k)
            d_value = d_value + (0 if d_weights is None else dot(d_weights, in_weights))
            d_value = d_value + (0 if d_rho is None else d_rho * in_rho)
        dP, df, dg = map(xp.zeros_like, (P, f, g))
        return Outputs(dP, df, dg, d_value, xp.full_like(d_value, math.nan))

    def _pull_back_exactly(self, bar: Outputs, wanted: Variables) -> Variables:
        value_bar = 0 * self.outputs.value if bar.value is None else bar.value
        slopes = (self._exact_slopes(0), self._exact_slopes(1))
        a_bar, b_bar = (value_bar[..., None] * in_weights for in_weights, _ in slopes)
        M_bar = self._to_cost(bar._replace(value=value_bar), wanted, self.blocks(bar), None)[0]
        return Variables(a_bar, b_bar, None, M_bar, tuple((value_bar * x).sum() for _, x in slopes))

    def _exact_slopes(self, k: int) -> tuple[Array, Array]:
        """Those of the dual objective, in the weights of one side and in its penalty."""
        xp, rho, duals, weights = self.xp, self.at.parameters[k], self._potential(k), self.at[k]
        weights = xp.ones_like(duals) / duals.shape[-1] if weights is None else weights
        rho, is_soft = xp.where(xp.isfinite(rho), rho, 1), xp.isfinite(rho)
        loss = xp.clip(duals / rho, -math.log(self._largest), None)
        lost = -xp.expm1(-loss)
        divergence = (weights * lost - self.marginals[k] * loss).sum(-1)
        in_weights = xp.where(is_soft, self._saturated(rho * lost), duals)
        return in_weights, xp.where(is_soft, divergence, 0)

    def _solve(self, p: Array, q: Array, imbalance: Array) -> tuple[Array, Array]:
        """The system with its larger diagonal. ``imbalance`` is ``sum(p) - sum(q)``, unrounded.

        The means of the solution follow in closed form, and only the rest is iterated for.
        """
        (first, second), (rows, columns) = (side.e for side in self._sides), self.marginals
        mass = self._nonzero(self._mass)
        p_mean, q_mean = p.sum(-1)[..., None] / mass, q.sum(-1)[..., None] / mass
        x, y = self.solve_system(p - p_mean * rows, q - q_mean * columns, (first, second))
        x, y = x - dot(x, rows)[..., None] / mass, y - dot(y, columns)[..., None] / mass
        determinant = self._nonzero(first + second + first * second)
        x_mean = (imbalance[..., None] / mass + second * p_mean) / determinant
        y_mean = (first * q_mean - imbalance[..., None] / mass) / determinant
        return x + x_mean, y + self.xp.where(first + second > 0, y_mean, p_mean)

    def _per_weight(self, k: int, softmin: Array, has_partner: Array) -> tuple[Array, Array]:
        """``sums / weights`` and the slope of ``value`` in the weights, or their limits at 0."""
        xp, side, reg = self.xp, self._sides[k], self.at.reg
        kappa = xp.where(side.e > 0, reg / (side.rho + reg), 0)
        phi = xp.where(side.empty, softmin, side.phi)  # It is needed only for a fixed marginal.
        loss = xp.where(side.empty, kappa * softmin, side.loss)
        loss, alone = xp.clip(loss, -math.log(self._largest), None), side.empty & ~has_partner
        kept, lost = xp.where(alone, 0, xp.exp(-loss)), xp.where(alone, 1, -xp.expm1(-loss))
        penalty = xp.where(side.e > 0, side.rho * lost, reg * phi)
        other_mass = self._sides[1 - k].weights.sum(-1)[..., None]
        return kept, self._saturated(penalty + reg * (other_mass - kept))

    def _reg_slope(self) -> Array:
        """``KL(P | a x b)``."""
        rows, columns = self._sides
        entropy = dot(rows.sums, rows.phi) + dot(columns.sums, columns.phi)
        masses = rows.weights.sum(-1) * columns.weights.sum(-1) - self._mass[..., 0]
        return entropy - self.outputs.value_linear / self.at.reg + masses

    def _rho_slope(self, side: _Side) -> Array:
        """``KL(sums | weights)``."""
        xp, is_small = self.xp, (abs(side.loss) < _SERIES_BELOW) & ~side.empty
        t = xp.where(is_small, -side.loss, 0)
        series = t * t * (1 / 2 + t * (1 / 3 + t * (1 / 8 + t * (1 / 30 + t / 144))))
        plain = side.weights - side.sums * (1 + side.loss)
        terms = xp.where(is_small, side.weights * series, plain)
        return xp.where(side.e > 0, terms.sum(-1), 0)

    def _saturated(self, slope: Array) -> Array:
        """At a zero weight near the other side, the true slope may be beyond the dtype's range."""
        return self.xp.clip(slope, -self._largest, self._largest)

    @property
    def _largest(self) -> float:
        return float(self.xp.finfo(self.outputs.f.dtype).max) / 4

    @property
    def _duals(self) -> tuple[Array, Array]:
        """``reg * phi`` and ``reg * psi``."""
        rows, columns = self._sides
        return self.at.reg * rows.phi, self.at.reg * columns.phi

    @cached_property
    def _sides(self) -> list[_Side]:
        rho_a, rho_b = self.at.parameters
        return [self._side(0, self.at.a, rho_a), self._side(1, self.at.b, rho_b)]

    def _side(self, k: int, weights: Array, rho: Array) -> _Side:
        xp, reg, potential, sums = self.xp, self.at.reg, self._potential(k), self.marginals[k]
        weights = xp.ones_like(potential) / potential.shape[-1] if weights is None else weights
        # A smaller penalty changes the derivatives by less than it magnifies their rounding.
        least, finite = math.sqrt(xp.finfo(sums.dtype).eps) * reg, xp.isfinite(rho)
        rho, empty = xp.where(finite, rho, 1), self._is_light(sums)
        e = xp.where(finite, reg / xp.where(rho < least, rho + least, rho), 0)
        log_weights = xp.log(xp.where(weights > 0, weights, 1))
        phi = self._known(potential, potential - log_weights)
        # Under a weak penalty phi is mostly rounding error, and the sums tell it better.
        loss = xp.where(e > 1, log_weights - xp.log(self._nonzero(sums)), e * phi)
        loss = xp.where(empty, 0, loss)
        phi = xp.where((e > 1) & ~empty, loss * rho / reg, phi)
        return _Side(weights, sums, rho, e, phi, loss, empty)
