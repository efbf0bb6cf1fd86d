"""POT's fused unbalanced Gromov-Wasserstein, for KL penalties."""

import math
from typing import Any

import numpy as np

from ..arrays.blocks import scatter
from ..arrays.kind import ArrayKind
from ..arrays.ops import backend_of
from ..autodiff import require_values
from ..engine.registry import is_registered
from ..guards import checks
from ..guards.errors import Unsupported, warn
from ..inputs.scalars import penalty, penalty_pair, regularisation
from ..quadratic.task import GromovTask, status
from .conventions import Conventions, widened
from .reasons import NEEDS_EXACT, ON_A_DEVICE
from .routing import Route, follow, require_untracked, route_for
from .seams import Call

_POTS_SOLVERS = "mm", "lbfgsb", "sinkhorn", "sinkhorn_log"


def fused_unbalanced(call: Call) -> Any:
    """The hook of ``fused_unbalanced_gromov_wasserstein`` and of its ``2`` form."""
    solver = call["unbalanced_solver"]
    route = route_for(solver if is_registered(solver) or solver not in _POTS_SOLVERS else None)
    return follow(call, route, _answer)


def _answer(call: Call, route: Route) -> Any:
    if call.seam.returns == "plan":
        require_untracked(call)
        P, Q, log = _solve(call, route)
        return (P, Q, log) if call["log"] else (P, Q)
    found = _solve(call, route)
    if isinstance(found[0], np.ndarray):  # POT would work out gradients, and drop them.
        return (found[2]["fugw_cost"], found[2]) if call["log"] else found[2]["fugw_cost"]
    # POT's own code attaches its gradients to these plans.
    return call.stock_with(fused_unbalanced_gromov_wasserstein=lambda **_: found)


def _solve(call: Call, route: Route) -> tuple[Any, Any, dict[str, Any]]:
    arrays = tuple(call[name] for name in ("Cx", "Cy", "M", "wx", "wy"))
    task, tol = _task(call, route, arrays), call["tol"]
    # In NumPy, POT's entropy is in float64 whatever the plan is, and so is all that follows.
    scalar = widened(1.0, task.reg and task.kind.name == "numpy")
    conventions = Conventions(route, scalar, *arrays, call["init_pi"], tol_given=False)
    loop, supports = task.alternation()
    with np.errstate(all="ignore"):
        status(loop.run(task.settings.limit, lambda change, _: change < tol), task.settings)
    if call["M"] is None and call["alpha"] > 0:
        warn("M_samp is None but alpha_samp > 0. The algo will treat as if alpha_samp = 0.")

    def convert(x: Any) -> Any:
        return conventions.cast(task.kind.convert(x))

    P, Q = (convert(task.with_all_points(plan.matrix, supports)) for plan in loop.plans)
    terms, duals = np.array(loop.terms(*loop.plans)) / task.spaces.alpha, None
    if task.reg:
        pairs = zip(loop.plans[0].start, (task.spaces.a, task.spaces.b), strict=True)
        duals = tuple(convert(scatter(x - np.log(w[w > 0]), w > 0, len(w), 0)) for x, w in pairs)
    log = {"error": list(map(convert, loop.changes)), "duals": duals, "backend": backend_of(P)}
    return P, Q, log | {"linear_cost": convert(terms[0]), "fugw_cost": convert(terms.sum())}


def _task(call: Call, route: Route, arrays: tuple[Any, ...]) -> GromovTask:
    """POT's objective is ours over ``alpha``, for other parameters."""
    require_values("Gromov-Wasserstein", *arrays)
    rho = [*map(penalty, penalty_pair(call["reg_marginals"]))]
    epsilon = regularisation(call["epsilon"])
    if call["divergence"] != "kl":
        raise Unsupported(
            "Its divergence is not KL. "
            "Pass divergence='kl', or to solve_gromov unbalanced_type='KL'."
        )
    if call["verbose"]:
        raise Unsupported("`verbose` needs POT's own loop. Omit it.")
    if not 1e-200 < min(rho) < math.inf:
        raise Unsupported(
            "POT has a meaning of its own for a penalty of zero, or two of infinity. "
            "Pass ordinary ones."
        )
    if ArrayKind.of(*arrays).on_device:
        raise Unsupported(ON_A_DEVICE)
    if route.options.keys() & {"callback", "progress", "max_iter", "tol"}:
        raise Unsupported("The options of `use` are for each solve within the loop.")
    if not (epsilon or route.exact or route.named):
        raise Unsupported(f"Its steps are not regularised. {NEEDS_EXACT}")
    if not epsilon and call["unbalanced_solver"] in _POTS_SOLVERS[2:]:
        warn("Sinkhorn algorithm does not support unregularized problem. Solver is set to 'mm'.")
    checks.number("alpha", call["alpha"], closed=True)
    alpha = 1 if call["M"] is None else 1 / (1 + call["alpha"])
    options = route.options | {"max_iter": call["max_iter"], "init": call["init_pi"]}
    options["unbalanced"] = [2 * alpha * x for x in rho]
    return GromovTask(arrays, float(alpha), 2 * alpha * epsilon, route.method, options)
