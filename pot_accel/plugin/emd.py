"""``ot.emd``, ``ot.emd2`` and ``ot.emd2_lazy``, within ``use(exact=True)``.

POT's own code runs, with our solver in place of its compiled ones. So the log, the dtypes and the
gradients are POT's by construction.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry import PointCloud
from ..guards.errors import Unsupported
from ..result import Result
from .routing import Route, Standing, follow
from .seams import Call

_OPTIMAL, _NOT_PROVED = 1, 3  # POT's result codes; for the second it warns too


def emd(call: Call) -> Any:
    """The hook of all three."""
    route = Standing.get()
    if not (route and route.exact):
        return call.stock()
    return follow(call, route, _with_our_solvers)


def _with_our_solvers(call: Call, route: Route) -> Any:
    return call.stock_with(
        emd_c=partial(_dense, route),
        emd_c_sparse=partial(_sparse, route),
        emd_c_lazy=partial(_lazy, route),
    )


def _dense(route: Route, a: np.ndarray, b: np.ndarray, M: np.ndarray, *options: Any) -> Any:
    _ignore(options, "numItermax", "numThreads", "alpha_init", "beta_init")
    result = route.solve(M, a, b, 0, {})
    return result.plan, *_figures(result)


def _sparse(route: Route, a: np.ndarray, b: np.ndarray, *arguments: Any) -> Any:
    rows, columns, costs, *options = arguments
    _ignore(options, "numItermax")
    # POT takes the cheapest entry of a pair that is stored twice, where SciPy would add them up.
    order = costs.argsort()
    kept = order[np.unique((rows * np.uint64(len(b)) + columns)[order], return_index=True)[1]]
    M = scipy.sparse.coo_array((costs[kept], (rows[kept], columns[kept])), (len(a), len(b)))
    return _with_entries(route.solve(M, a, b, 0, {}))


def _lazy(route: Route, a: np.ndarray, b: np.ndarray, *arguments: Any) -> Any:
    X, Y, metric, *options = arguments
    _ignore(options, "numItermax", "alpha_init", "beta_init")
    if metric not in ("sqeuclidean", "euclidean", "cityblock"):
        raise Unsupported(f"POT has its own meaning, or none, for the metric {metric!r}.")
    return _with_entries(route.solve(PointCloud(X, Y, metric), a, b, 0, {}))


def _ignore(options: Any, *known: str) -> None:
    """None of the known options changes the optimum."""
    if len(options) > len(known):
        raise Unsupported("This version of POT has options that we do not know.")


def _figures(result: Result) -> tuple[Any, ...]:
    return float(result.value), *result.potentials, _OPTIMAL if result.converged else _NOT_PROVED


def _with_entries(result: Result) -> tuple[Any, ...]:
    plan = result.sparse_plan.tocoo()
    return plan.row.astype(np.uint64), plan.col.astype(np.uint64), plan.data, *_figures(result)
