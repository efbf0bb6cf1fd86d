"""``transform`` and ``inverse_transform`` of POT's domain adaptation, on new points."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ot

from ..arrays.blocks import contiguous
from ..arrays.ops import Array
from ..compiled import threads
from ..costs.cloud import CloudCost
from ..geometry import CLOUD_METRICS
from .routing import attempt, route_for
from .seams import Call

_TILE_MEMORY = 2**26  # bytes, which keeps each tile of costs in cache


def by_nearest_points(call: Call) -> Any:
    """The hook of ``BaseTransport``'s two, which work out the whole map again for each batch."""
    model, forward = call["self"], call.seam.returns == "targets"
    points, route = call["Xs" if forward else "Xt"], route_for(getattr(model, "method", None))
    route = route or route_for(None)
    if route is None or points is None or call.unknown():
        return call.stock()
    if model.nx.array_equal(model.xs_ if forward else model.xt_, points):
        return call.stock()
    return attempt(call, route, partial(_follow_nearest, call), call.stock)


def by_potentials(call: Call) -> Any:
    """The hook of ``SinkhornTransport``'s two, which underflow at small ``reg``."""
    model = call["self"]
    is_ours = "n_sweeps" in getattr(model, "log_", ())
    if model.out_of_sample_map != "continuous" or not is_ours or call.unknown():
        return call.stock()
    if route := route_for(model.method):
        return attempt(call, route, partial(_follow_potential, call), call.stock)
    return _follow_potential(call)


def _follow_nearest(call: Call) -> Array:
    """Each point moves as the nearest fitted one does. The arithmetic is POT's, bit for bit."""
    model, nx = call["self"], call["self"].nx
    if call.seam.returns == "targets":
        points, fitted, targets = call["Xs"], model.xs_, model.xt_
        shares = model.coupling_ / nx.sum(model.coupling_, axis=1)[:, None]
    else:
        points, fitted, targets = call["Xt"], model.xt_, model.xs_
        shares = model.coupling_.T / nx.sum(model.coupling_, 0)[:, None]
    images = nx.dot(nx.nan_to_num(shares, nan=0, posinf=0, neginf=0), targets)

    def nearest(batch: Array) -> Array:
        return nx.argmin(ot.dist(batch, fitted), axis=1)

    chosen = nx.concatenate(list(_in_batches(nearest, points, call["batch_size"])), axis=0)
    return images[chosen, :] + points - fitted[chosen, :]


def _follow_potential(call: Call) -> Array:
    """Each point goes to the mean of the other side, under its row of the plan."""
    model, forward = call["self"], call.seam.returns == "targets"
    points, others = (call["Xs"], model.xt_) if forward else (call["Xt"], model.xs_)
    nx, potential = model.nx, model.log_["log_v" if forward else "log_u"]
    if (unit := _unit_of_costs(model)) and _are_plain(model.metric, points, others):
        cost = CloudCost.between(contiguous(points), contiguous(others), model.metric, _TILE_MEMORY)
        with threads.limited(None), np.errstate(all="ignore"):
            return cost.row_means(1 / (unit * model.reg_e), np.array(potential, float), others)

    def means(batch: Array) -> Array:
        M = ot.dist(batch, others, metric=model.metric)
        M = ot.utils.cost_normalization(M, model.norm, value=model.norm_cost_)
        logits = potential - M / model.reg_e
        weights = nx.exp(logits - nx.max(logits, 1)[:, None])
        return nx.dot(weights, others) / nx.sum(weights, 1)[:, None]

    return nx.concatenate(list(_in_batches(means, points, call["batch_size"])), 0)


def _unit_of_costs(model: Any) -> float | None:
    """What the model divides its costs by, unless it takes their logarithm."""
    if model.norm is None:
        return 1.0
    return float(model.norm_cost_) if model.norm in ("median", "max") else None


def _are_plain(metric: Any, points: Array, others: Array) -> bool:
    """Whether the compiled loops give what POT's arithmetic would, NaN and dtype included."""
    if not (isinstance(metric, str) and metric in CLOUD_METRICS and metric != "cosine"):
        return False
    if not all(type(x) is np.ndarray and x.dtype == np.float64 for x in (points, others)):
        return False
    fit = points.shape[1:] == others.shape[1:] and points.size > 0
    return bool(fit and abs(points).max() < 1e100)


def _in_batches(function: Callable[[Array], Array], points: Array, size: int) -> Iterator[Array]:
    return (function(points[start : start + size]) for start in range(0, len(points), size))
