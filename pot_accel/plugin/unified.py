"""``ot.solve`` and ``ot.solve_sample``: the meaning of their arguments and of their results."""

from functools import partial
from typing import Any

import numpy as np
import ot

from ..arrays.kind import ArrayKind
from ..arrays.ops import Array, backend_of
from ..autodiff.rules.common import Outputs
from ..guards import checks
from ..guards.errors import Unsupported
from ..problems.formulations import Unbalanced
from ..result import Result
from . import emd_usual, majorised
from .conventions import Conventions, is_unregularised
from .emd import exact_route
from .empirical import LazyCall
from .portable import portable
from .reasons import NEEDS_EXACT
from .routing import Route, follow, route_for, scope
from .seams import Call, pot_version
from .unbalanced import PotsProblem, reference

_POTS_LIMIT = 1000  # on the iterations, if `max_iter` is None
_GRADS = ("autodiff", "last_step", "envelope", "detach")


def solve(call: Call) -> Any:
    """The hook of ``ot.solve``."""
    is_exact = call["method"] is call["unbalanced"] is None and is_unregularised(call["reg"])
    if is_exact and (route := exact_route()):
        return follow(call, route, _solve_exactly)
    if call["unbalanced"] is None:
        return follow(call, route_for(call["method"]), _solve)
    # Whichever of its own methods is named, POT runs `mm_unbalanced` or, with `reg`, Sinkhorn's.
    route = route_for(None if call["method"] in ("mm", "lbfgsb") else call["method"])
    if route and not route.named and is_unregularised(call["reg"]) and pot_version() >= (0, 9, 5):
        return follow(call, route, majorised.solve_exactly)
    return follow(call, route, _solve)


def solve_sample(call: Call) -> Any:
    """The hook of ``ot.solve_sample``."""
    route = route_for(call["method"])
    if route and not route.named and route.exact and is_unregularised(call["reg"]):
        return call.stock()  # It comes back to ot.solve or to ot.emd2_lazy.
    # POT's own code applies a scaler to one side only, and within `use` its meaning holds.
    if route and call["lazy"] and not call["debias"] and (route.named or call["scaler"] is None):
        return follow(call, route, _solve_lazily)
    if route and route.named:  # POT computes the costs, and comes back to ot.solve or to here.
        with scope(route):
            return call.stock(method=None)
    return call.stock()


def reg_of(call: Call) -> Any:
    """POT's ``reg=None`` is our 0."""
    return 0 if call["reg"] is None else call["reg"]


def require_entropic(call: Call, route: Route) -> None:
    """Raise unless the call is for a problem that the route is meant for."""
    is_exact = is_unregularised(call["reg"])
    otherwise = ", or omit `method` to use POT's solver." if route.named else "."
    if call["unbalanced"] is not None and str(call["unbalanced_type"]).lower() != "kl":
        raise Unsupported(
            f"Our methods have only KL penalties. Pass unbalanced_type='KL'{otherwise}"
        )
    if is_exact and not route.named:
        hint = " Omit `method`." * bool(call.given.get("method"))
        hint = hint if route.exact else f" {NEEDS_EXACT}"
        raise Unsupported("The problem is not regularised." + hint)
    reg_type = call["reg_type"].lower() if isinstance(call["reg_type"], str) else None
    is_ambiguous = call["unbalanced"] is not None and not route.named
    if is_ambiguous and pot_version() < (0, 9, 5):
        raise Unsupported("This version of POT does not regularise by KL(P | c), as we would.")
    if not is_exact and reg_type not in (("kl",) if is_ambiguous else ("kl", "entropy")):
        raise Unsupported(f"Its `reg_type` is {call['reg_type']!r}. Pass reg_type='KL'{otherwise}")


def as_pots_result(call: Call, result: Result, a: Any, b: Any, conventions: Conventions) -> Result:
    """A result with the meaning of the call's ``reg_type`` and ``grad``."""
    reg, grad = call["reg"], call["grad"] or "detach"
    checks.choice("grad", grad, _GRADS)
    nx, outputs = backend_of(result.value), Outputs.of(result)
    if not is_unregularised(reg) and call["reg_type"].lower() == "entropy":
        # KL(P | a x b) is <P, log P> less <a, log a> and <b, log b>.
        negentropy = sum(map(partial(_negentropy, result._kind), (a, b), result.potentials))
        outputs = outputs._replace(value=outputs.value + reg * negentropy)
    if grad in ("envelope", "detach"):
        detached = Outputs(*(None if x is None else nx.detach(x) for x in outputs))
        outputs = detached._replace(value=outputs.value) if grad == "envelope" else detached
    return Outputs(*map(conventions.cast, outputs)).into(result)


def _negentropy(kind: ArrayKind, weights: Any, potential: Array) -> Array:
    if weights is None or not len(weights):
        return -float(np.log(potential.shape[-1]))
    nx = backend_of(weights)
    weights = np.asarray(weights, dtype=np.float64) if nx.__name__ == "numpy" else weights
    total = nx.sum(weights * nx.log(weights + 1.0 * (weights == 0)), -1)
    return kind.convert(total)


def _options(call: Call, route: Route) -> dict[str, Any]:
    require_entropic(call, route)
    if call["c"] is not None and route.named and call["unbalanced"] is None:
        raise Unsupported(
            f"Method {route.method!r} takes no reference measure `c`: "
            "subtract reg * log(c) from the cost."
        )
    options = {"max_iter": call["max_iter"], "init": call["potentials_init"]}
    options["verbose"] = bool(call["verbose"])
    if call["tol"] is not None:
        options["rtol" if is_unregularised(call["reg"]) else "tol"] = call["tol"]
    # POT's default of one thread is meant for its exact solver, and its callers pass it on.
    if call["n_threads"] not in (1, "max"):
        options["n_threads"] = call["n_threads"]
    return options


def _solve_exactly(call: Call, route: Route) -> Any:
    """If the call is not of the usual kind, POT's code comes back to us through ``ot.emd2``."""
    is_usual = not route.options and call["n_threads"] == 1
    return (is_usual and emd_usual.solve(call["a"], call["b"], call["M"])) or call.stock()


def _solve(call: Call, route: Route) -> Result:
    M, a, b, reg, options = call["M"], call["a"], call["b"], call["reg"], _options(call, route)
    c, source = None if call["unbalanced"] is None else call["c"], "ot.bregman._sinkhorn"
    conventions = Conventions(route, reg, M, a, b, c, tol_given="tol" in options, source=source)
    if call["unbalanced"] is not None:
        result = _solve_unbalanced(call, route, M, options, conventions)
    else:
        result = route.solve(M, a, b, reg_of(call), options, **conventions.rules)
        result = as_pots_result(call, result, a, b, conventions)
    return portable(result) if conventions.as_pot else result


def _solve_unbalanced(
    call: Call, route: Route, cost: Any, options: dict[str, Any], conventions: Conventions
) -> Result:
    """As in POT, the potentials are ``logu`` and ``logv``, and ``grad`` is not used."""
    if is_unregularised(call["reg"]):
        formulation = Unbalanced.from_argument(call["unbalanced"])
        return route.solve(cost, call["a"], call["b"], 0, options, formulation=formulation)
    c = reference(call["reg_type"], call["c"])
    problem = PotsProblem(cost, call["a"], call["b"], call["reg"], call["unbalanced"], c)
    return problem.solve(route, options, conventions)


def _solve_lazily(call: Call, route: Route) -> Result:
    X, Y, a, b, options = call["X_a"], call["X_b"], call["a"], call["b"], _options(call, route)
    if call["scaler"] is not None:
        X, Y = ot.utils.apply_scaler(X, Y, scaler=call["scaler"])
    reg = reg_of(call)
    lazy = LazyCall(route, X, Y, a, b, call["metric"], reg, options)
    if call["unbalanced"] is not None:
        return _solve_unbalanced(call, route, lazy.cloud, options, lazy.conventions)
    result = route.solve(lazy.cloud, a, b, reg, options, **lazy.conventions.rules)
    if lazy.conventions.as_pot:
        log = lazy.log(result, call["max_iter"] or _POTS_LIMIT)
        result = result._amended(log=log, potentials=log["warmstart"], lazy_plan=log["lazy_plan"])
    return as_pots_result(call, result, a, b, lazy.conventions)
