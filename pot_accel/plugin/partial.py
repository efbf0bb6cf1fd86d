"""POT's partial transport, entropic and exact."""

import math
from typing import Any

import numpy as np
import ot

from ..arrays.kind import to_host
from ..arrays.ops import Array, backend_of
from ..engine.report import warn_unless_silenced
from ..engine.settings import Settings
from ..guards.errors import InputError
from .conventions import Conventions, widened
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
    takes_its_log = call.name.endswith("logscale") and isinstance(mass, int | float)
    scalar = widened(reg, takes_its_log and isinstance(M, np.ndarray))
    conventions = Conventions(route, scalar, M, a, b, tol_given="tol" in options)
    if to_rounding := "tol" not in options | route.options:
        options |= {"tol": _TO_ROUNDING, "warn": False}
    mass = _whole_mass(a, b) if mass is None else mass
    result = route.solve(M, a, b, reg, options, partial=mass, **conventions.rules)
    is_known = isinstance(result.error, float)  # and not traced
    if to_rounding and is_known and not (result.converged or result.error <= Settings.tol):
        warn_unless_silenced(result.status, Settings(warn=route.options.get("warn", True)))
    plan = conventions.cast(result.plan)
    if not call["log"]:
        return plan
    errors = conventions.cast(result._kind.convert(np.array(result.log["err"])))
    distance = conventions.cast(result.value_linear)
    return plan, result.log | {"err": list(errors), "partial_w_dist": distance}


def _whole_mass(a: Any, b: Any) -> Any:
    """That of the lighter weights, through which a gradient can pass."""
    first, second = _total(a), _total(b)
    return first * (first <= second) + second * (first > second)


def _total(weights: Any) -> Any:
    if weights is None or not len(weights):
        return 1.0
    return weights.sum() if hasattr(weights, "sum") else sum(weights)


def exact_partial(call: Call) -> Any:
    """The hook of ``partial_wasserstein``, whose own code runs, with our solver inside.

    It prices the pairs between dummy points at twice the largest cost, which may not keep mass off
    them if costs are negative or all zero. We then forbid them.
    """
    if call["m"] is None:
        return call.stock()
    if call["log"] and np.isposinf(to_host("M", call["M"])).any():
        raise InputError(
            "`M` has infinite costs, for which POT's distance would be NaN. "
            "Use pot_accel.solve(M, a, b, partial=m).value."
        )

    def emd(a: Array, b: Array, M: Array, **options: Any) -> Any:
        if not (M.min() >= 0 and M[-1, -1] > 0):
            corner = np.zeros(M.shape)
            corner[-call["nb_dummies"] :, -call["nb_dummies"] :] = math.inf
            M = M + backend_of(M).from_numpy(corner, type_as=M)
        return ot.emd(a, b, M, **options)

    return call.stock_with(emd=emd)
