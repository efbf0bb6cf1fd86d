"""Our options and our ``reg``, from the keywords of POT's Sinkhorn functions."""

from typing import Any

from ..engine.settings import option_hint, option_names
from ..guards.errors import InputError, warn
from .conventions import is_unregularised
from .routing import Route
from .seams import Call

_POTS_NAMES = {"max_iter": "numItermax", "tol": "stopThr", "init": "warmstart"}
_OUR_NAMES = {pots: ours for ours, pots in _POTS_NAMES.items()} | {"numIterMax": "max_iter"}
# Options of POT's own methods, and what its callers let slip through.
STABILISERS = "print_period epsilon0 numInnerItermax"  # They do not change the optimum.
_FOREIGN = {*STABILISERS.split(), "tol_rel", "tol_abs", "alpha_min", "alpha_max"}


def options_of(call: Call, route: Route) -> dict[str, Any]:
    """The options of `solve` for a call in POT's spelling. Its defaults are left for ours."""
    options = {
        ours: call.given[pots]
        for pots, ours in _OUR_NAMES.items()
        if pots in call.given and call.takes(pots)
    }
    if getattr(options.get("init"), "ndim", 0) > 1:  # POT takes its first two rows.
        options["init"] = tuple(options["init"][:2])
    options.update(verbose=bool(call["verbose"]), warn=bool(call.given.get("warn", True)))
    if route.named and (extras := call.extras()):
        known = option_names(route.method) - _POTS_NAMES.keys()
        for name, value in extras.items():
            if name in known:
                options[name] = value
            elif name not in _FOREIGN:
                own = [spelling for spelling in _OUR_NAMES if call.takes(spelling)]
                hint = option_hint(route.method, _POTS_NAMES.get(name, name), [*known, *own])
                warn(f"Method {route.method!r} has no option `{name}`, so it is ignored.{hint}")
    return options


def arrays_in(init: Any) -> list[Any]:
    """Those of a warm start, which POT's arithmetic combines with its other arguments."""
    return [x for x in init if hasattr(x, "dtype")] if isinstance(init, tuple | list) else []


def require_positive(reg: Any) -> None:
    """Sinkhorn's entry points have no meaning without regularisation."""
    if is_unregularised(reg):
        raise InputError(
            f"`reg` must be positive, got {reg}. "
            "For exact transport use ot.solve(M, a, b, method='auto')."
        )
