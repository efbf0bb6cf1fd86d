"""The logs of POT's Sinkhorn functions."""

import math
from typing import Any

import numpy as np
from ot.backend import Backend

from ..arrays.ops import Array, backend_of
from ..result import Result
from .conventions import Conventions

Log = dict[str, Any]


def log_of(result: Result, conventions: Conventions, limit: float) -> Log:
    """The one log that serves all of POT's callers. ``limit`` is theirs on the iterations."""
    f, g = _centred(*result.potentials)
    if len(f.shape) == 2:  # For a 2-D `b`, POT has a column for each problem.
        f, g = f.T, g.T
    u, v, f, g = map(conventions.cast, (*_exponentials(f, g), f, g))
    log = result.log | {"u": u, "v": v, "log_u": f, "log_v": g, "warmstart": (f, g)}
    if conventions.as_pot and isinstance(result.error, float):  # POT's are absolute, and arrays.
        errors = result._kind.convert(result._mass * np.array(log["err"]))
        log["err"] = list(conventions.cast(errors))
    return log | {
        "niter": conventions.count(result.n_iter, result.converged, limit),
        "n_sweeps": result.n_sweeps,
        "converged": result.converged,
        "status": result.status,
    }


def in_cost_units(log: Log, reg: Any, conventions: Conventions) -> Log:
    """The log of POT's stabilised methods, whose potentials and warm start are times ``reg``."""
    alpha, beta = (conventions.cast(reg * log[key]) for key in ("log_u", "log_v"))
    spellings = {"logu": log["log_u"], "logv": log["log_v"], "n_iter": log["niter"]}
    return log | spellings | {"alpha": alpha, "beta": beta, "warmstart": (alpha, beta)}


def scalings(f: Array, g: Array) -> tuple[Array, Array]:
    """``u`` and ``v`` for a pair of potentials, or for a batch of them."""
    return _exponentials(*_centred(f, g))


def _exponentials(f: Array, g: Array) -> tuple[Array, Array]:
    with np.errstate(over="ignore", under="ignore"):
        return backend_of(f).exp(f), backend_of(g).exp(g)


def _centred(f: Array, g: Array) -> tuple[Array, Array]:
    """The potentials, with their free constant chosen to keep ``exp`` of both in range."""
    nx = backend_of(f)
    f_low, f_high = _finite_range(nx, nx.detach(f))
    g_low, g_high = _finite_range(nx, nx.detach(g))
    shift = (nx.maximum(g_high, -f_low) - nx.maximum(f_high, -g_low)) / 2
    return f + shift, g - shift


def _finite_range(nx: Backend, potential: Array) -> tuple[Array, Array]:
    high = nx.max(potential, -1)[..., None]
    return nx.min(nx.where(potential > -math.inf, potential, high), -1)[..., None], high
