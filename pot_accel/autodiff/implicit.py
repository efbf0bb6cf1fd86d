"""The vector-Jacobian product of a solve, by implicit differentiation and the envelope theorem.

With ``P = exp(f + g - M / reg)``, keeping both marginals fixed gives a linear system in Newton's
Hessian for the changes of ``f`` and ``g``. Its adjoint has the solution ``(alpha, beta)``, which is
the gradient in the weights; the gradient in the cost follows entry by entry.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.blocks import ALL, Index, row_blocks
from ..arrays.ops import Array
from ..engine.problem import Problem
from ..guards.errors import warn
from ..inputs.weights import Marginal
from ..linalg.solver import HessianSolver
from ..result import Result

_RTOL = 1e-11  # of the adjoint system, so that gradients are as good as a plan at the default tol
_ROUNDINGS = 100  # the least residual and ridge, in the working precision
_MAX_ITER = 10_000  # of CG: far more than Newton's own steps need at the same plan


class Outputs(NamedTuple):
    """What gradients can flow through."""

    plan: Array | None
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


class Gradients(NamedTuple):
    """The gradients in everything but the cost, on the host."""

    a: np.ndarray
    b: np.ndarray
    reg: float


class Adjoint:
    """One backward pass. Plans are where the solver runs; all other outputs are on the host."""

    def __init__(self, problem: Problem, reg: float, outputs: Outputs, cotangents: Outputs) -> None:
        self._problem, self._reg, self._outputs, self._xp = problem, reg, outputs, problem.cost.xp
        self._plan_bar, self._f_bar, self._g_bar = cotangents[:3]
        self.value_bar, self._linear_bar = (0.0 if x is None else float(x) for x in cotangents[3:])
        if not reg:  # Both values are then the optimum, and nothing else is differentiable.
            self.value_bar, self._linear_bar = self.value_bar + self._linear_bar, 0.0
        self._a, self._b = (
            problem.mass * side.expand(side.weights, 0) for side in (problem.a, problem.b)
        )
        self._through_plan = self._plan_bar is not None or bool(self._linear_bar)
        self.envelope_only = not (
            self._through_plan or self._f_bar is not None or self._g_bar is not None
        )
        """Whether the gradient in the cost is just ``value_bar`` times the plan."""

    def run(
        self, sink: Callable[[slice, Array], None] | None, plan_rows: Callable[[slice], Array]
    ) -> Gradients:
        """Hand the gradient in the cost to ``sink``, by blocks of rows, and return the others."""
        xp, reg, outputs = self._xp, self._reg, self._outputs
        self._plan_rows = plan_rows
        alpha, beta, a_bar, b_bar = (np.zeros(len(w)) for w in (self._a, self._b) * 2)
        reg_bar = self.value_bar * float(outputs.value - outputs.value_linear) / reg if reg else 0.0
        if not self.envelope_only:
            p, q = self._potential_cotangents(a_bar, b_bar)
            alpha, beta = self._solve(p, q)
            row, column, moment = xp.asarray(alpha), xp.asarray(beta), 0.0
            for rows, P, M, W in self._blocks():
                change = (P * (row[rows][:, None] + column) - W) / reg
                moment += (change * M).sum()
                if sink:
                    sink(rows, change + (self._linear_bar + self.value_bar) * P)
            reg_bar -= float(moment) / reg
        elif sink:
            for rows in row_blocks(self._problem.whole_cost.shape):
                sink(rows, self.value_bar * xp.asarray(plan_rows(rows)))
        if reg:
            a_bar += self._weight_gradient(0, alpha, beta) - self.value_bar * reg
            b_bar += self._weight_gradient(1, beta, alpha)
        else:
            a_bar, b_bar = self.value_bar * outputs.f, self.value_bar * outputs.g
        # The solver rescales b to the mass of a, so the gradient in b is orthogonal to b.
        level = (b_bar * self._b).sum() / self._problem.mass
        return Gradients(a_bar + level, b_bar - level, reg_bar)

    def _costs(self, rows: Index, columns: Index) -> tuple[Array, Array]:
        """A block of costs, and the same with zeros for the forbidden pairs."""
        xp = self._xp
        M = xp.asarray(self._problem.whole_cost.block(rows, columns))
        return M, xp.where(xp.isfinite(M), M, xp.zeros(1)) if self._problem.forbids else M

    def _weighted(self, P: Array, M: Array, rows: Index, columns: Index) -> Array:
        """``P`` times its own cotangent, which may be anything where ``P`` is zero."""
        xp, cotangent = self._xp, self._linear_bar * M
        if self._plan_bar is not None:
            cotangent = cotangent + self._plan_bar[xp.index(rows)][:, xp.index(columns)]
        return xp.where(P > 0, P * cotangent, P)

    def _blocks(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        for rows in row_blocks(self._problem.whole_cost.shape):
            P, (_, M) = self._xp.asarray(self._plan_rows(rows)), self._costs(rows, ALL)
            yield rows, P, M, self._weighted(P, M, rows, ALL)

    def _potential_cotangents(
        self, a_bar: np.ndarray, b_bar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cotangents of ``f`` and ``g``. The gauge's share is added to the weights'."""
        xp, a, b = self._xp, self._a, self._b
        p, q = (
            np.where(w > 0, 0.0 if bar is None else bar, 0.0)
            for w, bar in ((a, self._f_bar), (b, self._g_bar))
        )
        gauge = (p.sum() - q.sum()) / (2 * self._problem.mass)  # from the rule <a, f> = <b, g>
        p, q = p - gauge * a, q + gauge * b
        a_bar -= gauge * np.where(a > 0, self._outputs.f, 0)
        b_bar += gauge * np.where(b > 0, self._outputs.g, 0)
        if self._through_plan:
            rows, columns = xp.zeros(len(a)), xp.zeros(len(b))
            for part, _, _, W in self._blocks():
                rows[part], columns = xp.sum(W, 1), columns + xp.sum(W, 0)
            p, q = p + xp.to_numpy(rows), q + xp.to_numpy(columns)
        return p, q

    def _solve(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve ``[diag(a), P; P.T, diag(b)] (alpha, beta) = (p, q)`` on the supports."""
        problem, xp = self._problem, self._xp
        a, b = problem.a, problem.b
        size = max(abs(p).max(), abs(q).max())
        if not 0 < size < math.inf:
            return size * p, size * q
        g = self._outputs.g[b.support] - (0 if b.floor_offset is None else b.floor_offset)
        kernel = problem.objective(
            problem.cost, a.floored, b.floored, self._reg, xp.asarray(g), _RTOL, Counter()
        )
        hessian = kernel.hessian(kernel.start, xp.eps * kernel.b)
        plan = hessian.plan
        p, q = (xp.asarray(_lifted(x / size, side)) for x, side in ((p, a), (q, b)))
        rhs = q - plan.transposed_dot(p / kernel.a)
        rhs = rhs - rhs.sum() * kernel.b
        # The right side may be all cancellation, so the residual is measured against its terms.
        terms, square = xp.floats(xp.dot(p, p) + xp.dot(q, q), xp.dot(rhs, rhs))
        goal = max(_RTOL, _ROUNDINGS * xp.eps) * math.sqrt(terms)
        beta, residual = xp.zeros(len(rhs)), rhs
        if square > goal * goal:
            beta, residual, _, converged = HessianSolver(xp).solve(
                hessian, rhs, goal / math.sqrt(square), _MAX_ITER
            )
            if not converged:
                left = math.sqrt(xp.floats(xp.dot(residual, residual))[0] / terms)
                warn(
                    "Sinkhorn did not converge in the backward pass: its linear system has a "
                    f"relative residual of {left:.2g}, so gradients may be inaccurate. "
                    "Try float64 or a larger `reg`."
                )
        beta = beta + residual / kernel.b  # Light columns hardly count in the residual's norm.
        alpha = (p - plan.dot(beta)) / kernel.a
        scale = size / problem.mass
        return a.expand(scale * xp.to_numpy(alpha), 0), b.expand(scale * xp.to_numpy(beta), 0)

    def _weight_gradient(self, side: int, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The gradient in one side's weights. At a zero weight it is the limit from above."""
        xp, reg, weights = self._xp, self._reg, (self._a, self._b)[side]
        potential, opposite = (self._outputs.f, self._outputs.g)[:: -1 if side else 1]
        gradient = own + self.value_bar * reg * np.where(
            weights > 0, potential - np.log(weights), 0
        )
        empty = np.flatnonzero(weights == 0)
        for part in row_blocks((len(empty), len(opposite))):
            # Where a little mass at these points would go.
            where = (ALL, empty[part]) if side else (empty[part], ALL)
            (M, finite), across = self._costs(*where), (ALL, None) if side else (None, ALL)
            logs, along = xp.asarray(opposite)[across] - M / reg, across[::-1]
            top = xp.clip(xp.max(logs, 1 - side), -1 / xp.tiny, None)
            shares = xp.exp(logs - top[along])
            total = xp.sum(shares, 1 - side)
            shares = shares / (total[along] + xp.tiny)
            change = self._weighted(shares, finite, *where) - shares * xp.asarray(other)[across]
            level = xp.where(total > 0, top + xp.log(total), total)
            gradient[empty[part]] = xp.to_numpy(
                xp.sum(change, 1 - side) - self.value_bar * reg * level
            )
        return gradient


def _lifted(values: np.ndarray, side: Marginal) -> np.ndarray:
    """Sums over a side's points, for the weights that the solver has."""
    return values[side.support] * (
        1 if side.floor_offset is None else np.exp(np.minimum(-side.floor_offset, 700))
    )
