"""The usual small call of ``ot.emd``, ``ot.emd2`` or ``ot.solve``, without POT's own code.

On a small problem, POT's checks and conversions take many times as long as the simplex. These
functions give POT's answer for dense float arrays of NumPy or torch, and None for anything else.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import ot.backend
from ot.utils import OTResult
from scipy.spatial.distance import cdist

from ..arrays.blocks import scatter
from ..arrays.eager import is_plain, is_transformed
from ..arrays.ops import Array, backend_of, dtype_name
from ..compiled import core
from ..engine.settings import Settings
from ..linalg import simplex
from ..problems.vertex import FEW_PAIRS, is_direct

OPTIMAL = 1  # POT's result code
POTS_MASS_SLACK = 1e-6  # POT refuses masses that are 1.5e-6 apart
_SETTINGS = Settings()
_TINY = 2**12  # entries, up to which the way to the simplex takes a good part of the time


class _Solved(NamedTuple):
    """A certified plan on the host, for the caller's ``a``, ``b`` and ``M``."""

    inputs: tuple[Any, Any, Array]
    like: Array
    """The array whose dtype POT's answers have."""
    vertex: simplex.Vertex
    costs: np.ndarray | None
    """On the host, if some weight is zero."""

    def convert(self, array: Any) -> Array:
        return backend_of(self.like).from_numpy(array, type_as=self.like)

    def plan(self) -> Array:
        plan = self.vertex.flows.as_matrix(self.inputs[2].shape, dtype_name(self.like))
        return plan if type(self.like) is np.ndarray else ot.backend.torch.from_numpy(plan)

    def cost(self) -> Array:
        """With POT's gradients."""
        if type(self.like) is np.ndarray:
            return self.vertex.cost
        tracked = {k: x for k, x in enumerate(self.inputs) if getattr(x, "requires_grad", False)}
        cost, gradients = self.convert(self.vertex.cost), tuple(map(self._gradient, tracked))
        inputs = tuple(tracked.values())
        return backend_of(cost).set_gradients(cost, inputs, gradients) if tracked else cost

    def _gradient(self, position: int) -> Array:
        if position == 2:
            return self.plan()
        duals = self.vertex.g if position else self.vertex.f
        return self.convert(duals - duals.mean())

    def log(self, cost: Any) -> dict[str, Any]:
        """Its duals have equal means under the weights."""
        found = self.vertex
        shift = found.cost / (2 * found.masses.sum())
        g = found.g
        if self.costs is not None:  # Slopes at two zeros need not be feasible together.
            g = np.minimum(g, (self.costs - found.f[:, None]).min(0))
        u, v = self.convert(found.f - shift), self.convert(g + shift)
        return {"cost": cost, "u": u, "v": v, "warning": None, "result_code": OPTIMAL}


def emd(a: Any, b: Any, M: Any, log: bool) -> Any:
    if (solved := _solve(a, b, M, needs_duals=log)) is None:
        return None
    return (solved.plan(), solved.log(solved.vertex.cost)) if log else solved.plan()


def emd2(a: Any, b: Any, M: Any, log: bool, return_matrix: bool) -> Any:
    in_weights = getattr(a, "requires_grad", False) or getattr(b, "requires_grad", False)
    if (solved := _solve(a, b, M, needs_duals=log or return_matrix or in_weights)) is None:
        return None
    cost = solved.cost()
    if return_matrix:
        return [cost, solved.log(cost) | {"G": solved.plan()}]
    return [cost, solved.log(cost)] if log else cost


def tiny_cost(a: Any, b: Any, M: Any) -> float | None:
    """That of ``emd2`` for contiguous float64 arrays, or ``[]``. Nothing else is converted."""
    if not (type(M) is np.ndarray and M.ndim == 2 and 0 < M.size <= _TINY):
        return None
    a = _uniform(len(M)) if type(a) is list and not a else a
    b = _uniform(M.shape[1]) if type(b) is list and not b else b
    if not type(a) is type(b) is np.ndarray:
        return None
    try:
        return core.proved_cost(M, a, b, POTS_MASS_SLACK, _SETTINGS.rtol)
    except Exception:  # The core checks dtypes and shapes the quickest. The long way tells why.
        return None


@lru_cache(256)
def _uniform(size: int) -> np.ndarray:
    return np.full(size, 1 / size)


def solve(a: Any, b: Any, M: Any) -> OTResult | None:
    if isinstance(a, list) or isinstance(b, list):  # POT refuses them here.
        return None
    like = M if a is None else None  # POT's uniform weights have the cost's dtype.
    solved = _solve([] if a is None else a, [] if b is None else b, M, True, like)
    if solved is None:
        return None
    log = solved.log(cost := solved.cost())
    plan, nx = solved.plan(), backend_of(M)
    return OTResult((log["u"], log["v"]), cost, cost, plan=plan, status="Converged", backend=nx)


def among_pairs(
    a: np.ndarray, b: np.ndarray, rows: np.ndarray, columns: np.ndarray, costs: np.ndarray
) -> tuple[Any, ...] | None:
    """The answer of POT's compiled solver for a sparse cost."""
    is_few = len(costs) <= FEW_PAIRS * (len(a) + len(b)) or is_direct((len(a), len(b)), _SETTINGS)
    if not (len(costs) and is_few and min(a.min(), b.min()) >= 0 and costs.min() > -np.inf):
        return None
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    (i,), (j,) = a.nonzero(), b.nonzero()
    pairs, has_zeros = (rows, columns, costs), len(i) + len(j) < len(a) + len(b)
    if has_zeros:
        kept = (a[rows] > 0) & (b[columns] > 0)
        pairs = i.searchsorted(rows[kept]), j.searchsorted(columns[kept]), costs[kept]
    found = simplex.solve_pairs(*pairs, a[i], b[j]) if len(pairs[0]) and a.sum() < np.inf else None
    if not found or found.hides_costs or not found.is_closed(_SETTINGS.rtol):
        return None
    f, g = found.f, found.g
    if has_zeros:  # Those get the largest duals that are feasible.
        f = simplex.least_of(rows, costs - scatter(found.g, j, len(b), -np.inf)[columns], len(a))
        f[i], f[f == np.inf] = found.f, 0
        g = simplex.least_of(columns, costs - f[rows], len(b))
        g[j], g[g == np.inf] = found.g, 0
    ends = i[found.rows].astype(np.uint64), j[found.columns].astype(np.uint64)
    return *ends, found.masses, found.cost, f, g, OPTIMAL


def between_points(
    a: np.ndarray, b: np.ndarray, X: np.ndarray, Y: np.ndarray, metric: str
) -> tuple[Any, ...] | None:
    """The same for its lazy solver, if the matrix is tiny or thin."""
    if not (X.size and Y.size and is_direct((len(X), len(Y)), _SETTINGS, is_lazy=True)):
        return None
    found = simplex.solve_matrix(cdist(X, Y, metric), a, b, POTS_MASS_SLACK)
    if not (found and found.is_closed(_SETTINGS.rtol)):
        return None
    ends = found.rows.astype(np.uint64), found.columns.astype(np.uint64)
    return *ends, found.masses, found.cost, found.f, found.g, OPTIMAL


def _solve(a: Any, b: Any, M: Any, needs_duals: bool, like: Any = None) -> _Solved | None:
    if (costs := _on_host(M, M)) is None or costs.ndim != 2 or not costs.size:
        return None
    n, m = costs.shape
    rows = np.full(n, 1 / n) if (is_uniform := type(a) is list and not a) else _on_host(a, M)
    columns = np.full(m, 1 / m) if type(b) is list and not b else _on_host(b, M)
    if rows is None or columns is None or (rows.shape, columns.shape) != ((n,), (m,)):
        return None
    if not is_direct((n, m), _SETTINGS):
        return None
    slack = POTS_MASS_SLACK / max(np.add.reduce(rows), 1)
    found = simplex.solve_matrix(costs, rows, columns, slack)
    if has_zeros := found is None:
        found = _on_supports(costs, rows, columns, slack, needs_duals)
    if found is None or not found.is_closed(_SETTINGS.rtol):
        return None
    if like is None:
        like = a if not is_uniform else M if type(b) is list else b
    return _Solved((a, b, M), like, found, costs if has_zeros else None)


def _on_supports(
    M: np.ndarray, a: np.ndarray, b: np.ndarray, slack: float, needs_duals: bool
) -> simplex.Vertex | None:
    """For weights with zeros, whose duals are then the slopes of the cost from above."""
    i, j = a.nonzero()[0], b.nonzero()[0]
    if not (len(i) and len(j)) or (needs_duals and not np.isfinite(M).all()):
        return None
    if (found := simplex.solve_matrix(M.take(i, 0).take(j, 1), a[i], b[j], slack)) is None:
        return None
    found = found._replace(rows=i[found.rows], columns=j[found.columns])
    if not needs_duals:
        return found
    f, g = (M.take(j, 1) - found.g).min(1), (M.take(i, 0) - found.f[:, None]).min(0)
    f[i], g[j] = found.f, found.g
    return found._replace(f=f, g=g)


def _on_host(array: Any, M: Any) -> np.ndarray | None:
    """In float64, if it is a dense array of floats on the CPU, of the same type as ``M``."""
    if type(array) is not type(M):
        return None
    if type(array) is not np.ndarray:
        torch = ot.backend.torch
        if not (torch and type(array) is torch.Tensor and is_plain(array)) or is_transformed():
            return None
        array = array.detach().numpy()
    return array.astype(np.float64, "C", copy=False) if array.dtype.char in "fd" else None
