"""POT's sliced and one-dimensional distances, within `use`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ot

from ..arrays.blocks import ALL
from ..arrays.ops import backend_of
from ..guards.errors import Unsupported
from ..linalg.simplex import Flows
from ..sliced import lines
from ..sliced.slices import Arguments, Slices
from .emd_usual import POTS_MASS_SLACK
from .line_arrays import checked_power, checked_weights, on_host, slice_costs, slices_of
from .reasons import NEEDS_EXACT
from .routing import ActiveRoute, Route, follow
from .seams import Call

_POWERS = {"sqeuclidean": 2, "euclidean": 1, "cityblock": 1}


class PlanTuple(NamedTuple):
    data: Any
    rows: Any
    cols: Any


def _hook(answer: Callable[[Call, Route], Any]) -> Callable[[Call], Any]:
    return lambda call: follow(call, ActiveRoute.get(), answer)


@_hook
def wasserstein_1d(call: Call, route: Route) -> Any:
    u, v = call["u_values"], call["v_values"]
    given = Arguments(u, v, call["u_weights"], call["v_weights"], None)
    is_sorted, form = not call["require_sort"], call["return_plans"]
    if form:
        _require_exact(route)
        slices, wanted, dtype = slices_of(given, call["p"], is_sorted)
        if wanted.a or wanted.b:
            raise Unsupported("Its plans have gradients. Detach the weights, if you need none.")
        if given.X.ndim == 1 or is_sorted:
            raise Unsupported("We give plans for matrices that we sort. Pass such samples.")
    costs = slice_costs(given, call["p"], is_sorted)
    if not form:
        return costs if given.X.ndim == 2 else costs[0]
    nx, shape = backend_of(given.X), (len(given.X), len(given.Y))
    entries = zip(*map(nx.from_numpy, _entries_as_in_pot(slices, dtype)), strict=True)
    if form == "coo_tuple":
        return costs, [PlanTuple(*plan) for plan in entries]
    return costs, [nx.coo_matrix(*plan, shape=shape, type_as=given.X) for plan in entries]


def _entries_as_in_pot(slices: Slices, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """There is one more, and an empty one repeats the pair before it, as its callers expect."""
    u, v = (
        x if len(x.weights) else x._replace(weights=ot.unif(x.values.shape[1])[None])
        for x in slices.samples(ALL, wants_order=True)
    )
    rows, columns, masses = lines.plans(u, v)
    masses = np.pad(masses, ((0, 0), (0, 1)))
    latest = np.maximum.accumulate((masses > 0) * np.arange(masses.shape[1]), 1)
    return masses.astype(dtype), *(np.take_along_axis(x, latest, 1) for x in (rows, columns))


def sliced(call: Call) -> Any:
    """The hook of the mean over the projections, and of the largest."""
    done: dict[str, Any] = {}  # If POT takes over, neither scaler nor generator may run twice.
    return follow(call, ActiveRoute.get(), partial(_sliced, done), lambda: call.stock(**done))


def _sliced(done: dict[str, Any], call: Call, _route: Route) -> Any:
    X, Y, projections, p = call["X_s"], call["X_t"], call["projections"], call["p"]
    on_host(X, Y, call["a"], call["b"], projections)
    if not (X.ndim == Y.ndim == 2 and X.shape[1] == Y.shape[1]):
        raise Unsupported("Its points are not matrices that go together.")
    nx = backend_of(X)
    if call["scaler"] is not None:
        X, Y = ot.utils.apply_scaler(X, Y, call["scaler"])
        done.update(X_s=X, X_t=Y, scaler=None)
    if projections is None:
        draw = ot.sliced.get_random_projections
        projections = draw(X.shape[1], call["n_projections"], call["seed"], backend=nx, type_as=X)
        done.update(projections=projections)
    costs = slice_costs(Arguments(X, Y, call["a"], call["b"], projections), p)
    cost = costs.max() if call.seam.returns == "largest" else costs.sum() / len(costs)
    distance, log = cost ** (1 / p), {"projections": projections, "projected_emds": costs}
    return (distance, log) if call["log"] else distance


@_hook
def emd_1d(call: Call, route: Route) -> Any:
    """The plan, or for ``emd2_1d`` its cost. As in POT, neither has gradients."""
    is_loss = call.seam.returns == "loss"
    if is_loss and call["log"]:
        return call.stock()  # It calls `emd_1d`.
    if not is_loss:
        _require_exact(route)
    like, slices, p = _on_a_line(call, is_loss)
    u, v = slices.samples(ALL, wants_order=not is_loss)
    if not (cost := float(lines.costs(u, v, p)[0])) < np.inf:
        raise Unsupported("Its cost is not finite. Pass finite samples, or scale them down.")
    nx = backend_of(like)
    if is_loss:
        return nx.from_numpy(cost, type_as=like)
    rows, columns, masses = (x[0] for x in lines.plans(u, v))
    shape = u.values.size, v.values.size
    if call["dense"] and type(like) is np.ndarray:
        plan = Flows(rows, columns, masses).as_matrix(shape, like.dtype)
    else:
        rows, columns = nx.from_numpy(rows), nx.from_numpy(columns)
        plan = nx.coo_matrix(masses, rows, columns, shape=shape, type_as=like)
        plan = nx.todense(plan) if call["dense"] else plan
    log = {"cost": nx.from_numpy(cost, type_as=like), "perms_x_a": rows, "perms_x_b": columns}
    return (plan, log) if call["log"] else plan


def _on_a_line(call: Call, is_loss: bool) -> tuple[Any, Slices, float]:
    """The array whose kind the answers have, the problem, and its power."""
    given = [call[name] for name in ("x_a", "x_b", "a", "b")]
    given[2:] = (None if isinstance(w, list) and not w else w for w in given[2:])
    given = [np.array(x) if isinstance(x, list) else x for x in given]
    if is_loss:  # A plan of whole numbers would be cut to zero.
        given = [
            x.astype(float) if type(x) is np.ndarray and x.dtype.kind in "iu" else x for x in given
        ]
    x, y, a, b = on_host(*given)
    if not all(own.size and own.shape in ((own.size,), (own.size, 1)) for own in (x, y)):
        raise Unsupported("Its samples are empty, or not on a line.")
    a, b = checked_weights(a, (len(x),)), checked_weights(b, (len(y),))
    mass, other = (1.0 if w is None else float(w.sum(dtype=float)) for w in (a, b))
    if not (0 < other < np.inf and abs(mass - other) <= POTS_MASS_SLACK):
        raise Unsupported("Its masses differ. Normalise the weights.")
    if mass != other:
        b = np.full(len(y), mass / len(y)) if b is None else b.astype(float) * (mass / other)
    dtype = np.result_type(x, y)
    x, y = (own.astype(dtype, copy=False).reshape(-1, 1) for own in (x, y))
    if (metric := call["metric"]) not in ("minkowski", *_POWERS):
        raise Unsupported(
            f"Its metric is {metric!r}. Pass 'sqeuclidean', 'euclidean' or 'cityblock'."
        )
    p = checked_power(_POWERS.get(metric, call["p"]))
    return given[0], Slices(Arguments(x, y, a, b, None), p), p


def _require_exact(route: Route) -> None:
    if not route.exact:
        raise Unsupported(f"Ties can change its plan. {NEEDS_EXACT}")
