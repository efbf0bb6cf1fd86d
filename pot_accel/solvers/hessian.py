"""Linear systems in the semi-dual Hessian, for Newton steps and for implicit gradients."""

import numpy as np

from ..backend import Array, Ops
from ..kernels.kernel import Plan
from . import preconditioners
from .cg import Iterate, Operator, conjugate_gradients

_BUILDERS = {
    "none": lambda plan, extra: lambda residual: residual,
    "diagonal": preconditioners.diagonal,
    "cholesky": preconditioners.cholesky,
    "laplacian": preconditioners.approximate_cholesky,
}
PRECONDITIONERS = ("auto", *_BUILDERS)

_DIRECT_COLUMNS = 512  # beyond this a dense factor takes more memory and time than it is worth
_COLUMNS_PER_ITERATION = 16  # a dense factor costs about one CG iteration for this many columns
_LAPLACIAN_PRICE = 30  # CG iterations that take as long as one approximate factorisation


class HessianSolver:
    """Solves ``(diag(columns + extra) - P.T @ (P / rows)) x = rhs`` at a sequence of plans.

    With ``"auto"`` it keeps its preconditioner, at first the diagonal, until a solve has spent as
    much on iterations as a new factor would cost. That is within a factor 2 of the best choice.
    """

    def __init__(self, xp: Ops, preconditioner: str = "auto", rough: bool = False) -> None:
        self._xp, self._choice, self._rough = xp, preconditioner, rough
        self._factor: Operator | None = None
        self.n_factors = 0

    def solve(self, plan: Plan, extra: Array, rhs: Array, goal: float, max_iter: int) -> Iterate:
        """Iterate until the residual's l2 norm is ``goal``."""
        diagonal = plan.point.columns + extra

        def run(preconditioner: Operator, rhs: Array, max_iter: int) -> Iterate:
            return conjugate_gradients(
                self._xp,
                lambda x: diagonal * x - plan.gram(x, self._rough),
                preconditioner,
                rhs,
                goal,
                max_iter,
            )

        kind, price = self._offer(plan)
        if price == 0 or (self._factor and kind == "cholesky"):
            return run(self._build(kind, plan, extra), rhs, max_iter)
        first = run(self._factor or preconditioners.diagonal(plan, extra), rhs, min(price, max_iter))
        if first.converged or first.n_iter == max_iter:
            return first
        second = run(self._build(kind, plan, extra), first.residual, max_iter - first.n_iter)
        return second._replace(x=first.x + second.x, n_iter=first.n_iter + second.n_iter)

    def _build(self, kind: str, plan: Plan, extra: Array) -> Operator:
        self._factor = None  # Two of them need not be in memory at once.
        preconditioner: Operator = _BUILDERS[kind](plan, extra)
        if kind in ("cholesky", "laplacian"):
            self._factor = preconditioner
            self.n_factors += 1
        return preconditioner

    def _offer(self, plan: Plan) -> tuple[str, int]:
        """The best preconditioner to be had, and its cost in iterations."""
        if self._choice != "auto":
            return self._choice, 0
        entries, m = plan.storage.entries(), len(plan.v)
        if isinstance(entries, list):
            return "laplacian", _LAPLACIAN_PRICE
        if isinstance(entries, np.ndarray) and m <= _DIRECT_COLUMNS:
            return "cholesky", m // _COLUMNS_PER_ITERATION
        return "diagonal", 0
