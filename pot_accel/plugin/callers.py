"""Callers of ``ot.sinkhorn`` that reject our names, or overwrite them.

Each runs with a name that it accepts, in a scope that brings its solves to the method named.
"""

from functools import partial
from typing import Any

import ot

from ..engine.registry import is_registered
from ..guards.errors import InputError
from .conventions import is_unregularised
from .routing import attempt, route_for, scope
from .seams import Call


def entropic_gromov(call: Call) -> Any:
    """The hook of entropic GW and FGW, which pass ``method="sinkhorn"`` themselves."""
    if not is_registered(call["method"]):
        return call.stock()
    with scope(route_for(call["method"])):
        return call.stock("method")


def solve_gromov(call: Call) -> Any:
    """The hook of ``ot.solve_gromov``, whose ``method`` is that of the outer loop."""
    if is_registered(method := call["method"]):
        raise InputError(
            f"The `method` of ot.solve_gromov is 'PGD' or 'PPA'. To have {method!r} solve "
            f"its entropic steps, call it within `with pot_accel.use({method!r}):`."
        )
    return call.stock()


def solve_bary_sample(call: Call) -> Any:
    """The hook of ``ot.solve_bary_sample``, which ignores ``method`` for a callable metric."""
    if is_registered(call["method"]) and not isinstance(call["metric"], str):
        raise InputError(
            f"With a callable metric POT uses ot.emd, not {call['method']!r}: omit `method`."
        )
    return call.stock()


def coot(call: Call) -> Any:
    """The hook of ``co_optimal_transport``."""
    if not is_registered(method := call["method_sinkhorn"]):
        return call.stock()
    epsilon = call["epsilon"]
    if all(map(is_unregularised, epsilon if hasattr(epsilon, "__len__") else [epsilon])):
        raise InputError(
            f"With epsilon=0 COOT uses ot.emd, not {method!r}: give a positive `epsilon`."
        )
    with scope(route_for(method)):
        return call.stock(method_sinkhorn="sinkhorn")


def fit_transport(call: Call) -> Any:
    """The hook of ``SinkhornTransport.fit``, which overwrites the estimator's method."""
    estimator = call["self"]
    if not is_registered(method := estimator.method):
        return call.stock()
    estimator.method = "sinkhorn_log"
    try:
        with scope(route_for(method)):
            return call.stock()
    finally:
        estimator.method = method


def transform(call: Call) -> Any:
    """The hook of ``SinkhornTransport``'s two transforms, which underflow at small ``reg``."""
    model = call["self"]
    if (
        model.out_of_sample_map != "continuous"
        or "n_sweeps" not in getattr(model, "log_", ())
        or call.unknown()
    ):
        return call.stock()
    if route := route_for(model.method):
        return attempt(call.name, route, partial(_transform, call), call.stock)
    return _transform(call)


def _transform(call: Call) -> Any:
    model, forward = call["self"], call.name == "transform"
    points, others = (call["Xs"], model.xt_) if forward else (call["Xt"], model.xs_)
    nx, potential, mapped = model.nx, model.log_["log_v" if forward else "log_u"], []
    for start in range(0, len(points), call["batch_size"]):
        M = ot.dist(points[start : start + call["batch_size"]], others, metric=model.metric)
        logits = (
            potential
            - ot.utils.cost_normalization(M, model.norm, value=model.norm_cost_) / model.reg_e
        )
        weights = nx.exp(logits - nx.max(logits, 1)[:, None])
        mapped.append(nx.dot(weights, others) / nx.sum(weights, 1)[:, None])
    return nx.concatenate(mapped, 0)
