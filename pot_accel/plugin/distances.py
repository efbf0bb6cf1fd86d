"""``ot.dist`` for NumPy's floats, with POT's very bits, so that ties fall as they did."""

from typing import Any

import numpy as np

from ..arrays.blocks import contiguous
from ..arrays.kind import HOST_FLOATS
from ..compiled import core, threads
from ..guards.errors import LEDGER
from .seams import Call

_FEWEST = 16  # coordinates of all columns, below which POT's few long loops are the quicker
_TAKEN_ONLY = "We take Euclidean costs, and L1 unless tiny, between NumPy's floats of one type."


def dist(call: Call) -> Any:
    is_plain = call["backend"] in (None, "auto") and not (call["use_tensor"] or call.unknown())
    # Before POT had `use_tensor`, it left this metric to SciPy, whose sums have another order.
    is_known = call["metric"] != "cityblock" or call.takes("use_tensor")
    found = _between(call["x1"], call["x2"], call["metric"]) if is_plain and is_known else None
    if LEDGER:
        LEDGER.tell(f"left to POT. {_TAKEN_ONLY}" if found is None else "solved by 'auto'")
    return call.stock() if found is None else found


def usual_dist(args: tuple[Any, ...], kwargs: dict[str, Any]) -> np.ndarray | None:
    is_euclidean = len(kwargs) == 1 and kwargs.get("metric") == "euclidean"
    if len(args) != 2 or (kwargs and not is_euclidean):
        return None
    return _between(args[0], args[1], "euclidean" if kwargs else "sqeuclidean")


def _between(X: Any, Y: Any, metric: Any) -> np.ndarray | None:
    Y = X if Y is None else Y
    if not (type(X) is type(Y) is np.ndarray and X.ndim == Y.ndim == 2 and X.size and Y.size):
        return None
    if not (X.dtype == Y.dtype and X.dtype in HOST_FLOATS and X.shape[1] == Y.shape[1]):
        return None
    if metric == "cityblock":
        return _cityblock(contiguous(X), contiguous(Y)) if Y.size >= _FEWEST else None
    if metric not in ("sqeuclidean", "euclidean"):
        return None
    costs, norms = X.dot(Y.T), np.einsum("ij,ij->i", X, X)
    other_norms = norms if X is Y else np.einsum("ij,ij->i", Y, Y)
    core.products_to_distances(norms, other_norms, metric == "euclidean", costs)
    if X is Y:
        costs.ravel()[:: len(X) + 1] *= 0
    return np.asarray(costs)


def _cityblock(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    costs = np.empty((len(X), len(Y)), X.dtype)
    parts = threads.split(len(X), threads.shares(len(X) * Y.size / 4))
    threads.run(lambda rows: core.l1_distances(X[rows], Y, costs[rows]), parts)
    return costs
