"""``mm_unbalanced``, ``lbfgsb_unbalanced`` and their way from ``ot.solve``, for KL penalties."""

from typing import Any

import numpy as np
from ot.utils import OTResult
from scipy.optimize import OptimizeResult

from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import backend_of
from ..autodiff import require_values
from ..guards.errors import Unsupported
from ..inputs.scalars import penalty, penalty_pair
from ..problems.formulations import Unbalanced
from ..result import Result
from .conventions import Conventions, is_unregularised
from .reasons import NEEDS_EXACT, ON_A_DEVICE
from .routing import ActiveRoute, Route, follow, require_untracked
from .seams import Call
from .unbalanced import PotsProblem

_WEAKEST = 1e-200  # POT has a meaning of its own for a penalty of zero


def mm(call: Call) -> Any:
    """The hook of ``mm_unbalanced`` and ``mm_unbalanced2``."""
    return follow(call, ActiveRoute.get(), _mm)


def lbfgsb(call: Call) -> Any:
    """The hook of ``lbfgsb_unbalanced``, which ``lbfgsb_unbalanced2`` calls."""
    return follow(call, ActiveRoute.get(), _lbfgsb)


def solve_exactly(call: Call, route: Route) -> OTResult:
    """``ot.solve`` with ``unbalanced`` and without ``reg``."""
    _require_kl(call, "unbalanced_type")
    _require_no_gradients(call)
    plan, value, linear, _ = _solve(call, route, call["unbalanced"], 0)
    return OTResult(None, value, linear, plan=plan, backend=backend_of(plan))


def _mm(call: Call, route: Route) -> Any:
    _require_kl(call, "div")
    if call["log"]:
        raise Unsupported("Its `log` holds the plan of each of POT's iterations. Omit it.")
    is_loss, wanted = call.seam.returns == "loss", call["returnCost"]
    if is_loss and wanted not in ("linear", "total"):
        raise Unsupported("Its `returnCost` is unusual. Pass 'linear' or 'total'.")
    if is_unregularised(call["reg"]) and wanted != "total":
        _require_no_gradients(call)
    plan, value, linear, _ = _solve(call, route, call["reg_m"], call["reg"])
    return plan if not is_loss else value if wanted == "total" else linear


def _lbfgsb(call: Call, route: Route) -> Any:
    _require_kl(call, "regm_div")
    if not is_unregularised(call["reg"]):
        _require_kl(call, "reg_div")
    _require_no_gradients(call)
    plan, value, linear, result = _solve(call, route, call["reg_m"], call["reg"])
    like = call["M"] if hasattr(call["M"], "dtype") else plan
    plan = backend_of(plan).from_numpy(to_host("plan", plan), type_as=like)
    if not call["log"]:
        return plan
    res = OptimizeResult(x=to_host("plan", plan).ravel(), fun=float(value), nit=result.n_iter)
    res.update(nfev=result.n_sweeps, njev=result.n_sweeps, message=result.status)
    res.update(success=result.converged, status=int(not result.converged))
    return plan, {"cost": linear, "res": res, "total_cost": value}


def _solve(call: Call, route: Route, rho: Any, reg: Any) -> tuple[Any, Any, Any, Result]:
    """The plan, both values, and the result. POT's start and limits do not change the optimum."""
    M, a, b, c, pair = call["M"], call["a"], call["b"], call["c"], penalty_pair(rho)
    if call["verbose"]:
        raise Unsupported("`verbose` needs POT's own loop. Omit it.")
    if min(map(penalty, pair)) < _WEAKEST:
        raise Unsupported("POT has a meaning of its own for so weak a penalty. Raise it.")
    is_exact = is_unregularised(reg)
    conventions = Conventions(route, reg, M, a, b, None if is_exact else c, tol_given=False)
    if not is_exact:
        if not route.entropic:
            raise Unsupported("It is part of a call that was left to POT.")
        result = PotsProblem(M, a, b, reg, rho, c).solve(route, {}, conventions)
    elif not route.exact:
        raise Unsupported(NEEDS_EXACT)
    elif ArrayKind.of(M, a, b).on_device:
        raise Unsupported(ON_A_DEVICE)
    else:
        result = route.solve(M, a, b, 0, {}, formulation=Unbalanced(*pair), **conventions.rules)
    plan, value, linear = map(conventions.cast, (result.plan, result.value, result.value_linear))
    value, linear = (x[()] if type(x) is np.ndarray else x for x in (value, linear))
    return plan, value, linear, result


def _require_kl(call: Call, name: str) -> None:
    if not (isinstance(call[name], str) and call[name].lower() == "kl"):
        raise Unsupported(f"Its `{name}` is not KL. Pass {name}='kl'.")


def _require_no_gradients(call: Call) -> None:
    require_values("An exact unbalanced plan", call["M"], call["a"], call["b"])
    require_untracked(call)
