"""``empirical_sinkhorn`` and ``empirical_sinkhorn2``, whose lazy forms have a loop of their own."""

import math
from functools import partial
from operator import length_hint
from typing import Any

import ot

from ..costs.cloud import TILE_ENTRY_BYTES
from ..engine.settings import Settings
from ..geometry import CLOUD_METRICS, PointCloud
from ..guards import memory
from ..result import Result
from .conventions import Conventions
from .logs import Log, sinkhorn_log
from .options import options_of, require_positive
from .routing import Route, follow, route_for, scope
from .seams import Call

_MOST_MEMORY = 1e9  # bytes of kernel, since whoever asks for a lazy solve wants to spare memory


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


class LazyCall:
    """A solve between points in place of POT's lazy loop, with that loop's conventions."""

    def __init__(
        self,
        route: Route,
        X: Any,
        Y: Any,
        a: Any,
        b: Any,
        metric: Any,
        reg: Any,
        options: dict[str, Any],
    ) -> None:
        known = isinstance(metric, str) and metric in CLOUD_METRICS
        function = metric if known else partial(ot.dist, metric=metric)
        ample = TILE_ENTRY_BYTES * length_hint(X, 1) * length_hint(Y, 1)
        budget = min(_MOST_MEMORY, max(memory.budget(math.inf, ample), 1))
        self.cloud = PointCloud(X, Y, function, max_memory=budget)
        self._metric, self._reg = metric, reg
        self.conventions = Conventions(
            route, reg, X, Y, a, b, tol_given="tol" in options, source="ot.bregman._empirical"
        )
        self.conventions.rules["rows_first"] = True
        if self.conventions.as_pot and isinstance(tol := options.get("tol", Settings.tol), float):
            options["tol"] = tol / math.sqrt(len(X))  # POT's bounds the l1 error.

    def log(self, result: Result, limit: float) -> Log:
        """In this log, ``u`` and ``v`` are the logarithms."""
        log, plan = sinkhorn_log(result, self.conventions, limit), result.lazy_plan
        f, g = log["warmstart"]
        if self.conventions.as_pot and hasattr(self.cloud.X, "shape"):
            arguments = self.cloud.X, self.cloud.Y, f, g, self._metric, self._reg
            plan = ot.bregman._empirical.get_sinkhorn_lazytensor(*arguments)
        return log | {"u": f, "v": g, "lazy_plan": plan}


def _solve_lazily(call: Call, route: Route) -> Any:
    a, b, reg, options = call["a"], call["b"], call["reg"], options_of(call, route)
    require_positive(reg)
    lazy = LazyCall(route, call["X_s"], call["X_t"], a, b, call["metric"], reg, options)
    result = route.solve(lazy.cloud, a, b, reg, options, **lazy.conventions.rules)
    log = lazy.log(result, call["numIterMax"])
    if call.seam.returns == "loss":
        loss = lazy.conventions.cast(result.value_linear)
        return (loss, log) if call["log"] else loss
    return (log["u"], log["v"], log) if call["log"] else (log["u"], log["v"])
