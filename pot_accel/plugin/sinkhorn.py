"""``ot.sinkhorn``, ``ot.sinkhorn2`` and the functions behind them."""

import math
from typing import Any

import numpy as np

from ..engine.registry import POT_METHODS, methods
from ..engine.settings import Settings
from ..guards import checks
from ..guards.errors import InputError, InputTypeError
from ..inputs.costs import is_matrix
from ..result import Result
from ..tasks.batch import stack
from . import logs
from .conventions import Conventions
from .options import arrays_in, options_of, require_positive
from .routing import STABILISED, Route, follow, route_for
from .seams import Call

_FEWEST_STAGES = 35  # that POT's epsilon-scaling makes, whatever `numItermax` is
_INNER_ITERATIONS = 100  # its default for each


def dispatch_sinkhorn(call: Call) -> Any:
    """The hook of ``sinkhorn`` and ``sinkhorn2``."""
    method = call["method"]
    route = route_for(method)
    if route is None and isinstance(method, str) and method.lower() not in POT_METHODS:
        try:
            return call.stock()  # A later POT may know the name.
        except ValueError as error:
            if "Unknown method" not in str(error):
                raise
        known = (*POT_METHODS, *methods())
        raise InputError(
            f"Unknown method {method!r}. Choose from {', '.join(map(repr, known))}."
            + checks.suggestion(method, known)
        )
    return follow(call, route, _solve)


def inner_sinkhorn(call: Call) -> Any:
    """The hook of ``sinkhorn_knopp`` and its three siblings, which some callers use directly."""
    return follow(call, route_for(call["method"]), _solve)


def _solve(call: Call, route: Route) -> Any:
    a, b, M, reg = call["a"], call["b"], call["M"], call["reg"]
    require_positive(reg)
    options, limit = options_of(call, route), call["numItermax"]
    variant = call.algorithm
    starts = arrays_in(options.get("init"))
    # The reg of POT's epsilon-scaling is a NumPy scalar, which may promote the arrays.
    divisor = np.float64(1) if variant == "sinkhorn_epsilon_scaling" else reg
    conventions = Conventions(
        route, divisor, M, a, b, *starts, tol_given="tol" in options, source="ot.bregman._sinkhorn"
    )
    if not call["log"]:
        conventions.spare_duals(a, b, M, reg)
    stabilised = variant in STABILISED and conventions.as_pot
    if stabilised:
        _translate_stabilised(call, variant, options)
    if getattr(a, "shape", ())[1:] == (1,) and not isinstance(a, np.matrix):
        a = a[:, 0]
    if isinstance(b, list | tuple) or hasattr(b, "to_numpy"):
        b = np.asarray(b) if np.ndim(b) == 2 else b

    if len(getattr(b, "shape", ())) != 2 or (isinstance(b, np.matrix) and len(b) == 1):
        wants_plan = call.seam.returns == "plan"
        result = route.solve(M, a, b, reg, options, wants_plan=wants_plan, **conventions.rules)
    else:
        wants_plan, result = False, _solve_columns(route, M, a, b, reg, options, conventions)
    answer = result.plan if wants_plan else result.value_linear
    if not call["log"]:
        return conventions.cast(answer)
    log = logs.sinkhorn_log(result, conventions, limit)
    if stabilised:
        log = logs.in_cost_units(log, reg, conventions)
    return conventions.cast(answer), log


def _translate_stabilised(call: Call, variant: str, options: dict[str, Any]) -> None:
    """Their warm start is times ``reg``, and epsilon-scaling counts stages for iterations."""
    if (init := options.get("init")) is not None:
        if len(arrays_in(init)) != 2:
            raise InputTypeError("The warm start must be a pair of arrays (alpha, beta).")
        options["init"] = tuple(potential / call["reg"] for potential in init)
    if variant == "sinkhorn_epsilon_scaling" and options.get("max_iter") is not None:
        inner = call.given.get("numInnerItermax", _INNER_ITERATIONS)
        options["max_iter"] = max(options["max_iter"], _FEWEST_STAGES) * inner


def _solve_columns(
    route: Route,
    M: Any,
    a: Any,
    b: Any,
    reg: Any,
    options: dict[str, Any],
    conventions: Conventions,
) -> Result:
    """One problem for each column of ``b``."""
    if not (count := b.shape[1]):
        raise InputError(f"`b` must have at least one column, got shape {tuple(b.shape)}.")
    init, rules = options.pop("init", None), conventions.rules
    if rules["absolute_tol"] and isinstance(tol := options.get("tol", Settings.tol), float):
        options["tol"] = tol / math.sqrt(count)  # POT's bounds the error of all columns together.
    rules = rules | {"wants_plan": False}
    columns = np.asarray(b).T if isinstance(b, np.matrix) else b.T
    if is_matrix(M) and (init is None or len(init) == len(arrays_in(init)) == 2):
        options["init"] = init and tuple(x.T if len(x.shape) == 2 else x for x in init)
        return route.solve(M, a, columns, reg, options, count=count, **rules)
    each = [
        route.solve(M, a, column, reg, options | {"init": _column_init(init, k)}, **rules)
        for k, column in enumerate(columns)
    ]
    return stack([x._amended(plan=None) for x in each], route.method, Settings(warn=False))


def _column_init(init: Any, k: int) -> Any:
    """A column's warm start, from a pair of vectors, a pair of matrices or a list of pairs."""
    if init is None:
        return None
    if init[0] is None or (isinstance(init[0], tuple | list) and np.ndim(init[0][0])):
        return init[k]
    return tuple(x[:, k] if len(getattr(x, "shape", ())) == 2 else x for x in init)
