"""``ot.solve_batch`` and ``ot.solve_sample_batch``."""

import math
from typing import Any

import numpy as np
from ot.utils import OTResult

from ..arrays.ops import backend_of
from ..guards.errors import InputError, Unsupported
from .conventions import Conventions, is_unregularised
from .logs import scalings
from .routing import ActiveRoute, Route, follow, route_for
from .seams import Call, pot_version
from .unified import as_pots_result, reg_of, require_entropic

_WEIGHTS_IN_DEFAULT_DTYPE = pot_version() < (0, 9, 7)


def _keyword(call: Call) -> str:
    return "method" if call.takes("method") else "solver"


def solve_batch(call: Call) -> Any:
    """The hook of ``ot.solve_batch``. POT's default is also called "auto", and stays POT's."""
    route = route_for(method := call.given.get(_keyword(call)))
    if route and method == call.default(_keyword(call)) and ActiveRoute.get():
        route = route._replace(named=False)  # The program may have been written for POT.
    if not route and route_for(None) and is_unregularised(call["reg"]):
        return follow(call, route_for(None), _solve)  # No method of POT's would bring it to us.
    return follow(call, route, _solve)


def solve_sample_batch(call: Call) -> Any:
    """The hook of ``ot.solve_sample_batch``, which must not pass POT's default on as our name."""
    if "method" in call.given or call["method"] != "auto":
        return call.stock()
    return call.stock(method="proximal" if is_unregularised(call["reg"]) else "log_sinkhorn")


def _solve(call: Call, route: Route) -> OTResult:
    if is_unregularised(call["reg"]) and not route.named:
        raise Unsupported("The batch is not regularised. Loop over ot.emd2.")
    require_entropic(call, route)
    M, a, b = call["M"], call["a"], call["b"]
    if len(getattr(M, "shape", ())) != 3 or not len(M):
        raise InputError(
            f"`M` must be an array of shape (batch, n, m), got {getattr(M, 'shape', type(M))}."
        )
    a, b = (np.asarray(w) if isinstance(w, list | tuple) else w for w in (a, b))
    for name, weights in (("a", a), ("b", b)):
        if weights is not None and (len(weights.shape), len(weights)) != (2, len(M)):
            raise InputError(
                f"`{name}` must have one row for each of the {len(M)} problems, "
                f"got shape {tuple(weights.shape)}."
            )
    tolerance = "rtol" if is_unregularised(call["reg"]) else "tol"
    options = {tolerance: call["tol"], "max_iter": call["max_iter"]}
    in_scalings = not route.named and call[_keyword(call)] == "sinkhorn"
    # POT starts the scalings in the backend's default dtype, and 0.9.6 missing weights too.
    in_default_dtype = in_scalings or ((a is None or b is None) and _WEIGHTS_IN_DEFAULT_DTYPE)
    starts = [backend_of(M).ones((0,))] if in_default_dtype and not route.named else []
    reg = reg_of(call)
    conventions = Conventions(route, reg, M, a, b, *starts, tol_given="tol" in call.given)
    if call["tol"] == call.default("tol"):  # A few more digits are not worth the time.
        conventions.rules.pop("overshoot", None)
    rules = conventions.rules | {"rows_first": True, "count": len(M)}
    result = as_pots_result(call, route.solve(M, a, b, reg, options, **rules), a, b, conventions)
    nx, plan, linear = backend_of(result.plan), result.plan, result.value_linear
    if call["grad"] == "envelope" and nx.__name__ != "numpy":  # POT's gradient here is the plan.
        if nx.__name__ == "torch" and not any(getattr(x, "requires_grad", 0) for x in (a, b, reg)):
            linear = linear + (result.value - result.value.detach())  # And that of `value` too.
        else:
            linear = conventions.cast(nx.sum(plan * nx.where(plan > 0, M, plan), axis=(1, 2)))
    potentials = scalings(*result.potentials) if in_scalings else result.potentials
    n_iter = conventions.count(result.n_iter, result.converged, call["max_iter"] or math.inf)
    log = {"n_iter": n_iter, "method": route.method, "converged": result.log["each_converged"]}
    fields = {"value_linear": linear, "plan": plan, "log": log, "status": result.status}
    return OTResult(tuple(potentials), result.value, backend=nx, **fields)
