"""The derivatives of balanced transport, in the operations that torch and ``jax.numpy`` share.

The plan is ``P = exp(f + g - M / reg)``. When the inputs change, ``f`` and ``g`` must change so as
to keep the marginals, which is one linear system (see `linalg.implicit`). ``value`` needs none, by
the envelope theorem. The framework can differentiate these rules in turn, which gives derivatives
of any order. Leading axes are a batch. A name that ends in ``_bar`` is a cotangent.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

from ..arrays.blocks import ALL
from ..arrays.ops import Array
from ..result import Result


class Outputs(NamedTuple):
    """The differentiable fields of a result, or their tangents or cotangents. None is zero."""

    plan: Array
    f: Array
    g: Array
    value: Array
    value_linear: Array

    @classmethod
    def of(cls, result: Result) -> "Outputs":
        f, g = result.potentials
        return cls(result._plan, f, g, result.value, result.value_linear)

    def into(self, result: Result) -> Result:
        values = {"value": self.value, "value_linear": self.value_linear}
        return result._amended(plan=self.plan, potentials=(self.f, self.g), **values)


class Variables(NamedTuple):
    """The differentiable arguments of a solve, or their tangents or cotangents. None is zero."""

    a: Array
    b: Array
    reg: Array
    M: Array


class Block(NamedTuple):
    """Some rows of the plan, of the finite costs, and of the plan's total cotangent."""

    rows: slice
    P: Array
    M: Array
    P_bar: Array


@dataclass
class Derivatives:
    """The linearisation of one solve, from its arguments ``at`` and its ``outputs``."""

    xp: Any
    """``torch`` or ``jax.numpy``."""
    at: Variables
    outputs: Outputs
    solve: Callable[[Array, Array], tuple[Array, Array]]
    """The solution of the linear system at this plan."""
    regularised: bool

    def push_forward(self, tangents: Variables) -> Outputs:
        """The Jacobian-vector product."""
        xp, (P, f, g, value, linear), reg = self.xp, self.outputs, self.at.reg
        (a, b), dM, weighted = self.marginals, tangents.M, not _zero(tangents.a, tangents.b)
        da, db = self._weight_tangents(tangents)
        # An infinite cost has no mass on it, whatever its tangent.
        dM = xp.zeros_like(P) if dM is None else xp.where(xp.isfinite(self.at.M), dM, 0)
        d_value = d_linear = (P * dM).sum((-2, -1))
        if not self.regularised:
            d_value = d_value + _dot(f, da) + _dot(g, db)
            return Outputs(xp.zeros_like(P), xp.zeros_like(f), xp.zeros_like(g), d_value, d_value)
        if tangents.reg is not None:
            d_value = d_value + tangents.reg * (value - linear) / reg
            dM = dM - self._finite_costs * (tangents.reg / reg)
        dP = P * dM / -reg  # The change while f - log(a) and g - log(b) stand still.
        if weighted:
            (row_shares, phi), (column_shares, psi) = self._shares(0), self._shares(1)
            dP = dP + da[..., None] * row_shares + (db[..., None] * column_shares).mT
            d_value = d_value + reg * (_dot(phi - 1, da) + _dot(psi, db))
        df, dg = self.solve(da - dP.sum(-1), db - dP.sum(-2))
        dP = dP + P * (df[..., None] + dg[..., None, :])
        d_linear = d_linear + (dP * self._finite_costs).sum((-2, -1))
        # Keep <a, f> = <b, g>.
        shift = (
            _dot(b, dg) - _dot(a, df) + _dot(self._known(g, g), db) - _dot(self._known(f, f), da)
        )
        shift = shift[..., None] / (2 * self._mass)
        df, dg = df + shift + da / self._nonzero(a), dg - shift + db / self._nonzero(b)
        # Transposed, this mask drops the infinite cotangents that log(P) has where P is zero.
        dP = xp.where(
            (P > 0) | self._is_light(a)[..., None] | self._is_light(b)[..., None, :], dP, 0
        )
        return Outputs(dP, self._known(f, df), self._known(g, dg), d_value, d_linear)

    def pull_back(self, bar: Outputs, wanted: Variables) -> Variables:
        """The vector-Jacobian product. Cotangents that are not ``wanted`` may be None."""
        xp, reg, (f, g) = self.xp, self.at.reg, (self.outputs.f, self.outputs.g)
        zero = xp.zeros_like(self.outputs.value)
        value_bar, linear_bar = (zero if x is None else x for x in (bar.value, bar.value_linear))
        direct = (value_bar + linear_bar)[..., None, None]
        implicit = self.regularised and not _zero(bar.plan, bar.f, bar.g, bar.value_linear)
        blocks = self.blocks(bar)
        M_bar = reg_bar = a_bar = b_bar = None
        if wanted.reg and self.regularised:
            reg_bar = (value_bar * (self.outputs.value - self.outputs.value_linear)).sum() / reg
        if implicit:
            gauge, p, q = self._potential_cotangents(bar, blocks)
            alpha, beta = self.solve(p, q)
            x, y = alpha / reg, beta / reg
            for rows, P, M, P_bar in blocks() if wanted.M or wanted.reg else ():
                change = x[..., rows, None] + y[..., None, :]
                change = change if P_bar is None else change - P_bar / reg
                if wanted.reg:
                    reg_bar = reg_bar - (P * change * M).sum() / reg
                if wanted.M:
                    M_bar = self.cost_cotangent(rows, P * (change + direct))
        else:
            gauge, alpha, beta = zero[..., None], xp.zeros_like(f), xp.zeros_like(g)
            M_bar = self.plan_times(direct) if wanted.M else None
        if wanted.a or wanted.b:
            if self.regularised:
                a_bar = self._weight_cotangent(0, bar, alpha, beta) - gauge * self._known(f, f)
                b_bar = self._weight_cotangent(1, bar, beta, alpha) + gauge * self._known(g, g)
                a_bar = a_bar - reg * value_bar[..., None]
            else:
                a_bar, b_bar = direct[..., 0] * f, direct[..., 0] * g
            # The solver rescales b to the mass of a.
            level = _dot(b_bar, self.marginals[1])[..., None] / self._mass
            a_bar, b_bar = a_bar + level, (b_bar - level) * self._rescaling if wanted.b else None
        return Variables(a_bar, b_bar, reg_bar, M_bar)

    # A plan that is not a matrix overrides the next five.

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        return self.outputs.plan.sum(-1), self.outputs.plan.sum(-2)

    def blocks(self, bar: Outputs) -> Callable[[], Iterable[Block]]:
        """A function that goes through the plan, and may be called more than once."""
        return cache(lambda: [Block(ALL, self.outputs.plan, *self._costs_and_cotangent(bar))])

    def cost_cotangent(self, rows: slice, M_bar: Array) -> Array:
        """Take in the cotangent of some rows of the cost, and return that of the whole so far."""
        return M_bar

    def plan_times(self, factor: Array) -> Array:
        """`cost_cotangent` for ``factor * P``."""
        return factor * self.outputs.plan

    def at_light_points(self, side: int, bar: Outputs, other: Array) -> Array:
        """`limit_at_zero` for the rows (side 0) or the columns. It holds at light points."""
        M, P_bar = self.at.M, self._costs_and_cotangent(bar)[1]
        if side:
            M, P_bar = M.mT, None if P_bar is None else P_bar.mT
        return self.limit_at_zero(side, M, P_bar, bar.value, other)

    def limit_at_zero(
        self, side: int, M: Array, P_bar: Array, value_bar: Array, other: Array
    ) -> Array:
        """The cotangents of zero weights, from the lines of ``M`` along which mass would leave."""
        shares, softmin = self._softmax(side, M)
        gain = -other[..., None, :] if P_bar is None else P_bar - other[..., None, :]
        limit = (shares * gain).sum(-1)
        return limit if value_bar is None else limit + self.at.reg * value_bar[..., None] * softmin

    def _costs_and_cotangent(self, bar: Outputs) -> tuple[Array, Array]:
        xp, M, P_bar = self.xp, self._finite_costs, bar.plan
        if P_bar is not None:  # That of log(P) is infinite where P is zero.
            P_bar = xp.where((self.outputs.plan > 0) | xp.isfinite(P_bar), P_bar, 0)
        if bar.value_linear is not None:
            through_linear = bar.value_linear[..., None, None] * M
            P_bar = through_linear if P_bar is None else P_bar + through_linear
        return M, P_bar

    def _potential_cotangents(
        self, bar: Outputs, blocks: Callable[[], Iterable[Block]]
    ) -> tuple[Array, Array, Array]:
        """The cotangent of the rule ``<a, f> = <b, g>``, and the total ones of ``f`` and ``g``."""
        xp, f, g = self.xp, self.outputs.f, self.outputs.g
        gauge, p, q = xp.zeros_like(f[..., :1]), xp.zeros_like(f), xp.zeros_like(g)
        if not _zero(bar.f, bar.g):
            p = p if bar.f is None else self._known(f, bar.f)
            q = q if bar.g is None else self._known(g, bar.g)
            gauge = (p.sum(-1) - q.sum(-1))[..., None] / (2 * self._mass)
            p, q = p - gauge * self.marginals[0], q + gauge * self.marginals[1]
        if not _zero(bar.plan, bar.value_linear):
            row_sums = []
            for block in blocks():
                weighted = block.P * block.P_bar
                row_sums.append(weighted.sum(-1))
                q = q + weighted.sum(-2)
            p = p + (row_sums[0] if len(row_sums) == 1 else xp.concatenate(row_sums, -1))
        return gauge, p, q

    def _weight_cotangent(self, side: int, bar: Outputs, own: Array, other: Array) -> Array:
        weights, potential = self.marginals[side], self._potential(side)
        if bar.value is not None:
            softmin = self._known(potential, potential) - self.xp.log(self._nonzero(weights))
            own = own + self.at.reg * bar.value[..., None] * softmin
        return self.xp.where(self._is_light(weights), self.at_light_points(side, bar, other), own)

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

    def _softmax(self, side: int, M: Array) -> tuple[Array, Array]:
        """The same from the costs and the other side's potential, with fewer digits."""
        xp, opposite = self.xp, self._potential(1 - side)[..., None, :]
        allowed = xp.isfinite(M) & xp.isfinite(opposite)
        logits = xp.where(allowed, opposite, 0) - xp.where(allowed, M, 0) / self.at.reg
        top = xp.amax(xp.where(allowed, logits, -xp.inf), -1)
        top = self._known(top, top)
        entries = xp.exp(xp.where(allowed, logits - top[..., None], -xp.inf))
        total = self._nonzero(entries.sum(-1))
        return entries / total[..., None], -top - xp.log(total)

    def _potential(self, side: int) -> Array:
        return self.outputs.g if side else self.outputs.f

    def _known(self, potential: Array, values: Array) -> Array:
        """The values where the potential is finite, and zero at the points of zero weight."""
        return self.xp.where(self.xp.isfinite(potential), values, 0)

    def _is_light(self, weights: Array) -> Array:
        """Whether a point's line of the plan is zero, or so small that its entries underflow."""
        limits = self.xp.finfo(weights.dtype)
        return weights <= limits.tiny / limits.eps

    def _nonzero(self, weights: Array) -> Array:
        return self.xp.where(self._is_light(weights), 1, weights)

    @cached_property
    def _finite_costs(self) -> Array:
        return self.xp.nan_to_num(self.at.M, posinf=0)

    @cached_property
    def _mass(self) -> Array:
        return self.marginals[0].sum(-1)[..., None]

    @cached_property
    def _rescaling(self) -> Array:
        return self._mass / self.at.b.sum(-1)[..., None]


def _zero(*arrays: Array) -> bool:
    return all(array is None for array in arrays)


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum(-1)
