"""``ot.sinkhorn`` and ``ot.sinkhorn2``: their keywords, their log and their 2-D ``b``."""

import math
from functools import partial
from typing import Any

import numpy as np
from ot.backend import Backend

from ..arrays.ops import Array, backend_of
from ..engine.registry import POT_METHODS, methods
from ..engine.settings import option_names
from ..guards import checks
from ..guards.errors import warn
from ..result import Result
from .routing import Route, follow, route_for
from .seams import Call

_SPELLINGS = {
    "numItermax": "max_iter",
    "numIterMax": "max_iter",
    "stopThr": "tol",
    "warmstart": "init",
}
_MISSPELLINGS = {"max_iter": "numItermax", "tol": "stopThr", "init": "warmstart"}
# Options of POT's own methods, and what its callers let slip through.
_FOREIGN = {
    "print_period",
    "epsilon0",
    "numInnerItermax",
    "tol_rel",
    "tol_abs",
    "alpha_min",
    "alpha_max",
}


def sinkhorn(call: Call) -> Any:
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
        raise ValueError(
            f"Unknown method {method!r}. Choose from {', '.join(map(repr, known))}."
            + checks.suggestion(method, known)
        )
    return follow(call, route, _solve)


def inner_sinkhorn(call: Call) -> Any:
    """The hook of ``sinkhorn_knopp`` and ``sinkhorn_log``, which some callers use directly."""
    return follow(call, route_for(call["method"]), _solve)


def options_of(call: Call, route: Route) -> dict[str, Any]:
    """The options of `solve` for a call in POT's spelling. Its defaults are left for ours."""
    options = {
        ours: call.given[pots]
        for pots, ours in _SPELLINGS.items()
        if pots in call.given and call.takes(pots)
    }
    options.update(verbose=bool(call["verbose"]), warn=bool(call.given.get("warn", True)))
    if route.named and (extras := call.extras()):
        known = option_names(route.method) - _MISSPELLINGS.keys()
        for name, value in extras.items():
            if name in known:
                options[name] = value
            elif name not in _FOREIGN:
                own = [spelling for spelling in _SPELLINGS if call.takes(spelling)]
                hint = checks.suggestion(_MISSPELLINGS.get(name, name), [*known, *own])
                warn(f"Method {route.method!r} has no option `{name}`, so it is ignored.{hint}")
    return options


def require_positive(reg: Any) -> None:
    """Sinkhorn's entry points have no meaning without regularisation."""
    if reg is None or (np.isscalar(reg) and reg == 0):
        raise ValueError(
            f"`reg` must be positive, got {reg}. "
            "For exact transport use ot.solve(M, a, b, method='auto')."
        )


def log_of(result: Result) -> dict[str, Any]:
    """The one log that serves all of POT's callers."""
    f, g = result.potentials
    nx = backend_of(f)
    # Callers take u and v, so spend the free constant on keeping those in range.
    (f_low, f_high), (g_low, g_high) = _finite_range(nx, f), _finite_range(nx, g)
    shift = nx.detach(nx.maximum(g_high, -f_low) - nx.maximum(f_high, -g_low)) / 2
    f, g = f + shift, g - shift
    with np.errstate(over="ignore", under="ignore"):
        scalings = {"u": nx.exp(f), "v": nx.exp(g), "log_u": f, "log_v": g, "warmstart": (f, g)}
    counts = {"niter": result.n_iter, "n_sweeps": result.n_sweeps}
    return {
        **result.log,
        **scalings,
        **counts,
        "converged": result.converged,
        "status": result.status,
    }


def _finite_range(nx: Backend, potential: Array) -> tuple[Array, Array]:
    high = nx.max(potential)
    return nx.min(nx.where(potential > -math.inf, potential, high)), high


def _solve(call: Call, route: Route) -> Any:
    a, b, M, reg = (call[name] for name in ("a", "b", "M", "reg"))
    require_positive(reg)
    options = options_of(call, route)
    if isinstance(b, list | tuple) or hasattr(b, "to_numpy"):
        b = np.asarray(b) if np.ndim(b) == 2 else b
    if len(getattr(b, "shape", ())) != 2 or (isinstance(b, np.matrix) and len(b) == 1):
        result = route.solve(M, a, b, reg, **options)
        answer = result.value_linear if call.name == "sinkhorn2" else result.plan
        return (answer, log_of(result)) if call["log"] else answer

    if not b.shape[1]:
        raise ValueError(f"`b` must have at least one column, got shape {tuple(b.shape)}.")
    init, costs, logs = options.pop("init", None), [], []
    problems = [(M, a, b[:, k]) for k in range(b.shape[1])]
    if init is None:
        results = route.solve_each(partial(Route.solve, reg=reg), problems, reg, options)
    else:
        results = (
            route.solve(*problem, reg, init=_column_init(init, k), **options)
            for k, problem in enumerate(problems)
        )
    for result in results:  # One plan at a time is in memory.
        costs.append(result.value_linear)
        logs += [log_of(result)] if call["log"] else []
    nx = backend_of(costs[0])
    return (nx.stack(costs), _merged(nx, logs)) if call["log"] else nx.stack(costs)


def _column_init(init: Any, k: int) -> Any:
    """A column's warm start, from a pair of vectors, a pair of matrices or a list of pairs."""
    if init[0] is None or (isinstance(init[0], tuple | list) and np.ndim(init[0][0])):
        return init[k]
    return tuple(x[:, k] if len(getattr(x, "shape", ())) == 2 else x for x in init)


def _merged(nx: Backend, logs: list[dict[str, Any]]) -> dict[str, Any]:
    """The log of the column that took longest, with the scalings of all and the worst status."""
    log = dict(max(logs, key=lambda log: len(log["err"])))
    log.update(
        {key: nx.stack([each[key] for each in logs], 1) for key in ("u", "v", "log_u", "log_v")}
    )
    log["warmstart"] = log["log_u"], log["log_v"]
    for each in logs:
        log["converged"] = log["converged"] & each["converged"]
        log["status"] = log["status"] if each["status"] == "Converged" else each["status"]
    return log
