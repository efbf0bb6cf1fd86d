"""``empirical_sinkhorn`` and ``empirical_sinkhorn2``, whose lazy forms have a loop of their own."""

from typing import Any

from .routing import Route, follow, route_for, scope
from .seams import Call
from .sinkhorn import log_of, options_of, require_positive
from .unified import cloud


def empirical_sinkhorn(call: Call) -> Any:
    """The hook of both."""
    route = route_for(call["method"])
    if call["isLazy"]:
        return follow(call, route, _solve_lazily)
    if route is None:
        return call.stock()
    # On its way to ot.sinkhorn, POT drops `warn` and adds its own limit on the iterations.
    unlimited = {} if "numIterMax" in call.given else {"max_iter": None}
    with scope(route._replace(options={"warn": bool(call["warn"]), **unlimited, **route.options})):
        return call.stock()


def _solve_lazily(call: Call, route: Route) -> Any:
    require_positive(call["reg"])
    cost = cloud(call["X_s"], call["X_t"], call["metric"])
    result = route.solve(cost, call["a"], call["b"], call["reg"], **options_of(call, route))
    log = log_of(result)
    f, g = log["warmstart"]
    log.update(u=f, v=g, lazy_plan=result.lazy_plan)  # In this log, u and v are the logarithms.
    if call.name == "empirical_sinkhorn2":
        return (result.value_linear, log) if call["log"] else result.value_linear
    return (f, g, log) if call["log"] else (f, g)
