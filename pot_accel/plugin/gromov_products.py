"""POT's ``tensor_product`` and ``solve_gromov_linesearch``, for callers with loops of their own.

Their plans are sums of a few vertices, so a product with one need not be dense.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from ot.optim import solve_1d_linesearch_quad

from .routing import ActiveRoute, attempt
from .seams import Call

_FEWEST_ENTRIES = 2**16  # of a plan: for fewer, the dense products are too quick to gain on
_DENSEST = 0.02  # the share of its entries above which they are the quicker


def tensor_product(call: Call) -> Any:
    """The hook of ``constC - hC1 @ T @ hC2.T``."""
    route = ActiveRoute.get()
    arrays = call["hC1"], call["hC2"], call["T"], call["constC"]
    if not (route and _are_plain(*arrays)) or (T := _sparse(call["T"])) is None:
        return call.stock()
    return attempt(call, route, partial(_tensor_product, call, T), call.stock)


def line_search(call: Call) -> Any:
    """The hook of ``solve_gromov_linesearch``."""
    route = ActiveRoute.get()
    if not (route and _are_plain(call["C1"], call["C2"], call["G"], call["deltaG"])):
        return call.stock()
    if call.unknown() or (change := _sparse(call["deltaG"])) is None:
        return call.stock()
    if (plan := _sparse(call["G"])) is None:
        return call.stock()
    return attempt(call, route, partial(_line_search, call, plan, change), call.stock)


def _tensor_product(call: Call, T: scipy.sparse.csr_array) -> np.ndarray:
    first, second = call["hC1"], call["hC2"]
    # The smaller matrix takes the dense product.
    product = first @ (T @ second.T) if len(first) <= len(second) else (T.T @ first.T).T @ second.T
    return np.subtract(call["constC"], product, out=product)


def _line_search(call: Call, plan: Any, change: Any) -> tuple[Any, int, Any]:
    C1, C2, M, reg = call["C1"], call["C2"], call["M"], call["reg"]
    # <C1 X C2', Y> = <Y' C1, C2 X'>, where each factor is one sparse product.
    C1_change, change_C2 = change.T @ C1, (change @ C2.T).T
    curvature = -reg * np.einsum("ji,ji", C1_change, change_C2)
    along = np.einsum("ji,ji", plan.T @ C1, change_C2)
    back = along if call["symmetric"] else np.einsum("ji,ji", C1_change, (plan @ C2.T).T)
    entries = change.tocoo()
    linear = np.broadcast_to(M, change.shape)[entries.row, entries.col] @ entries.data
    slope = linear - reg * (along + back)
    step = solve_1d_linesearch_quad(curvature, slope)
    if call["alpha_min"] is not None or call["alpha_max"] is not None:
        step = np.clip(step, call["alpha_min"], call["alpha_max"])
    return step, 1, call["cost_G"] + curvature * step**2 + slope * step


def _are_plain(first: Any, second: Any, *plans: Any) -> bool:
    """Whether all are float64 arrays of NumPy, of shapes that fit and are worth the trouble."""
    if type(plans[0]) is not np.ndarray or plans[0].size < _FEWEST_ENTRIES or plans[0].ndim != 2:
        return False
    n, m = plans[0].shape
    shapes = (n, n), (m, m), *[(n, m)] * len(plans)
    return all(
        type(x) is np.ndarray and x.dtype == np.float64 and x.shape == shape
        for x, shape in zip((first, second, *plans), shapes, strict=True)
    )


def _sparse(plan: np.ndarray) -> scipy.sparse.csr_array | None:
    if np.count_nonzero(is_used := plan != 0) > _DENSEST * plan.size:
        return None
    rows, columns = np.divmod(np.flatnonzero(is_used), plan.shape[1])
    return scipy.sparse.csr_array((plan[rows, columns], (rows, columns)), plan.shape)
