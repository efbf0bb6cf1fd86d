"""The derivatives of partial transport. See `problems.partial` for the notation."""

from functools import cached_property
from typing import NamedTuple

from ...arrays.ops import Array
from ...guards.errors import Unsupported
from .balanced import BalancedDerivatives
from .common import Outputs, Variables, all_zero, dot

_ROUNDINGS = 100  # of the mass: less than this counts as none


class _Side(NamedTuple):
    """The rows or the columns."""

    level: Array
    """The greatest potential."""
    depths: Array
    """The potential less that."""
    full: Array
    """One where the weight bounds the line's sum, and otherwise zero."""
    shared: Array
    """One at the lines that take up a change of mass: those that are not full, or else the last to
    have filled."""


class PartialDerivatives(BalancedDerivatives):
    """The lines that are not full share one potential, and their total mass is given.

    So they act as a single line, and the plan in which they are merged is a balanced one.
    """

    lazy_refusal = "With `partial`, only `value` has derivatives unless the cost is a dense matrix."

    def push_forward(self, tangents: Variables) -> Outputs:
        xp, (P, f, g, value, linear), (rows, columns) = self.xp, self.outputs, self._sides
        direct, dP = self._from_cost(tangents)
        da, db = (
            xp.zeros_like(side.full) if change is None else change * side.full
            for side, change in ((rows, tangents.a), (columns, tangents.b))
        )
        d_mass = 0 * value if tangents.parameters[0] is None else tangents.parameters[0]
        in_a, in_b, in_mass = self._slopes
        d_value = direct + dot(in_a, da) + dot(in_b, db) + in_mass * d_mass
        if not self.regularised:
            return Outputs(xp.zeros_like(P), xp.zeros_like(f), xp.zeros_like(g), d_value, d_value)
        if tangents.reg is not None:
            d_value = d_value + tangents.reg * (value - linear) / self.at.reg
        if not all_zero(tangents.a, tangents.b):
            dP = dP + da[:, None] * self._shares(0)[0] + (db[:, None] * self._shares(1)[0]).mT
        p, q = da - dP.sum(-1), db - dP.sum(-2)
        df, dg = self._solve(p, q, d_mass - da.sum(), d_mass - db.sum())
        dP, d_linear = self._plan_tangent(dP, df, dg)
        df = df + da / self._nonzero(self.marginals[0])
        dg = dg + db / self._nonzero(self.marginals[1])
        shift = _mean(dg, columns.shared)
        df, dg = self._known(f, df + shift), self._known(g, dg - shift)
        return Outputs(dP, df, dg, d_value, direct + d_linear)

    def pull_back(self, bar: Outputs, wanted: Variables) -> Variables:
        xp, (*_, value, linear), sides = self.xp, self.outputs, self._sides
        blocks, adjoint = self.blocks(bar), None
        if self.regularised and not all_zero(bar.plan, bar.f, bar.g, bar.value_linear):
            p, q = self._potential_cotangents(bar)
            adjoint = self._solve(*self._through_plan(bar, blocks, p, q), 0, p.sum() - q.sum())
        M_bar, reg_bar = self._to_cost(bar, wanted, blocks, adjoint)
        value_bar = self._values_cotangent(bar._replace(value_linear=None) if adjoint else bar)
        if self.regularised:
            reg_bar = reg_bar + value_bar * (value - linear) / self.at.reg
        *weight_bars, mass_bar = (value_bar * slope for slope in self._slopes)
        if adjoint:
            for k, side in enumerate(sides):
                own, shared = adjoint[k], _mean(adjoint[k], side.shared)
                mass_bar = mass_bar + shared
                if wanted.b if k else wanted.a:
                    limit = self.at_light_points(k, bar, adjoint[1 - k])[0]
                    own = xp.where(self._is_light(self.marginals[k]), limit, own)
                    weight_bars[k] = weight_bars[k] + side.full * (own - shared)
        reg_bar = None if isinstance(reg_bar, int) else reg_bar
        return Variables(weight_bars[0], weight_bars[1], reg_bar, M_bar, (mass_bar,))

    def _solve(self, p: Array, q: Array, p_shared: Array, q_shared: Array) -> tuple[Array, Array]:
        """`solve_system` with the shared lines merged, and more for those on the right sides."""
        if self.outputs.plan is None:
            raise Unsupported(self.lazy_refusal)
        xp, (rows, columns) = self.xp, (side.shared for side in self._sides)

        def merged(x: Array, shared: Array, more: Array = 0) -> Array:
            total = (x * shared).sum(-1) + more
            return getattr(xp, "cat", xp.concatenate)([x * (1 - shared), total[..., None]], -1)

        P = merged(merged(self.outputs.plan, columns).mT, rows).mT
        x, y = self.solve(P, merged(p, rows, p_shared), merged(q, columns, q_shared))
        return xp.where(rows > 0, x[-1], x[:-1]), xp.where(columns > 0, y[-1], y[:-1])

    @cached_property
    def _slopes(self) -> tuple[Array, Array, Array]:
        """Those of the value in both weights and in the mass."""
        rows, columns = self._sides
        if self.regularised:
            reg, level = self.at.reg, rows.level + columns.level
            return reg * rows.depths, reg * columns.depths, reg * (level + 1)
        in_b = self.xp.clip(self._slopes_in_b - columns.level, None, 0)
        return rows.depths, in_b, rows.level + columns.level

    @cached_property
    def _sides(self) -> list[_Side]:
        return [self._side(0, self.at.a), self._side(1, self.at.b)]

    def _side(self, k: int, weights: Array) -> _Side:
        xp, potential, sums = self.xp, self._potential(k), self.marginals[k]
        weights = xp.ones_like(sums) / len(sums) if weights is None else weights
        limits, one, mass = xp.finfo(sums.dtype), xp.ones_like(sums), sums.sum()
        # The slope at a zero is infinite. That at the least weight there is stands in for it.
        lowest = xp.log(one * limits.tiny)
        level = xp.amax(xp.where(xp.isfinite(potential), potential, lowest - limits.max / 4))
        level = xp.where(xp.any(xp.isfinite(potential)), level, lowest[0])
        depths = xp.where(xp.isfinite(potential), potential - level, lowest * (weights == 0))
        negligible = _ROUNDINGS * limits.eps * mass
        is_free = (depths == 0) & (weights - sums > negligible)
        heights = xp.where(sums > negligible, potential, -xp.inf)
        is_highest = heights == xp.amax(heights)
        is_last = is_highest & (xp.cumsum(one * is_highest, 0) == 1)
        shared = xp.where((sums * is_free).sum() > negligible, is_free, is_last)
        return _Side(level, depths, one * ~is_free, one * shared)


def _mean(values: Array, shared: Array) -> Array:
    return dot(values, shared) / shared.sum()
