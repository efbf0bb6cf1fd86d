"""``ot.barycenter``, its debiased and convolutional forms, and the functions behind them."""

import math
from typing import Any

import numpy as np

from .. import autodiff
from ..arrays.kind import ArrayKind, to_host
from ..geometry import Grid
from ..guards.errors import InputError, Unsupported
from ..inputs.weights import mass_slack
from ..tasks.barycenter import BarycenterTask
from .conventions import Conventions
from .logs import build_log
from .options import options_of
from .reasons import ON_A_DEVICE
from .routing import Route, follow, route_for
from .seams import Call


def barycenter(call: Call) -> Any:
    """The hook of all of them."""
    return follow(call, route_for(call["method"]), _solve)


def _solve(call: Call, route: Route) -> Any:
    A, weights, reg = call["A"], call["weights"], call["reg"]
    debiased, on_grid = call.seam.debiased, call.seam.returns == "image"
    if on_grid and len(shape := np.shape(A)) != 3:
        raise InputError(f"`A` must be a stack of images, of shape (k, h, w); got {tuple(shape)}.")
    cost, options = Grid(np.shape(A)[1:]) if on_grid else call["M"], options_of(call, route)
    source = f"ot.bregman.{'_convolutional' if on_grid else '_barycenter'}"
    conventions = Conventions(route, reg, A, call["M"], weights, tol_given=False, source=source)
    autodiff.require_values("A barycenter", A, call["M"], weights, reg)
    if conventions.as_pot:
        _require_pots_meaning(call)
    unit = 1.0  # of the log's errors, which a program may compare with its `stopThr`
    if conventions.as_pot or "tol" in options:
        options["tol"] = tol = _tolerance(call)
        unit = float(call["stopThr"] / tol) if tol > call["stopThr"] > 0 else unit
    if not call["log"]:
        conventions.spare_duals(A, reg, *(x for x in (call["M"], weights) if x is not None))
    tests_steps = conventions.as_pot and _tests_steps(call)
    rules = conventions.rules | {"absolute_tol": False, "tests_steps": tests_steps}
    options |= route.options
    task = BarycenterTask(cost, A, weights, reg, route.method, debiased, options, **rules)
    result = autodiff.barycenter(task)
    answer = conventions.cast(result.barycenter)
    if not call["log"]:
        return answer
    f, g = map(conventions.cast, result.potentials)
    log = build_log(result, task.kind, conventions, call["numItermax"], unit, logu=f, logv=g)
    if on_grid:
        with np.errstate(over="ignore", under="ignore"):
            log.update(U=task.kind.nx.exp(f), V=task.kind.nx.exp(g))
    return answer, log


def _tests_steps(call: Call) -> bool:
    """Whether POT's test is on the largest change of an entry, and not on the marginals."""
    return call.seam.debiased and call.seam.returns != "image" and "log" not in call.algorithm


def _tolerance(call: Call) -> float:
    """Our ``tol`` that implies POT's test with its ``stopThr``."""
    A, on_grid = to_host("A", call["A"]), call.seam.returns == "image"
    count = len(A) if on_grid else A.shape[-1] if A.ndim else 0
    if not (count and A.size and (mass := A.sum(dtype=float) / count) > 0):
        return 0.0  # The solve will say what is wrong.
    mass = max(mass, 1)  # POT's test is absolute, and would pass anything that is light enough.
    if _tests_steps(call):
        return float(call["stopThr"] / mass)
    # It adds up, over the points, the standard deviation of the plans' marginals.
    return float(call["stopThr"] / mass * count / math.sqrt(A.size))


def _require_pots_meaning(call: Call) -> None:
    """Refuse the calls for which our answer would be another kind of thing than POT's."""
    A, M, weights = call["A"], call["M"], call["weights"]
    if any(hasattr(x, "to_numpy") for x in (A, M)):
        raise Unsupported("POT has no backend for a table, and says so itself. Pass an array.")
    shares = np.ones(1) if weights is None else to_host("weights", weights)
    if not abs(shares.sum() - 1) <= mass_slack(weights, weights):
        raise Unsupported("POT does not scale weights whose sum is not one. Normalise them.")
    if ArrayKind.of(A).on_device and M is None:
        raise Unsupported(ON_A_DEVICE)
