"""What the derivatives of all problems share, in the operations of both torch and ``jax.numpy``.

The plan is ``P = exp(f + g - M / reg)``. When the inputs change, ``f`` and ``g`` must change so as
to stay optimal, which is one linear system (see `linalg.implicit`). ``value`` needs none, by the
envelope theorem. The framework can differentiate these rules in turn, which gives derivatives of
any order. Leading axes are a batch. A name that ends in ``_bar`` is a cotangent.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays.blocks import ALL
from ...arrays.ops import Array
from ...result import Result
from ...tasks.inputs import Inputs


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
    parameters: tuple[Array, ...] = ()
    """Those of the formulation."""

    @classmethod
    def of(cls, inputs: Inputs, convert: Callable[[Any], Array]) -> "Variables":
        """Those among a task's inputs. An empty one stands for uniform weights, and is left out."""
        given = inputs.a, inputs.b, inputs.M, inputs.reg, *inputs.formulation.parameters
        a, b, M, *scalars = (None if x is None or 0 in np.shape(x) else convert(x) for x in given)
        reg, *parameters = (None if x is None else x.reshape(()) for x in scalars)
        return cls(a, b, reg, M, tuple(parameters))

    def as_inputs(self, like: Inputs) -> Inputs:
        formulation = type(like.formulation)(*self.parameters)
        return Inputs(a=self.a, b=self.b, reg=self.reg, M=self.M, formulation=formulation)


class Block(NamedTuple):
    """Some rows of the plan, of the finite costs, and of the plan's total cotangent."""

    rows: slice
    P: Array
    M: Array
    P_bar: Array


Blocks = Callable[[], Iterable[Block]]
"""A function that goes through the plan, and may be called more than once."""


@dataclass
class Derivatives(ABC):
    """The linearisation of one solve, from its arguments ``at`` and its ``outputs``."""

    xp: Any
    """``torch`` or ``jax.numpy``."""
    at: Variables
    outputs: Outputs
    solve: Any
    """The framework's function from a matrix plan and two right sides to the system's solution."""
    regularised: bool = True

    exact_linear_refusal: ClassVar[str | None] = None
    """Why ``value_linear`` has no derivatives without ``reg``, if it has none."""
    lazy_refusal: ClassVar[str | None] = None
    """Why a plan that is not a matrix has no derivatives, if it has none."""

    @abstractmethod
    def push_forward(self, tangents: Variables) -> Outputs:
        """The Jacobian-vector product."""

    @abstractmethod
    def pull_back(self, bar: Outputs, wanted: Variables) -> Variables:
        """The vector-Jacobian product. Cotangents that are not ``wanted`` may be None."""

    # A plan that is not a matrix overrides the next six.

    def solve_system(
        self, p: Array, q: Array, extras: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """The change of the potentials that changes the plan's sums by ``p`` and ``q``.

        With ``extras``, the system's diagonal is that much larger, in shares of itself. The right
        sides must then sum to zero, and the solution may be off by a constant on each side.
        """
        xp, P = self.xp, self.outputs.plan
        if extras is None:
            return self.solve(P, p, q)
        # That is the system of a plan with one more row and column, which hold the extras.
        # Where all the mass has underflowed, any other plan gives the solution zero.
        is_empty = xp.all(self._is_light(self.marginals[0]), -1)[..., None]
        P, p, q = xp.where(is_empty[..., None], 1, P), p * ~is_empty, q * ~is_empty
        rows, columns = P.sum(-1), P.sum(-2)
        last_column, last_row = extras[0] * rows, _with_a_zero(xp, extras[1] * columns)
        P = xp.concatenate([P, last_column[..., None]], -1)
        P = xp.concatenate([P, last_row[..., None, :]], -2)
        x, y = self.solve(P, _with_a_zero(xp, p), _with_a_zero(xp, q))
        return x[..., :-1], y[..., :-1]

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        return self.outputs.plan.sum(-1), self.outputs.plan.sum(-2)

    def blocks(self, bar: Outputs) -> Blocks:
        return cache(lambda: [Block(ALL, self.outputs.plan, *self._costs_and_cotangent(bar))])

    def cost_cotangent(self, rows: slice, M_bar: Array) -> Array:
        """Take in the cotangent of some rows of the cost, and return that of the whole so far."""
        return M_bar

    def plan_times(self, factor: Array) -> Array:
        """`cost_cotangent` for ``factor * P``."""
        return factor * self.outputs.plan

    def at_light_points(self, side: int, bar: Outputs, other: Array) -> tuple[Array, Array]:
        """`limit_at_zero` for the rows (side 0) or the columns. It holds at light points."""
        M, P_bar = self.at.M, self._costs_and_cotangent(bar)[1]
        if side:
            M, P_bar = M.mT, None if P_bar is None else P_bar.mT
        return self.limit_at_zero(side, M, P_bar, other)

    def limit_at_zero(self, side: int, M: Array, P_bar: Array, other: Array) -> tuple[Array, Array]:
        """For a little mass on these lines of ``M``: its cotangent, and its soft minimum."""
        shares, softmin = self._softmax(side, M)
        gain = -other[..., None, :] if P_bar is None else P_bar - other[..., None, :]
        return (shares * gain).sum(-1), softmin

    def _potential_cotangents(self, bar: Outputs) -> tuple[Array, Array]:
        f, g = self.outputs.f, self.outputs.g
        p = self.xp.zeros_like(f) if bar.f is None else self._known(f, bar.f)
        return p, self.xp.zeros_like(g) if bar.g is None else self._known(g, bar.g)

    def _through_plan(
        self, bar: Outputs, blocks: Blocks, p: Array, q: Array
    ) -> tuple[Array, Array]:
        """The cotangents of ``f`` and ``g``, with what reaches them through the plan added."""
        if all_zero(bar.plan, bar.value_linear):
            return p, q
        row_sums = []
        for block in blocks():
            weighted = block.P * block.P_bar
            row_sums.append(weighted.sum(-1))
            q = q + weighted.sum(-2)
        return p + (row_sums[0] if len(row_sums) == 1 else self.xp.concatenate(row_sums, -1)), q

    def _to_cost(
        self,
        bar: Outputs,
        wanted: Variables,
        blocks: Blocks,
        adjoint: tuple[Array, Array] | None,
        duals: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The cotangents of ``M`` and of the ``reg`` that divides it, from the solved system.

        With ``duals``, ``reg`` is taken to divide the reduced costs, which are ``M`` less those.
        """
        reg, M_bar, reg_bar = self.at.reg, None, 0
        direct = self._values_cotangent(bar)[..., None, None]
        if adjoint is None:
            return self.plan_times(direct) if wanted.M else None, reg_bar
        x, y = adjoint[0] / reg, adjoint[1] / reg
        for rows, P, M, P_bar in blocks() if wanted.M or wanted.reg else ():
            change = x[..., rows, None] + y[..., None, :]
            change = change if P_bar is None else change - P_bar / reg
            if wanted.reg:
                if duals is not None:
                    M = M - (duals[0][..., rows, None] + duals[1][..., None, :])
                reg_bar = reg_bar - (P * change * M).sum() / reg
            if wanted.M:
                M_bar = self.cost_cotangent(rows, P * (change + direct))
        return M_bar, reg_bar

    def _values_cotangent(self, bar: Outputs) -> Array:
        """That of both values together."""
        given = (x for x in (bar.value, bar.value_linear) if x is not None)
        return sum(given, self.xp.zeros_like(self.outputs.value))

    def _from_cost(self, tangents: Variables) -> tuple[Array, Array]:
        """``<P, dM>``, and the plan's change by ``M`` and ``reg`` while the potentials stand."""
        xp, P, dM, reg = self.xp, self.outputs.plan, tangents.M, self.at.reg
        # An infinite cost has no mass on it, whatever its tangent.
        dM = xp.zeros_like(P) if dM is None else xp.where(xp.isfinite(self.at.M), dM, 0)
        direct = (P * dM).sum((-2, -1))
        if not self.regularised:
            return direct, None
        if tangents.reg is not None:
            dM = dM - self._finite_costs * (tangents.reg / reg)
        return direct, P * dM / -reg

    def _plan_tangent(self, dP: Array, df: Array, dg: Array) -> tuple[Array, Array]:
        """The plan's whole change once the potentials have moved, and its linear cost."""
        P, (rows, columns) = self.outputs.plan, self.marginals
        dP = dP + P * (df[..., None] + dg[..., None, :])
        # Transposed, this mask drops the infinite cotangents that log(P) has where P is zero.
        light = self._is_light(rows)[..., None] | self._is_light(columns)[..., None, :]
        return self.xp.where((P > 0) | light, dP, 0), (dP * self._finite_costs).sum((-2, -1))

    def _costs_and_cotangent(self, bar: Outputs) -> tuple[Array, Array]:
        xp, M, P_bar = self.xp, self._finite_costs, bar.plan
        if P_bar is not None:  # That of log(P) is infinite where P is zero.
            P_bar = xp.where((self.outputs.plan > 0) | xp.isfinite(P_bar), P_bar, 0)
        if bar.value_linear is not None:
            through_linear = bar.value_linear[..., None, None] * M
            P_bar = through_linear if P_bar is None else P_bar + through_linear
        return M, P_bar

    def _softmax(self, side: int, M: Array) -> tuple[Array, Array]:
        """Where mass on each line of ``M`` would go, and the line's soft minimum over ``reg``."""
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


def _with_a_zero(xp: Any, vector: Array) -> Array:
    # torch's vectorised Jacobians know ``concatenate`` only by its shorter name.
    return getattr(xp, "cat", xp.concatenate)([vector, xp.zeros_like(vector[..., :1])], -1)


def all_zero(*arrays: Array) -> bool:
    return all(array is None for array in arrays)


def dot(x: Array, y: Array) -> Array:
    return (x * y).sum(-1)
