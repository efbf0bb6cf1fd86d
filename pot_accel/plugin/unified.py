"""``ot.solve`` and ``ot.solve_sample``: the meaning of their arguments and of their results."""

from functools import partial
from typing import Any

import numpy as np
import ot

from ..arrays.ops import Array, backend_of
from ..geometry import CLOUD_METRICS, PointCloud
from ..guards import checks
from ..result import Result
from .routing import Route, follow, route_for, scope
from .seams import Call

_GRADS = ("autodiff", "last_step", "envelope", "detach")


def solve(call: Call) -> Any:
    """The hook of ``ot.solve``."""
    return follow(
        call, route_for(call["method"]), lambda call, route: _solve(call, route, call["M"])
    )


def solve_sample(call: Call) -> Any:
    """The hook of ``ot.solve_sample``."""
    route = route_for(call["method"])
    if route and call["lazy"] and not call["debias"]:
        return follow(call, route, _solve_lazily)
    if route and route.named:  # POT computes the costs, and comes back to ot.solve or to here.
        with scope(route):
            return call.stock(method=None)
    return call.stock()


def cloud(X: Any, Y: Any, metric: Any) -> PointCloud:
    """A point cloud for any metric that ``ot.dist`` knows."""
    known = isinstance(metric, str) and metric in CLOUD_METRICS
    return PointCloud(X, Y, metric if known else partial(ot.dist, metric=metric))


def is_unregularised(reg: Any) -> bool:
    """Whether POT would take this ``reg`` to ask for exact transport."""
    return reg is None or (np.isscalar(reg) and bool(reg == 0))


def require_entropic(call: Call, route: Route) -> None:
    """Raise unless the call is for a problem that the route is meant for."""
    if call["unbalanced"] is not None:
        raise ValueError(
            f"Method {route.method!r} solves balanced transport only. With `unbalanced`, "
            "omit `method` or use one of POT's, such as 'sinkhorn_log'."
        )
    if is_unregularised(call["reg"]):
        if not route.named:
            raise ValueError("The problem is not regularised.")
    elif not (isinstance(call["reg_type"], str) and call["reg_type"].lower() in ("kl", "entropy")):
        raise ValueError(
            f"Method {route.method!r} needs reg_type 'KL' or 'entropy', got {call['reg_type']!r}. "
            "Omit `method` to use POT's solver for that."
        )


def solve_as_pot(call: Call, route: Route, cost: Any, a: Any, b: Any, **options: Any) -> Result:
    """Solve with the call's ``reg``, ``reg_type`` and ``grad``."""
    reg, grad = call["reg"], call["grad"] or "detach"
    checks.choice("grad", grad, _GRADS)
    result = route.solve(cost, a, b, reg, **options)
    nx, value = backend_of(result.value), result.value
    if not is_unregularised(reg) and call["reg_type"].lower() == "entropy":
        # KL(P | a x b) is <P, log P> less <a, log a> and <b, log b>.
        value = value + reg * sum(map(_negentropy, (a, b), result.potentials))
    if grad in ("autodiff", "last_step"):
        return result._amended(value=value)
    fields = {
        "value": nx.detach(value) if grad == "detach" else value,
        "value_linear": nx.detach(result.value_linear),
    }
    if result._plan is not None:
        fields["plan"] = nx.detach(result._plan)
    return result._amended(potentials=tuple(nx.detach(*result.potentials)), **fields)


def _negentropy(weights: Any, potential: Array) -> Array:
    if weights is None or not len(weights):
        return -float(np.log(len(potential)))
    nx = backend_of(weights)
    weights = np.asarray(weights, dtype=np.float64) if nx.__name__ == "numpy" else weights
    total = nx.sum(weights * nx.log(weights + 1.0 * (weights == 0)))
    return float(total) if nx.__name__ == "numpy" else total


def _solve(call: Call, route: Route, cost: Any) -> Result:
    require_entropic(call, route)
    if call["c"] is not None and route.named:
        raise ValueError(
            f"Method {route.method!r} takes no reference measure `c`: "
            "subtract reg * log(c) from the cost."
        )
    options = {
        "max_iter": call["max_iter"],
        "init": call["potentials_init"],
        "verbose": bool(call["verbose"]),
    }
    if call["tol"] is not None:
        options["rtol" if is_unregularised(call["reg"]) else "tol"] = call["tol"]
    # POT's default of one thread is meant for its exact solver, and its callers pass it on.
    if call["n_threads"] not in (1, "max"):
        options["n_threads"] = call["n_threads"]
    return solve_as_pot(call, route, cost, call["a"], call["b"], **options)


def _solve_lazily(call: Call, route: Route) -> Result:
    X, Y = call["X_a"], call["X_b"]
    if call["scaler"] is not None:
        X, Y = ot.utils.apply_scaler(X, Y, scaler=call["scaler"])
    return _solve(call, route, cloud(X, Y, call["metric"]))
