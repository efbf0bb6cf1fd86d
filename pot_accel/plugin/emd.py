"""``ot.emd`` and ``ot.emd2``, within ``use(exact=True)``.

POT's own code runs, with our solver in place of its compiled simplex. So the log, the dtypes and
the gradients are POT's by construction.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from ot.lp import emd_wrap

from ..guards.errors import Rejected
from ..linalg import simplex
from ..problems.vertex import DIRECT_ENTRIES
from .routing import Route, Standing, logger
from .seams import Call

_KNOWN_OPTIONS = 4  # of POT's simplex: its limit, its threads, and two warm starts


def emd(call: Call) -> Any:
    """The hook of both."""
    route = Standing.get()
    if not (route and route.exact):
        return call.stock()
    small = math.prod(getattr(call["M"], "shape", (math.inf,))) <= DIRECT_ENTRIES
    if small or not simplex.is_available():
        logger.info("%s: left to POT, whose simplex is as quick here", call.name)
        return call.stock()
    return call.stock_with(emd_c=partial(_solve, call.name, route))


def _solve(
    name: str, route: Route, a: np.ndarray, b: np.ndarray, M: np.ndarray, *options: Any
) -> Any:
    """What POT's simplex returns: the plan, its cost, both duals and a code."""
    reason = "This version of POT has options that we do not know."
    if len(options) <= _KNOWN_OPTIONS:
        try:
            result = route.solve(M, a, b, 0, {"warn": False})
        except Rejected as error:
            reason = str(error)
        else:
            reason = result.status
            if result.converged:
                logger.info("%s: solved by %r", name, route.method)
                return result.plan, float(result.value), *result.potentials, simplex.OPTIMAL
    logger.info("%s: left to POT. %s", name, reason)
    return emd_wrap.emd_c(a, b, M, *options)
