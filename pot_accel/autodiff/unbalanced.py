"""The derivatives of unbalanced transport. See `problems.unbalanced` for the notation."""

from functools import cached_property
from typing import NamedTuple

from ..arrays.ops import Array
from .rules import Derivatives, Outputs, Variables, all_zero, dot


class _Side(NamedTuple):
    """The rows or the columns, whose sums are ``weights * exp(-e * phi)``."""

    weights: Array
    sums: Array
    rho: Array
    """The penalty, or 1 if it is infinite."""
    e: Array
    """``reg / rho``."""
    phi: Array
    """Zero where ``empty``."""
    empty: Array
    """The points of zero weight or with no allowed pair."""


class UnbalancedDerivatives(Derivatives):
    """The marginals move with the potentials, which adds ``e`` times itself to the diagonal."""

    def push_forward(self, tangents: Variables) -> Outputs:
        xp, reg, sides = self.xp, self.at.reg, self._sides
        direct, dP = self._from_cost(tangents)
        p, q, imbalance = -dP.sum(-1), -dP.sum(-2), 0 * direct
        rhs, d_value = [p, q], direct
        if tangents.reg is not None:
            d_value = d_value + tangents.reg * self._reg_slope()
        d_logs = [0, 0]
        for k, (side, d_weights, d_rho) in enumerate(
            zip(sides, (tangents.a, tangents.b), (tangents.rho_a, tangents.rho_b), strict=True)
        ):
            de, sign = 0 * side.e, 1 - 2 * k
            if tangents.reg is not None:
                de = de + side.e * tangents.reg / reg
            if d_rho is not None:
                de = de - side.e * d_rho / side.rho
                d_value = d_value + d_rho * self._rho_slope(side)
            pull = side.sums * side.phi * de
            rhs[k], imbalance = rhs[k] - pull, imbalance - sign * pull.sum(-1)
            if d_weights is not None:
                M, P = (self.at.M.mT, self.outputs.plan.mT) if k else (self.at.M, self.outputs.plan)
                shares, softmin = self._softmax(k, M)
                phi, kept = self._per_weight(side, softmin, shares.sum(-1) > 0)
                own = P / self._nonzero(side.weights)[..., None]
                moved = d_weights[..., None] * xp.where(
                    side.empty[..., None], kept[..., None] * shares, own
                )
                dP, rhs[1 - k] = dP + (moved.mT if k else moved), rhs[1 - k] - moved.sum(-2)
                imbalance = imbalance + sign * moved.sum((-2, -1))
                d_value = d_value + dot(d_weights, self._weight_slope(k, phi, kept))
                d_logs[k] = d_weights / self._nonzero(side.weights)
        d_phi, d_psi = self._solve(rhs[0], rhs[1], imbalance)
        dP, d_linear = self._plan_tangent(dP, d_phi, d_psi)
        df = self._known(self.outputs.f, d_phi + d_logs[0])
        dg = self._known(self.outputs.g, d_psi + d_logs[1])
        return Outputs(dP, df, dg, d_value, direct + d_linear)

    def pull_back(self, bar: Outputs, wanted: Variables) -> Variables:
        xp, reg, f, g = self.xp, self.at.reg, self.outputs.f, self.outputs.g
        blocks, adjoint = self.blocks(bar), None
        if not all_zero(bar.plan, bar.f, bar.g, bar.value_linear):
            p = xp.zeros_like(f) if bar.f is None else self._known(f, bar.f)
            q = xp.zeros_like(g) if bar.g is None else self._known(g, bar.g)
            adjoint = self._solve(*self._through_plan(bar, blocks, p, q), p.sum(-1) - q.sum(-1))
        M_bar, reg_bar = self._to_cost(bar, wanted, blocks, adjoint)
        value_bar = 0 * self.outputs.value if bar.value is None else bar.value
        own = adjoint or (xp.zeros_like(f), xp.zeros_like(g))
        reg_bar = reg_bar + (value_bar * self._reg_slope()).sum()
        weight_bars, rho_bars = [None, None], []
        for k, side in enumerate(self._sides):
            e_bar = -(own[k] * side.sums * side.phi).sum()
            reg_bar = reg_bar + e_bar * side.e / reg
            rho_bars.append((value_bar * self._rho_slope(side)).sum() - e_bar * side.e / side.rho)
            if wanted.b if k else wanted.a:
                limit, softmin = self.at_light_points(k, bar, own[1 - k])
                phi, kept = self._per_weight(side, softmin, softmin != 0)
                weight_bars[k] = kept * xp.where(side.empty, limit, (1 + side.e) * own[k])
                weight_bars[k] = weight_bars[k] + value_bar[..., None] * self._weight_slope(
                    k, phi, kept
                )
        return Variables(weight_bars[0], weight_bars[1], reg_bar, M_bar, *rho_bars)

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

    def _per_weight(self, side: _Side, softmin: Array, has_partner: Array) -> tuple[Array, Array]:
        """``phi`` and ``sums / weights``, with their limits at zero weights."""
        xp = self.xp
        phi = xp.where(side.empty, softmin / (1 + side.e), side.phi)
        return phi, xp.where(side.empty & ~(has_partner), 0, xp.exp(-side.e * phi))

    def _weight_slope(self, k: int, phi: Array, kept: Array) -> Array:
        """That of ``value`` in one side's weights."""
        xp, side, reg = self.xp, self._sides[k], self.at.reg
        lost = xp.where(side.empty & (kept == 0), 1, -xp.expm1(-side.e * phi))
        penalty = xp.where(side.e > 0, side.rho * lost, reg * phi)
        return penalty + reg * (self._sides[1 - k].weights.sum(-1)[..., None] - kept)

    def _reg_slope(self) -> Array:
        """``KL(P | a x b)``."""
        rows, columns = self._sides
        entropy = dot(rows.sums, rows.phi) + dot(columns.sums, columns.phi)
        masses = rows.weights.sum(-1) * columns.weights.sum(-1) - self._mass[..., 0]
        return entropy - self.outputs.value_linear / self.at.reg + masses

    def _rho_slope(self, side: _Side) -> Array:
        """``KL(sums | weights)``."""
        divergence = (side.weights - side.sums * (1 + side.e * side.phi)).sum(-1)
        return self.xp.where(side.e > 0, divergence, 0)

    @cached_property
    def _sides(self) -> list[_Side]:
        xp, sides = self.xp, []
        for k, (weights, rho) in enumerate(
            [(self.at.a, self.at.rho_a), (self.at.b, self.at.rho_b)]
        ):
            potential, finite = self._potential(k), xp.isfinite(rho)
            weights = xp.ones_like(potential) / potential.shape[-1] if weights is None else weights
            rho, empty = xp.where(finite, rho, 1), ~xp.isfinite(potential)
            phi = self._known(potential, potential - xp.log(xp.where(empty, 1, weights)))
            sides.append(
                _Side(
                    weights,
                    self.marginals[k],
                    rho,
                    xp.where(finite, self.at.reg / rho, 0),
                    phi,
                    empty,
                )
            )
        return sides
