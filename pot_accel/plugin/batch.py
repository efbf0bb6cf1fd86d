"""``ot.solve_batch`` and ``ot.solve_sample_batch``."""

from functools import partial
from typing import Any

from ot.utils import OTResult

from ..arrays.ops import backend_of
from ..guards.errors import warn
from .routing import Route, follow, route_for
from .seams import Call
from .unified import is_unregularised, require_entropic, solve_as_pot


def _keyword(call: Call) -> str:
    return "method" if call.takes("method") else "solver"


def solve_batch(call: Call) -> Any:
    """The hook of ``ot.solve_batch``. POT's default is also called "auto", and stays POT's."""
    return follow(call, route_for(call.given.get(_keyword(call))), _solve)


def solve_sample_batch(call: Call) -> Any:
    """The hook of ``ot.solve_sample_batch``, which must not pass POT's default on as our name."""
    if "method" in call.given or call["method"] != "auto":
        return call.stock()
    return call.stock(method="proximal" if is_unregularised(call["reg"]) else "log_sinkhorn")


def _solve(call: Call, route: Route) -> OTResult:
    require_entropic(call, route)
    M, a, b = call["M"], call["a"], call["b"]
    if len(getattr(M, "shape", ())) != 3 or not len(M):
        raise ValueError(
            f"`M` must be an array of shape (batch, n, m), got {getattr(M, 'shape', type(M))}."
        )
    for name, weights in (("a", a), ("b", b)):
        if weights is not None and len(weights) != len(M):
            raise ValueError(
                f"`{name}` must have one row for each of the {len(M)} problems, got {len(weights)}."
            )
    options = {
        "warn": False,
        "rtol" if is_unregularised(call["reg"]) else "tol": call["tol"],
        "max_iter": call["max_iter"],
    }
    problems = zip(*([None] * len(M) if x is None else x for x in (M, a, b)), strict=True)
    results = list(route.solve_each(partial(solve_as_pot, call), [*problems], call["reg"], options))

    failed = [k for k, result in enumerate(results) if result.status.startswith("Sinkhorn")]
    status = results[0].status
    if failed:
        status = results[failed[0]].status
        status += f" This is problem {failed[0]}; {len(failed)} of {len(M)} failed."
        if "warn" not in route.options:
            warn(status)
    nx = backend_of(results[0].plan)
    plan, f, g, value, linear = (
        nx.stack([getattr(result, name) for result in results])
        for name in ("plan", "potential_a", "potential_b", "value", "value_linear")
    )
    if call["grad"] == "envelope" and nx.__name__ != "numpy":  # POT's gradient here is the plan.
        linear = nx.sum(plan * nx.where(plan > 0, M, plan), axis=(1, 2))
    known = isinstance(results[0].n_iter, int)  # Under `jax.jit` it is traced.
    log = {
        "n_iter": max(result.n_iter for result in results) if known else None,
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
