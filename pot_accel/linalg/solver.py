"""Linear systems in the semi-dual Hessian, for Newton steps and for implicit gradients."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays.ops import HOST, Array, Ops
from ..compiled import tuning
from ..guards import heartbeat
from ..kernels.device import OnDevice
from ..kernels.kernel import Plan
from ..kernels.truncated import ENTRY_WORK
from . import preconditioners
from .cg import Iterate, Operator, conjugate_gradients
from .graph import CONTRACTED_NODES, Graph, sample_size
from .hessian import Hessian
from .minres import minimal_residuals

_BUILDERS: dict[str, Callable[[Hessian], Operator]] = {
    "none": lambda hessian: lambda residual: residual,
    "diagonal": preconditioners.diagonal,
    "cholesky": preconditioners.cholesky,
}
PRECONDITIONERS = ("auto", *_BUILDERS, "laplacian")

_COLUMNS_PER_PRODUCT = 4  # a dense factor costs about one product for this many columns
_CALL_WORK = 60_000  # dense entries whose product takes as long as Python's share of an iteration
_PASSES = 5  # CG iterations that take as long as sampling the graph for an approximate factor
_STEPS_AHEAD = 1.5  # the diagonal's last pace understates the next solve's by about this factor
_NODE_WORK = 12  # entries of a product that take as long as CG's own work on one node
_EDGE_WORK = 150  # entries of a product that take as long as factorising one edge
_CONTRACTED_EDGE_WORK = 20  # and as contracting one
# For a kernel on a device: the host factorises the sample of this many rows in the time that it
# takes to launch a CG iteration, and of one more row for this many entries of the product.
_ROWS_PER_ITERATION, _ENTRIES_PER_ROW = 100, 3e5
_STALE = 1.5  # a kept graph is stale if it takes this many times the iterations of a new one
_PACE = 3.5  # CG iterations for each decade of the residual, with a fresh approximate factor


class HessianSolver:
    """Solves ``hessian @ x = rhs`` for a sequence of nearby Hessians.

    With ``"auto"`` it preconditions by the diagonal, or by the graph of an earlier plan, until a
    new factorisation promises to save more iterations than it costs.
    """

    def __init__(self, xp: Ops, preconditioner: str = "auto", in_float32: bool = False) -> None:
        self._xp, self._choice, self._in_float32 = xp, preconditioner, in_float32
        self._paces = {"diagonal": 0.0, "kept": 0.0, "new": 0.0}
        """The iterations for each decade of the residual, when each was last used."""
        self._kept: dict[tuple[int, int], Graph] = {}
        """The latest contracted graph, under its plan's shape. It costs little to factorise."""

    def solve(self, hessian: Hessian, rhs: Array, rtol: float, max_iter: int) -> Iterate:
        """Shrink the residual by the factor ``rtol``."""
        xp, decades, rhs = self._xp, -math.log10(rtol), hessian.reduced(rhs)
        goal = rtol * rtol * xp.dot(rhs, rhs)
        multiply = partial(hessian.dot, in_float32=self._in_float32)

        def run(kind: str, rhs: Array, max_iter: int) -> Iterate:
            if kind == "laplacian" and isinstance(hessian.plan.storage, OnDevice):
                factor = _host_factor(preconditioners.sampled(xp, hessian))
                return _beside_factor(xp, multiply, factor, rhs, goal, max_iter)
            krylov = conjugate_gradients if hessian.definite else minimal_residuals
            return krylov(xp, multiply, self._build(kind, hessian), rhs, goal, max_iter)

        kind, price, pace = self._best_factor(hessian.plan)
        cheap = "kept" if hessian.plan.shape in self._kept else "diagonal"
        if cheap == "kept":  # Sampling again pays only if the graph has got worse than a new one.
            pace = max(pace, _STALE * self._paces["new"])
        if not price or (self._paces[cheap] - pace) * decades * _STEPS_AHEAD > price:
            found = run(kind, rhs, max_iter)
            self._paces["new"] = found.n_iter / decades
            return found
        first = run(cheap, rhs, min(max(1, int(price + pace * decades)), max_iter))
        self._paces[cheap] = first.n_iter / decades
        if first.converged or first.n_iter == max_iter or heartbeat.beat():
            return first
        second = run(kind, first.residual, max_iter - first.n_iter)
        self._paces["new"] = second.n_iter / decades
        return second._replace(x=first.x + second.x, n_iter=first.n_iter + second.n_iter)

    def _build(self, kind: str, hessian: Hessian) -> Operator:
        if kind in _BUILDERS:
            return _BUILDERS[kind](hessian)
        shape = hessian.plan.shape
        if kind == "kept":
            return self._kept[shape].inverse(hessian)
        graph = Graph.of(hessian)
        if sum(shape) >= CONTRACTED_NODES:
            graph = graph.contracted(hessian)
            self._kept, self._paces["kept"] = {shape: graph}, 0.0
        return graph.inverse(hessian)

    def _best_factor(self, plan: Plan) -> tuple[str, float, float]:
        """A preconditioner, its cost in CG iterations, and the iterations that a decade takes."""
        storage, (n, m) = plan.storage, plan.shape
        if self._choice != "auto":
            return self._choice, 0, 0
        if isinstance(storage, OnDevice):
            return "laplacian", n / (_ROWS_PER_ITERATION + n * m / _ENTRIES_PER_ROW), _PACE
        if not storage.size:
            return "diagonal", 0, 0
        dense = isinstance(storage.entries(), np.ndarray)
        if dense and m <= tuning.DIRECT_COLUMNS:
            return "cholesky", int(m / _COLUMNS_PER_PRODUCT * n * m / (n * m + _CALL_WORK)), 1
        work = storage.size / (ENTRY_WORK if dense else 1) + _NODE_WORK * (n + m)
        edge_work = _CONTRACTED_EDGE_WORK if n + m >= CONTRACTED_NODES else _EDGE_WORK
        factor_work = _PASSES * work + edge_work * sample_size(plan)[1]
        return "laplacian", factor_work / (work + storage.latency), _PACE


def _host_factor(sample: Hessian) -> Operator:
    return Graph.of(sample).inverse(sample)


def _beside_factor(
    xp: Ops, operator: Operator, factor: Operator, rhs: Array, goal: Array, max_iter: int
) -> Iterate:
    """CG with a factor on the host. Each residual has to go there, so its vectors stay there."""

    def multiply(x: np.ndarray) -> np.ndarray:
        return xp.to_float64(operator(xp.asarray(x)))[0]

    rhs, (goal,) = xp.to_float64(rhs, goal[None])
    found = conjugate_gradients(HOST, multiply, factor, rhs, goal, max_iter)
    return found._replace(x=xp.asarray(found.x), residual=xp.asarray(found.residual))
