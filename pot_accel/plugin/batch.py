"""``ot.solve_batch`` and ``ot.solve_sample_batch``."""

import math
from typing import Any

from ot.utils import OTResult

from ..arrays.ops import backend_of
from ..guards.errors import ConvergenceWarning, InputError, warn
from .conventions import Conventions, is_unregularised
from .joint import solve_together
from .logs import scalings
from .routing import Route, Standing, follow, route_for
from .seams import Call
from .unified import as_pots_result, require_entropic


def _keyword(call: Call) -> str:
    return "method" if call.takes("method") else "solver"


def solve_batch(call: Call) -> Any:
    """The hook of ``ot.solve_batch``. POT's default is also called "auto", and stays POT's."""
    route = route_for(method := call.given.get(_keyword(call)))
    if route and method == call.default(_keyword(call)) and Standing.get():
        route = route._replace(named=False)  # The program may have been written for POT.
    return follow(call, route, _solve)


def solve_sample_batch(call: Call) -> Any:
    """The hook of ``ot.solve_sample_batch``, which must not pass POT's default on as our name."""
    if "method" in call.given or call["method"] != "auto":
        return call.stock()
    return call.stock(method="proximal" if is_unregularised(call["reg"]) else "log_sinkhorn")


def _solve(call: Call, route: Route) -> OTResult:
    require_entropic(call, route)
    M, a, b = call["M"], call["a"], call["b"]
    if len(getattr(M, "shape", ())) != 3 or not len(M):
        raise InputError(
            f"`M` must be an array of shape (batch, n, m), got {getattr(M, 'shape', type(M))}."
        )
    for name, weights in (("a", a), ("b", b)):
        if weights is not None and len(weights) != len(M):
            raise InputError(
                f"`{name}` must have one row for each of the {len(M)} problems, got {len(weights)}."
            )
    options = {
        "warn": False,
        "rtol" if is_unregularised(call["reg"]) else "tol": call["tol"],
        "max_iter": call["max_iter"],
    }
    in_scalings = not route.named and call[_keyword(call)] == "sinkhorn"
    # POT's loop in the scalings starts them in the backend's default dtype.
    starts = [backend_of(M).ones((0,))] if in_scalings else []
    reg = 0 if call["reg"] is None else call["reg"]
    conventions = Conventions(route, reg, M, a, b, *starts, tol_given="tol" in call.given)
    problems = [*zip(*([None] * len(M) if x is None else x for x in (M, a, b)), strict=True)]
    found = solve_together(route, problems, reg, options, conventions.rules | {"rows_first": True})
    results = [
        as_pots_result(call, result, u, v, conventions)
        for result, (_, u, v) in zip(found, problems, strict=True)
    ]

    failed = [k for k, result in enumerate(results) if result.status.startswith("Sinkhorn")]
    status = results[0].status
    if failed:
        status = results[failed[0]].status
        status += f" This is problem {failed[0]}; {len(failed)} of {len(M)} failed."
        if "warn" not in route.options:
            warn(
                f"Sinkhorn did not converge: method {route.method!r} missed its tolerance on some "
                "problems of the batch. The result's `status` says why.",
                ConvergenceWarning,
            )
    nx = backend_of(results[0].plan)
    plan, f, g, value, linear = (
        nx.stack([getattr(result, name) for result in results])
        for name in ("plan", "potential_a", "potential_b", "value", "value_linear")
    )
    if call["grad"] == "envelope" and nx.__name__ != "numpy":  # POT's gradient here is the plan.
        linear = conventions.cast(nx.sum(plan * nx.where(plan > 0, M, plan), axis=(1, 2)))
    if in_scalings:
        f, g = scalings(f, g)
    known = isinstance(results[0].n_iter, int)  # Under `jax.jit` it is traced.
    log = {
        "n_iter": conventions.count(
            max(result.n_iter for result in results), not failed, call["max_iter"] or math.inf
        )
        if known
        else None,
        "method": route.method,
        "converged": [result.converged for result in results],
    }
    return OTResult(
        potentials=(f, g),
        value=value,
        value_linear=linear,
        plan=plan,
        log=log,
        status=status,
        backend=nx,
    )
