"""The derivatives of balanced transport, with entropic regularisation or without."""

from functools import cached_property

from ...arrays.ops import Array
from .common import Derivatives, Outputs, Variables, all_zero, dot


class BalancedDerivatives(Derivatives):
    """The marginals stay ``a``, and ``b`` rescaled to the mass of ``a``."""

    def push_forward(self, tangents: Variables) -> Outputs:
        xp, (P, f, g, value, linear), reg = self.xp, self.outputs, self.at.reg
        (a, b), (da, db) = self.marginals, self._weight_tangents(tangents)
        direct, dP = self._from_cost(tangents)
        if not self.regularised:
            from_b = 0 if tangents.b is None else dot(self._slopes_in_b, db)
            d_value = direct + dot(f, da) + from_b
            return Outputs(xp.zeros_like(P), xp.zeros_like(f), xp.zeros_like(g), d_value, d_value)
        d_value = direct if tangents.reg is None else direct + tangents.reg * (value - linear) / reg
        if not all_zero(tangents.a, tangents.b):  # While f - log(a) and g - log(b) stand still.
            (row_shares, phi), (column_shares, psi) = self._shares(0), self._shares(1)
            dP = dP + da[..., None] * row_shares + (db[..., None] * column_shares).mT
            d_value = d_value + reg * (dot(phi - 1, da) + dot(psi, db))
        df, dg = self.solve_system(da - dP.sum(-1), db - dP.sum(-2))
        dP, d_linear = self._plan_tangent(dP, df, dg)
        # Keep <a, f> = <b, g>.
        shift = dot(b, dg) - dot(a, df) + dot(self._known(g, g), db) - dot(self._known(f, f), da)
        shift = shift[..., None] / (2 * self._mass)
        df, dg = df + shift + da / self._nonzero(a), dg - shift + db / self._nonzero(b)
        return Outputs(dP, self._known(f, df), self._known(g, dg), d_value, direct + d_linear)

    def pull_back(self, bar: Outputs, wanted: Variables) -> Variables:
        xp, reg, (_, f, g, value, linear) = self.xp, self.at.reg, self.outputs
        blocks, adjoint, gauge = self.blocks(bar), None, 0
        if self.regularised and not all_zero(bar.plan, bar.f, bar.g, bar.value_linear):
            p, q = self._potential_cotangents(bar)
            if not all_zero(bar.f, bar.g):  # The cotangent of the rule <a, f> = <b, g>.
                gauge = (p.sum(-1) - q.sum(-1))[..., None] / (2 * self._mass)
                p, q = p - gauge * self.marginals[0], q + gauge * self.marginals[1]
            adjoint = self.solve_system(*self._through_plan(bar, blocks, p, q))
        M_bar, reg_bar = self._to_cost(bar, wanted, blocks, adjoint)
        if wanted.reg and self.regularised and bar.value is not None:
            reg_bar = reg_bar + (bar.value * (value - linear)).sum() / reg
        reg_bar = None if isinstance(reg_bar, int) else reg_bar
        if not (wanted.a or wanted.b):
            return Variables(None, None, reg_bar, M_bar)
        if self.regularised:
            alpha, beta = adjoint or (xp.zeros_like(f), xp.zeros_like(g))
            a_bar = self._weight_cotangent(0, bar, alpha, beta) - gauge * self._known(f, f)
            b_bar = self._weight_cotangent(1, bar, beta, alpha) + gauge * self._known(g, g)
            a_bar = a_bar if bar.value is None else a_bar - reg * bar.value[..., None]
        else:
            direct = self._values_cotangent(bar)
            in_b = self._slopes_in_b if wanted.b else g
            a_bar, b_bar = direct[..., None] * f, direct[..., None] * in_b
        level = dot(b_bar, self.marginals[1])[..., None] / self._mass  # from rescaling b
        b_bar = (b_bar - level) * self._rescaling if wanted.b else None
        return Variables(a_bar + level, b_bar, reg_bar, M_bar)

    def limit_at_zero(self, side: int, M: Array, P_bar: Array, other: Array) -> tuple[Array, Array]:
        """Without ``reg``, both are the largest dual that is feasible beside those in ``other``."""
        if self.regularised:
            return super().limit_at_zero(side, M, P_bar, other)
        least = self.xp.amin(M - other[..., None, :], -1)
        return least, least

    @cached_property
    def _slopes_in_b(self) -> Array:
        """Those of exact transport. At a zero, ``g`` also respects the rows of zero weight."""
        xp, (_, f, g, _, _), (rows, columns) = self.xp, self.outputs, self.marginals
        none = Outputs(None, None, None, None, None)
        limit = self.at_light_points(1, none, xp.where(self._is_light(rows), -xp.inf, f))[0]
        return xp.where(self._is_light(columns) & xp.isfinite(limit), limit, g)

    def _weight_cotangent(self, side: int, bar: Outputs, own: Array, other: Array) -> Array:
        xp, weights, potential = self.xp, self.marginals[side], self._potential(side)
        light, (limit, softmin) = self._is_light(weights), self.at_light_points(side, bar, other)
        cotangent = xp.where(light, limit, own)
        if bar.value is None:
            return cotangent
        phi = self._known(potential, potential) - xp.log(self._nonzero(weights))
        return cotangent + self.at.reg * bar.value[..., None] * xp.where(light, softmin, phi)

    def _weight_tangents(self, tangents: Variables) -> tuple[Array, Array]:
        """Those of ``a``, and of ``b`` once it is rescaled to the mass of ``a``."""
        a, b = self.marginals
        da = self.xp.zeros_like(a) if tangents.a is None else tangents.a
        db = self.xp.zeros_like(b) if tangents.b is None else tangents.b * self._rescaling
        return da, db + b / self._mass * (da.sum(-1) - db.sum(-1))[..., None]

    def _shares(self, side: int) -> tuple[Array, Array]:
        """Each line of the plan over its weight, and ``f - log(a)``; or their limits at zero."""
        xp, P, M = self.xp, self.outputs.plan, self.at.M
        shares, softmin = self._softmax(side, M.mT if side else M)
        light, weights = self._is_light(self.marginals[side]), self._nonzero(self.marginals[side])
        potential = self._known(self._potential(side), self._potential(side))
        return (
            xp.where(light[..., None], shares, (P.mT if side else P) / weights[..., None]),
            xp.where(light, softmin, potential - xp.log(weights)),
        )

    @cached_property
    def _rescaling(self) -> Array:
        return self._mass / self.at.b.sum(-1)[..., None]
