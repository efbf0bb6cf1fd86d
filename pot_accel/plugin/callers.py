"""Callers of ``ot.sinkhorn`` that reject our names, or overwrite them.

Each runs with a name that it accepts, in a scope that brings its solves to the method named.
Those that are loops warn, as ours do, if they run out of steps.
"""

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import ot

from ..arrays.ops import Array
from ..engine.registry import is_registered
from ..engine.report import warn_unless_silenced
from ..guards.errors import InputError
from .conventions import is_unregularised
from .emd import exact_route
from .loops import settings_of
from .routing import Route, route_for, scope
from .seams import Call


def solve_bary_sample(call: Call) -> Any:
    """The hook of ``ot.solve_bary_sample``, which ignores ``method`` for a callable metric."""
    if is_registered(call["method"]) and not isinstance(call["metric"], str):
        raise InputError(
            f"With a callable metric POT uses ot.emd, not {call['method']!r}: omit `method`."
        )
    result = call.stock()
    if route := _route_within(call["method"], call["reg"]):
        last = result.log.get("stopping_criterion", [])[-2:]
        is_settled = len(last) == 2 and abs(last[1] - last[0]) <= call["tol_bary"] * abs(last[0])
        if (last and not is_settled) or "Max iterations" in result.log.get("exit_status", ""):
            _warn_of_steps("The free-support barycenter", "max_iter_bary", call, route)
    return result


def coot(call: Call) -> Any:
    """The hook of ``co_optimal_transport``."""
    method, epsilon, wants_log = call["method_sinkhorn"], call["epsilon"], call["log"]
    regs = epsilon if hasattr(epsilon, "__len__") else [epsilon]
    if is_registered(method) and all(map(is_unregularised, regs)):
        raise InputError(
            f"With epsilon=0 COOT uses ot.emd, not {method!r}: give a positive `epsilon`."
        )
    if (route := _route_within(method, *regs)) is None:
        return call.stock()
    plans: deque[Array] = deque(maxlen=4)  # of the samples and the features, in the last two steps
    n_solves = itertools.count()

    def recorded(solver: Callable[..., Any], **arguments: Any) -> Any:
        plan, log = solver(**arguments)
        plans.append(plan)
        next(n_solves)
        return plan, log

    call.given.update(log=True, method_sinkhorn="sinkhorn" if route.named else method)
    with scope(route):
        *found, log = call.stock_with(
            emd=partial(recorded, ot.emd), sinkhorn=partial(recorded, ot.sinkhorn)
        )
    losses = log["distances"]
    is_settled = len(losses) > 1 and abs(losses[-1] - losses[-2]) < call["early_stopping_tol"]
    is_still = len(plans) == 4 and abs(plans[2] - plans[0]).sum() < call["tol_bcd"]
    if next(n_solves) >= 2 * call["nits_bcd"] and not (is_settled or is_still):
        _warn_of_steps("COOT", "nits_bcd", call, route)
    return (*found, log) if wants_log else tuple(found)


def _route_within(method: Any, *regs: Any) -> Route | None:
    """The route that some of a loop's solves take, for their ``method`` and values of ``reg``."""
    if is_registered(method) or not all(map(is_unregularised, regs)):
        return route_for(method)
    return exact_route()


def _warn_of_steps(problem: str, limit: str, call: Call, route: Route) -> None:
    message = f"{problem} did not converge. It used all its steps: raise `{limit}`."
    warn_unless_silenced(message, settings_of(call, route))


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
