"""Callers of ``ot.sinkhorn`` that reject our names, or overwrite them.

Each runs with a name that it accepts, in a scope that brings its solves to the method named.
"""

from typing import Any

from ..engine.registry import is_registered
from ..guards.errors import InputError
from .conventions import is_unregularised
from .routing import route_for, scope
from .seams import Call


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
