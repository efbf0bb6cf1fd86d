"""POT's partial Gromov-Wasserstein. A call that we do not cover runs POT's loop on our solvers."""

from functools import partial
from typing import Any

import numpy as np
import ot

from ..arrays.kind import to_host
from ..arrays.ops import dtype_name
from ..guards.errors import Unsupported
from ..quadratic.task import status
from . import loops
from .conventions import Conventions
from .emd import exact_route
from .emd_usual import OPTIMAL
from .gromov import converter, follow_loop, gromov_task, iterated, require_usual_loop
from .partial import emd_with_dummies, whole_mass
from .reasons import COUNTS_ITERATIONS
from .routing import Route, require_untracked, route_for
from .seams import Call


def partial_cg(call: Call) -> Any:
    """The hook of ``ot.optim.partial_cg``."""
    return call.stock_with(emd=partial(emd_with_dummies, len(call["a_extended"]) - len(call["a"])))


def by_descent(call: Call) -> Any:
    """The hook of ``partial_gromov_wasserstein`` and its fused form."""
    pots = partial(loops.run_descent, loop_name="partial_cg")
    return follow_loop(call, exact_route(), _exact, pots)


def _exact(call: Call, route: Route) -> Any:
    if odd := ["nb_dummies"] if call["nb_dummies"] != 1 else [*call.extras()]:
        raise Unsupported(f"Its `{odd[0]}` needs POT's own loop. Omit it.")
    if not call["tol"] > 0:
        raise Unsupported(COUNTS_ITERATIONS)
    task = gromov_task(call, route, 0.0, _problem(call))
    tolerance = loops.LossTolerance(call["tol"], 0.0)
    found = task.exact(tolerance.allows_fall, tolerance.allows_gap, with_duals=bool(call["log"]))
    status(found.stop, loops.settings_of(call, route))
    convert = converter(call["C1"], task.kind)
    if found.duals is None:
        return convert(found.plan)
    like = call["C1" if call["p"] is None else "p"]  # The duals stay in NumPy, as in POT.
    name = dtype_name(like) if hasattr(like, "dtype") else "float64"
    u, v = (x.astype(name if name.startswith("float") else float) for x in found.duals)
    losses = [*map(np.float64, found.history[:-1]), np.float64(found.loss)]
    log = {"loss": losses, "cost": 2 * found.loss - found.linear, "u": u, "v": v}
    key = "partial_fgw_dist" if call.takes("M") else "partial_gw_dist"
    log |= {"warning": None, "result_code": OPTIMAL, key: convert(losses[-1])}
    return convert(found.plan), log


def _problem(call: Call) -> dict[str, Any]:
    most = min(1.0 if call[w] is None else float(to_host("weights", call[w]).sum()) for w in "pq")
    if call["m"] is not None and not 0 < call["m"] <= most:
        raise Unsupported("Its `m` is unusual. Pass a positive mass that both sides hold.")
    return {"partial": most if call["m"] is None else call["m"]}


def by_its_own_loop(call: Call) -> Any:
    """The hook of the earlier ``ot.partial.partial_gromov_wasserstein``."""

    def emd(*args: Any, **options: Any) -> Any:
        return emd_with_dummies(call["nb_dummies"], *args, **options)

    route = exact_route()
    return loops.run_iteration(call, route, emd) if route else call.stock()


def entropic(call: Call) -> Any:
    """The hook of their entropic forms."""
    return follow_loop(call, route_for(None), _entropic, _pots_steps)


def _entropic(call: Call, route: Route) -> Any:
    if call.takes("M") or not call.takes("loss_fun"):
        raise Unsupported("Only its inner solves are ours, as POT has its own form of this loop.")
    require_untracked(call)
    require_usual_loop(call, "reg")
    arrays = [call[name] for name in ("C1", "C2", "p", "q", "G0")]
    conventions = Conventions(route, call["reg"], *arrays, tol_given=False)
    task = gromov_task(call, route, call["reg"], _problem(call))
    answer = iterated(call, task, conventions, "partial_gw_dist")
    if call["log"] and task.kind.name != "numpy":  # POT takes these norms in NumPy.
        answer[1]["err"] = [to_host("err", x)[()] for x in answer[1]["err"]]
    return answer


def _pots_steps(call: Call, route: Route) -> Any:
    moved = whole_mass(call["p"], call["q"]) if call["m"] is None else call["m"]
    return loops.run_iteration(call, route, ot.partial.entropic_partial_wasserstein, moved)
