"""The Hessian of a dual objective, once the row potential is eliminated."""

from typing import Protocol

from ..arrays.ops import Array, Ops
from ..kernels.kernel import Plan
from .cg import Iterate


class Hessian:
    """``diag(columns + column_extra) - P.T @ diag(1 / (rows + row_extra)) @ P``.

    ``rows`` and ``columns`` are the sums of the plan ``P``. Without the extras, which are not
    negative, this is what is left of the Laplacian of the bipartite graph ``P`` when its rows are
    eliminated.
    """

    definite = True
    """Whether it is positive semi-definite, as conjugate gradients need."""

    def __init__(
        self, plan: Plan, rows: Array, columns: Array, column_extra: Array, row_extra: Array = 0.0
    ) -> None:
        self.plan, self.rows, self.columns = plan, rows, columns
        self.row_extra, self.column_extra = row_extra, column_extra
        self.diagonal = columns + column_extra
        self.row_weights = plan.u * (plan.u / (rows + row_extra))
        """What stands between ``K.T`` and ``K`` in `gram`."""

    def reduced(self, rhs: Array) -> Array:
        """The part of a right side that is left for the solution, if that is constrained."""
        return rhs

    def shortened(self, xp: Ops, step: Array, radius: float) -> Array:
        """A damped step, with no entry beyond the radius. In a Laplacian few are, and by little."""
        return xp.clip(step, -radius, radius)

    def dot(self, x: Array, in_float32: bool = False) -> Array:
        """The product with ``x``."""
        return self.diagonal * x - self.gram(x, in_float32)

    def gram(self, x: Array, in_float32: bool = False) -> Array:
        """The second term, times ``x``; if ``in_float32``, to five digits or so."""
        v = self.plan.v
        return v * self.plan.product(v * x, self.row_weights, 1, in_float32)[1]


class LinearSolver(Protocol):
    """Solves ``hessian @ x = rhs`` for a sequence of nearby Hessians."""

    def solve(self, hessian: Hessian, rhs: Array, rtol: float, max_iter: int) -> Iterate:
        """Shrink the residual by the factor ``rtol``."""
