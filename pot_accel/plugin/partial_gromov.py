"""POT's partial Gromov-Wasserstein, whose own loops run on our solvers."""

from functools import partial
from typing import Any

import ot

from . import loops
from .emd import exact_route
from .partial import emd_with_dummies, whole_mass
from .routing import route_for
from .seams import Call


def partial_cg(call: Call) -> Any:
    """The hook of ``ot.optim.partial_cg``."""
    return call.stock_with(emd=partial(emd_with_dummies, len(call["a_extended"]) - len(call["a"])))


def by_descent(call: Call) -> Any:
    """The hook of ``partial_gromov_wasserstein`` and its fused form."""
    route = exact_route()
    return loops.run_descent(call, route, "partial_cg") if route else call.stock()


def by_its_own_loop(call: Call) -> Any:
    """The hook of the earlier ``ot.partial.partial_gromov_wasserstein``."""

    def emd(*args: Any, **options: Any) -> Any:
        return emd_with_dummies(call["nb_dummies"], *args, **options)

    route = exact_route()
    return loops.run_iteration(call, route, emd) if route else call.stock()


def entropic(call: Call) -> Any:
    """The hook of their entropic forms."""
    if (route := route_for(None)) is None:
        return call.stock()
    moved = whole_mass(call["p"], call["q"]) if call["m"] is None else call["m"]
    return loops.run_iteration(call, route, ot.partial.entropic_partial_wasserstein, moved)
