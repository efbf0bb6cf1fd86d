"""``ot.emd``, ``ot.emd2`` and ``ot.emd2_lazy``, within ``use(exact=True)``.

Unless the call is of the usual kind (see `emd_usual`), POT's own code runs, with our solver in
place of its compiled ones. So the log, the dtypes and the gradients are POT's by construction.
"""

import logging
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from ot.lp.emd_wrap import emd_c

from ..geometry import PointCloud
from ..guards.errors import InputError, Unsupported
from ..result import Result
from . import emd_usual
from .routing import ActiveRoute, Route, follow, logger
from .seams import Call

_NOT_PROVED = 3  # POT's result code for a solve that was cut off. It then warns too.
_LEAST_MEMORY, _BYTES_PER_POINT = 12e6, 600  # for the kernels of a call that asks to be lazy


def exact_route() -> Route | None:
    """The active route, if that takes exact transport."""
    route = ActiveRoute.get()
    return route if route and route.exact else None


def emd(call: Call) -> Any:
    """The hook of all three."""
    return follow(call, exact_route(), _solve, partial(call.stock_with, emd_c=_pots_simplex))


def usual_emd2(args: tuple[Any, ...], kwargs: dict[str, Any]) -> float | None:
    route = ActiveRoute.get()
    if len(args) != 3 or not route or route.options or logger.isEnabledFor(logging.INFO):
        return None
    return emd_usual.tiny_cost(*args) if not kwargs or kwargs.keys() == {"numItermax"} else None


def _pots_simplex(a: np.ndarray, b: np.ndarray, *arguments: Any) -> Any:
    if not len(b):  # It would end the process.
        raise InputError("The problem is empty: `M` has no column of positive weight.")
    return emd_c(a, b, *arguments)


def _solve(call: Call, route: Route) -> Any:
    if call.takes("M") and not route.options and call["numThreads"] == 1:
        arguments = call["a"], call["b"], call["M"], call["log"]
        if call.seam.returns == "plan":
            answer = emd_usual.emd(*arguments)
        else:
            answer = emd_usual.emd2(*arguments, call["return_matrix"])
        if answer is not None:
            return answer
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
    if not route.options and (answer := emd_usual.among_pairs(a, b, rows, columns, costs)):
        return answer
    # POT takes the cheapest entry of a pair that is stored twice, where SciPy would add them up.
    order = costs.argsort()
    kept = order[np.unique((rows * np.uint64(len(b)) + columns)[order], return_index=True)[1]]
    M = scipy.sparse.coo_array((costs[kept], (rows[kept], columns[kept])), (len(a), len(b)))
    return _with_entries(route.solve(M, a, b, 0, {}))


def _lazy(route: Route, a: np.ndarray, b: np.ndarray, *arguments: Any) -> Any:
    X, Y, metric, *options = arguments
    _ignore(options, "numItermax", "alpha_init", "beta_init")
    if metric not in ("sqeuclidean", "euclidean", "cityblock"):
        raise Unsupported(
            f"Its metric is {metric!r}. Pass 'sqeuclidean', 'euclidean' or 'cityblock'."
        )
    if not route.options and (answer := emd_usual.between_points(a, b, X, Y, metric)):
        return answer
    limit = _LEAST_MEMORY + _BYTES_PER_POINT * (len(X) + len(Y))
    return _with_entries(route.solve(PointCloud(X, Y, metric, max_memory=limit), a, b, 0, {}))


def _ignore(options: Any, *known: str) -> None:
    """None of the known options changes the optimum."""
    if len(options) > len(known):
        raise Unsupported("This version of POT has options that we do not know.")


def _figures(result: Result) -> tuple[Any, ...]:
    code = emd_usual.OPTIMAL if result.converged else _NOT_PROVED
    return float(result.value), *result.potentials, code


def _with_entries(result: Result) -> tuple[Any, ...]:
    plan = result.sparse_plan.tocoo()
    return plan.row.astype(np.uint64), plan.col.astype(np.uint64), plan.data, *_figures(result)
