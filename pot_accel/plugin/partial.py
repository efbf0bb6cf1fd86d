"""POT's partial transport, entropic and exact."""

import math
from functools import partial
from typing import Any

import numpy as np
import ot

from ..arrays.kind import to_host
from ..arrays.ops import Array, backend_of
from ..engine.report import warn_unless_silenced
from ..engine.settings import Settings
from ..guards.errors import InputError
from ..problems.formulations import Partial
from .conventions import Conventions, widened
from .logs import as_scalars
from .options import options_of, require_positive
from .routing import Route, follow, route_for
from .seams import Call

_TO_ROUNDING = 1e-13  # the tolerance for POT's default `stopThr`, which no iteration can meet


def entropic_partial(call: Call) -> Any:
    """The hook of ``entropic_partial_wasserstein`` and its log-domain form."""
    if type(call["stopThr"]) is float and call["stopThr"] == call.default("stopThr"):
        call.given.pop("stopThr", None)
    return follow(call, route_for(call["method"]), _solve)


def _solve(call: Call, route: Route) -> Any:
    a, b, M, reg, mass = (call[name] for name in ("a", "b", "M", "reg", "m"))
    require_positive(reg)
    options = options_of(call, route)
    takes_its_log = call.seam.algorithm == "sinkhorn_log" and isinstance(mass, int | float)
    scalar = widened(reg, takes_its_log and isinstance(M, np.ndarray))
    if isinstance(mass, np.floating) and isinstance(M, np.ndarray):
        scalar = np.result_type(scalar, mass).type(scalar)
    conventions = Conventions(route, scalar, M, a, b, tol_given="tol" in options)
    if to_rounding := "tol" not in options | route.options:
        options |= {"tol": _TO_ROUNDING, "warn": False}
    mass = whole_mass(a, b) if mass is None else mass
    result = route.solve(M, a, b, reg, options, formulation=Partial(mass), **conventions.rules)
    is_known = isinstance(result.error, float)  # and not traced
    if to_rounding and is_known and not (result.converged or result.error <= Settings.tol):
        warn_unless_silenced(result.status, Settings(warn=route.options.get("warn", True)))
    plan = conventions.cast(result.plan)
    if not call["log"]:
        return plan
    errors, distance = as_scalars(result.log["err"], result._kind, conventions), result.value_linear
    return plan, result.log | {"err": errors, "partial_w_dist": conventions.cast(distance)}


def whole_mass(a: Any, b: Any) -> Any:
    """That of the lighter weights, through which a gradient can pass."""
    first, second = _total(a), _total(b)
    return first * (first <= second) + second * (first > second)


def _total(weights: Any) -> Any:
    if weights is None or not len(weights):
        return 1.0
    return weights.sum() if hasattr(weights, "sum") else sum(weights)


def exact_partial(call: Call) -> Any:
    """The hook of ``partial_wasserstein``, whose own code runs, with our solver inside."""
    if call["m"] is None:
        return call.stock()
    if call["log"] and np.isposinf(to_host("M", call["M"])).any():
        raise InputError(
            "`M` has infinite costs, for which POT's distance would be NaN. "
            "Use pot_accel.solve(M, a, b, partial=m).value."
        )
    return call.stock_with(emd=partial(emd_with_dummies, call["nb_dummies"]))


def emd_with_dummies(count: int, a: Array, b: Array, M: Array, *args: Any, **options: Any) -> Any:
    """``ot.emd``, where the last ``count`` points of each side hold the weight that stays."""
    # With no negative cost, any price keeps mass off the pairs between those points.
    if math.prod(M.shape) and not (M.min() >= 0 and M[-1, -1] > 0):
        M = backend_of(M).from_numpy(with_priced_corner(to_host("M", M), count), type_as=M)
    return ot.emd(a, b, M, *args, **options)


def with_priced_corner(M: np.ndarray, count: int) -> np.ndarray:
    """The costs with such a price between dummy points that no plan gains by moving more mass.

    POT's own price may be zero or negative. An infinite one would leave no plan wherever the
    dummies' weights have been rounded.
    """
    largest, limit = float(abs(M[np.isfinite(M)]).max(initial=0)), float(np.finfo(M.dtype).max) / 2
    if np.isneginf(M).any():  # Such a pair must outweigh any path of others.
        largest = min(2 * sum(M.shape) * largest or 1, limit)
    M = np.maximum(M, M.dtype.type(-largest))
    M[-count:, -count:] = 2 * min(largest, limit) or 1
    return M
