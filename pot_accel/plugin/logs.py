"""The logs of POT's functions."""

import math
from typing import Any

import numpy as np
from ot.backend import Backend

from ..arrays.kind import ArrayKind
from ..arrays.ops import Array, backend_of
from ..result import BarycenterResult, Result
from .conventions import Conventions

Log = dict[str, Any]


def build_log(
    result: Result | BarycenterResult,
    kind: ArrayKind,
    conventions: Conventions,
    limit: float = math.inf,
    unit: float = 1.0,
    **entries: Any,
) -> Log:
    """What the logs of all POT's iterations share, and ``entries``.

    ``limit`` is the caller's on the iterations, and POT's errors are ours times ``unit``.
    """
    log = result.log | entries
    if conventions.as_pot and isinstance(result.error, float):  # It is not traced.
        log["err"] = as_scalars(unit * np.array(log["err"]), kind, conventions)
    log["niter"] = conventions.count(result.n_iter, result.converged, limit)
    return log | {name: getattr(result, name) for name in ("n_sweeps", "converged", "status")}


def as_scalars(numbers: Any, kind: ArrayKind, conventions: Conventions) -> list[Array]:
    """POT's histories are lists of the caller's kind of array."""
    return list(conventions.cast(kind.convert(np.asarray(numbers))))


def sinkhorn_log(result: Result, conventions: Conventions, limit: float) -> Log:
    """The one log that serves all callers of balanced Sinkhorn."""
    f, g = _centred(*result.potentials)
    if len(f.shape) == 2:  # For a 2-D `b`, POT has a column for each problem.
        f, g = f.T, g.T
    u, v, f, g = map(conventions.cast, (*_exponentials(f, g), f, g))
    entries = {"u": u, "v": v, "log_u": f, "log_v": g, "warmstart": (f, g)}
    return build_log(result, result._kind, conventions, limit, result._mass, **entries)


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
