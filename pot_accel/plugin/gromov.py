"""POT's Gromov-Wasserstein with the square or the KL loss, exact and entropic, fused or not.

A call that we do not cover runs POT's own loop, with our solvers inside it: see `loops`.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import ot

from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import Array, backend_of, dtype_name
from ..autodiff import require_values
from ..engine.registry import is_registered
from ..engine.stopping import Stop
from ..guards.errors import InputError, Unsupported
from ..quadratic.spaces import KL_FLOOR
from ..quadratic.task import GromovTask, status
from . import loops
from .conventions import Conventions, is_unregularised, widened
from .emd import exact_route
from .emd_usual import OPTIMAL
from .logs import as_scalars
from .options import options_of
from .reasons import COUNTS_ITERATIONS, ON_A_DEVICE
from .routing import Route, attempt, is_tracked, require_untracked, route_for, scope
from .seams import Call, pot_version

_LOGS_SHIFTED_COSTS = pot_version() < (0, 9, 5)
_TESTED_EVERY = 10  # entropic steps
_SETTLED = 1e-9  # a change of the plan after which the steps up to POT's next test add nothing

Answer = Callable[[Call, Route], Any]


def exact_gromov(call: Call) -> Any:
    """The hook of ``gromov_wasserstein``, ``fused_gromov_wasserstein`` and their ``2`` forms."""
    return follow_loop(call, exact_route(), _exact, loops.run_descent)


def entropic_gromov(call: Call) -> Any:
    """The hook of their entropic forms, which pass ``method="sinkhorn"`` on themselves."""
    is_for_pot = "method" in call.given and not is_registered(call["method"])
    route = None if is_for_pot else route_for(call["method"])
    return follow_loop(call, route, _entropic, _pots_steps)


def _pots_steps(call: Call, route: Route) -> Any:
    with scope(route):
        return loops.run_iteration(call.without("method"), route, ot.sinkhorn)


def solve_gromov(call: Call) -> Any:
    """The hook of ``ot.solve_gromov``, whose ``method`` is that of the outer loop."""
    if is_registered(method := call["method"]):
        raise InputError(
            f"The `method` of ot.solve_gromov is 'PGD' or 'PPA'. To have {method!r} solve "
            f"its entropic steps, call it within `with pot_accel.use({method!r}):`."
        )
    return call.stock()


def follow_loop(call: Call, route: Route | None, ours: Answer, pots: Answer) -> Any:
    if route is None:
        return call.stock()

    def if_covered() -> Any:
        require_covered(call)
        return ours(call, route)

    return attempt(call, route, if_covered, partial(pots, call, route), is_a_loop=True)


def require_covered(call: Call) -> None:
    loss = call["loss_fun"] or "square_loss"
    if loss != "square_loss" and (loss != "kl_loss" or not _has_our_kl()):
        raise Unsupported(
            "We have the KL loss only of recent versions of POT, and no others. "
            "Pass loss_fun='square_loss'."
        )
    if others := [name for name in ("armijo", "verbose") if call[name]] or call.unknown():
        raise Unsupported(f"`{others[0]}` needs POT's own loop. Omit it.")
    arrays = [call[name] for name in ("C1", "C2", "M", "p", "q", "G0")]
    if {type(x) for x in arrays if x is not None} != {np.ndarray}:
        if len({backend_of(x) for x in arrays if x is not None}) > 1:
            raise Unsupported("POT refuses a mixture of arrays.")
        if any(isinstance(x, np.ndarray) and type(x) is not np.ndarray for x in arrays):
            raise Unsupported("POT would keep the type of an argument. Pass plain arrays.")
        require_values("Gromov-Wasserstein", *arrays)
        if ArrayKind.of(*arrays).on_device:
            raise Unsupported(ON_A_DEVICE)
    if call["symmetric"] and not all(_is_symmetric(to_host("C", C)) for C in arrays[:2]):
        raise Unsupported("POT is told that asymmetric matrices are symmetric. Omit `symmetric`.")


@cache
def _has_our_kl() -> bool:
    zero, one = np.zeros((1, 1)), np.ones(1)
    log_of_zero = ot.gromov.init_matrix(zero, zero, one, one, "kl_loss")[2]
    return bool(np.isclose(log_of_zero, math.log(KL_FLOOR)))


def _is_symmetric(C: np.ndarray) -> bool:
    if C.ndim != 2 or C.shape != C.T.shape:
        return False
    return bool((C == C.T).all()) or np.allclose(C, C.T, atol=1e-10)


def gromov_task(call: Call, route: Route, reg: Any, options: dict[str, Any]) -> GromovTask:
    """Of the route's own options, those that concern one solve's iterations do not apply."""
    arrays = tuple([call[name] for name in ("C1", "C2", "M", "p", "q")])
    limit = call["max_iter" if call.takes("max_iter") else "numItermax"]
    if not isinstance(limit, int | float | np.number) or not limit >= 1:
        raise Unsupported("POT has a meaning of its own for this `max_iter`. Pass a positive one.")
    if route.options.keys() & {"callback", "progress", "verbose", "max_iter", "tol", "rounding"}:
        raise Unsupported("The options of `use` are for each solve within the loop.")
    options |= route.options | {"max_iter": limit if limit == math.inf else math.ceil(limit)}
    options["loss"] = "kl" if call["loss_fun"] == "kl_loss" else "square"
    alpha = call["alpha"] if call.takes("alpha") else 1.0
    task = GromovTask(arrays, alpha, reg, route.method, options)
    if (start := call["G0"]) is not None:
        try:
            task.start_from(start)
        except InputError as error:
            raise Unsupported(str(error)) from None
    return task


def _exact(call: Call, route: Route) -> Any:
    returns_loss, is_fused = call.seam.returns == "loss", call.takes("M")
    if returns_loss and is_tracked(call):
        raise Unsupported("POT attaches its gradients to the plan that we find.")
    if call.extras().keys() - {"numItermaxEmd", "verbose"}:
        raise Unsupported("It has options for the line search. Omit them.")
    if call["log"] and _LOGS_SHIFTED_COSTS:
        raise Unsupported("This version of POT logs the cost and duals of a shifted gradient.")
    tolerance = loops.LossTolerance(call["tol_rel"], call["tol_abs"])
    if not max(tolerance) > 0:
        raise Unsupported(COUNTS_ITERATIONS)
    task = gromov_task(call, route, 0.0, {})
    found = task.exact(tolerance.allows_fall, tolerance.allows_gap, with_duals=bool(call["log"]))
    status(found.stop, task.settings)
    convert = converter(call["M" if is_fused else "C1"], task.kind)
    if not (returns_loss or call["log"]):
        return convert(found.plan)
    loss = convert(np.float64(found.loss))
    if found.duals is None:
        return loss
    plan, (u, v) = convert(found.plan), map(convert, found.duals)
    log: dict[str, Any] = {"loss": [*map(np.float64, found.history[:-1]), np.float64(found.loss)]}
    log |= {"cost": 2 * float(task.spaces.a @ found.duals[0]), "u": u, "v": v}
    log |= {"warning": None, "result_code": OPTIMAL, "fgw_dist" if is_fused else "gw_dist": loss}
    if returns_loss and is_fused:
        linear = convert(np.float64(found.linear))[()]
        log |= {"quad_loss": loss - linear, "lin_loss": linear}
    return (loss, log | {"T": plan}) if returns_loss else (plan, log)


def converter(like: Array, kind: ArrayKind) -> Callable[[Any], Array]:
    """POT's answers have the dtype of one matrix. If that is of integers, they are of no use."""
    if not hasattr(like, "dtype") or "float" not in dtype_name(like):
        return kind.convert
    if type(like) is not np.ndarray:
        return lambda x: backend_of(like).from_numpy(np.asarray(x), type_as=like)
    if like.dtype == np.float64:
        return lambda x: x
    scalar = np.dtype(kind.dtype).type  # POT passes on a scalar in float64 as it is.
    return lambda x: backend_of(like).from_numpy(x if x.ndim else scalar(x), type_as=like)


def require_usual_loop(call: Call, reg_name: str) -> None:
    """For other values, POT's entropic loops have a meaning of their own."""
    if is_unregularised(call[reg_name]):
        raise Unsupported(f"Its `{reg_name}` is zero. Pass a positive one.")
    if not 0 < call["tol"] < 1:
        raise Unsupported("Its `tol` is unusual. Pass one between 0 and 1.")


def _entropic(call: Call, route: Route) -> Any:
    reg, solver = call["epsilon"], call["solver"]
    require_untracked(call)
    if solver not in ("PGD", "PPA"):
        raise Unsupported("Its `solver` is unusual. Pass 'PGD' or 'PPA'.")
    require_usual_loop(call, "epsilon")
    if limits := [f"`{name}`" for name in ("numItermax", "stopThr") if name in call.extras()]:
        raise Unsupported(f"It limits the solves within the loop. Omit {' and '.join(limits)}.")
    options = options_of(call, route)
    options.pop("init", None)  # Here `warmstart` is a flag, and we always start warm.
    arrays = [call[name] for name in ("C1", "C2", "M", "p", "q", "G0")]
    conventions = Conventions(route, widened(reg, call["warmstart"]), *arrays, tol_given=False)
    task = gromov_task(call, route, reg, options)
    return iterated(call, task, conventions, "fgw_dist" if call.takes("M") else "gw_dist")


def iterated(call: Call, task: GromovTask, conventions: Conventions, key: str) -> Any:
    """POT's answer for an entropic loop, with the loss in its log under this key."""
    mass, tol = task.mass, call["tol"]

    def is_small(n_iter: int, change: float) -> bool:
        return mass * change <= tol and (n_iter % _TESTED_EVERY == 1 or change <= _SETTLED)

    found = task.entropic(is_small, proximal=call["solver"] == "PPA")
    status(found.stop, task.settings)

    def convert(x: Any) -> Array:
        return conventions.cast(task.kind.convert(x))

    if not call["log"]:
        return convert(found.plan)
    changes = found.history[::_TESTED_EVERY]
    if found.stop is Stop.CONVERGED and len(changes) * _TESTED_EVERY < task.settings.limit:
        # The last step stands for POT's next test, unless it is one.
        changes = [*found.history[:-1:_TESTED_EVERY], found.history[-1]]
    log = {"err": as_scalars(mass * np.array(changes), task.kind, conventions)}
    return convert(found.plan), log | {key: convert(found.loss)}
