"""A result as plain data: dictionaries, numbers, strings and NumPy arrays.

Pickles of this form must open in every later release. To change it, raise `FORMAT` and add a step
to `migration`.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays.blocks import ALL, Index
from ..arrays.kind import ArrayKind, to_host
from ..costs.cloud import CloudCost
from ..costs.cost import LazyCost
from ..costs.grid import GridCost
from ..costs.sparse import SparseCost
from ..inputs.costs import HostMetric
from ..inputs.weights import Marginal
from ..kernels.storage import Potentials
from ..plans.lazy import LazyPlan
from ..plans.solution import Patch
from ..plans.sparse import SparsePlan

FORMAT = 3

State = dict[str, Any]

_REPORT = ("converged", "error", "n_iter", "n_sweeps", "lower_bound")
_CACHED = ("plan", "sparse_plan")


def added_attributes(attributes: State) -> State:
    """Those of a result's attributes that its user has added."""
    ours = (*_REPORT, *_CACHED)
    return {k: v for k, v in attributes.items() if not k.startswith("_") and k not in ours}


def encode(attributes: State) -> State:
    """The stored form of a result's attributes. Gradients are left behind."""
    kind, lazy, potentials = attributes["_kind"], attributes["_lazy"], attributes["_potentials"]
    values = {name: attributes[f"_{name}"] for name in ("value", "value_linear", "value_quad")}
    return {
        "format": FORMAT,
        "arrays": {"backend": kind.name, "dtype": kind.dtype, "device": kind.device},
        "plan": _encode_plan(lazy) if lazy else to_host("plan", attributes["_plan"]),
        "potentials": potentials and [to_host("potential", x) for x in potentials],
        "values": {name: to_host(name, x) for name, x in values.items() if x is not None},
        "report": {name: attributes[name] for name in _REPORT}
        | {"status": attributes["_status"], "log": attributes["_log"]},
        "map": _encode_map(attributes.get("_map")),
        "added": added_attributes(attributes),
    }


def decode(state: State) -> tuple[State, State]:
    """The arguments of `Result` for a stored form, and the attributes that its user had added."""
    kind, plan = ArrayKind.named(**state["arrays"]), state["plan"]
    fields = {
        "kind": kind,
        "plan": _decode_plan(plan, kind) if isinstance(plan, dict) else kind.convert(plan),
        "potentials": state["potentials"] and tuple(map(kind.convert, state["potentials"])),
        **{name: kind.convert(value) for name, value in state["values"].items()},
    }
    return fields | state["report"], state["added"]


def stored_index(index: Index) -> np.ndarray | None:
    """None stands for all points."""
    return None if isinstance(index, slice) else index


def _index(stored: np.ndarray | None) -> Index:
    return ALL if stored is None else stored


def _encode_plan(plan: LazyPlan | SparsePlan) -> State:
    if isinstance(plan, SparsePlan):
        return _encode_matrix(plan.matrix)
    return {
        "cost": _encode_cost(plan.cost),
        "sides": [
            {"size": x.size, "support": stored_index(x.support), "weights": x.weights}
            | {"floored": x.floored, "floor_offset": x.floor_offset}
            for x in (plan.a, plan.b)
        ],
        "mass": plan.mass,
        "gamma": plan.gamma,
        "potentials": tuple(plan.potentials),
        "patch": plan.patch and tuple(plan.patch),
        "marginals": plan.marginals,
    }


def _decode_plan(state: State, kind: ArrayKind) -> LazyPlan | SparsePlan:
    if "csr" in state:
        return SparsePlan(scipy.sparse.csr_matrix(state["csr"], shape=state["shape"]))
    a, b = (Marginal(**side | {"support": _index(side["support"])}) for side in state["sides"])
    potentials, patch = Potentials(*state["potentials"]), state["patch"] and Patch(*state["patch"])
    cost = _decode_cost(state["cost"], kind)
    mass, gamma, marginals = state["mass"], state["gamma"], state["marginals"]
    return LazyPlan(cost, a, b, mass, gamma, potentials, patch, marginals)


def _encode_map(entropic_map: Any) -> State | None:
    if entropic_map is None:
        return None
    arrays = {name: to_host(name, getattr(entropic_map, name)) for name in ("Y", "g")}
    return arrays | {"metric": entropic_map.metric, "reg": to_host("reg", entropic_map.reg).item()}


def _encode_matrix(M: Any) -> State:
    return {"csr": (M.data, M.indices, M.indptr), "shape": M.shape}


def _encode_cost(cost: Any) -> State:
    cost = getattr(cost, "source", cost)  # A cluster is left behind.
    if isinstance(cost, CloudCost):
        metric = cost.metric.function if isinstance(cost.metric, HostMetric) else cost.metric
        points = {"X": cost.X[ALL], "Y": cost.Y[ALL]}
        return {"kind": "cloud", **points, "metric": metric, "max_memory": cost.max_memory}
    if isinstance(cost, GridCost):
        supports = [stored_index(support) for support in cost.supports]
        return {"kind": "grid", "axes": cost.axes, "metric": cost.metric, "supports": supports}
    if isinstance(cost, SparseCost):
        return {"kind": "sparse"} | _encode_matrix(cost.matrix)
    return {"kind": "dask", "array": cost}


def _decode_cost(state: State, kind: ArrayKind) -> LazyCost:
    if state["kind"] == "cloud":
        metric = HostMetric(state["metric"], kind) if callable(state["metric"]) else state["metric"]
        return CloudCost(state["X"], state["Y"], metric, state["max_memory"])
    if state["kind"] == "grid":
        rows, columns = map(_index, state["supports"])
        return GridCost(state["axes"], state["metric"], (rows, columns))
    if state["kind"] == "sparse":
        return SparseCost(scipy.sparse.csr_array(state["csr"], shape=state["shape"]))
    from ..costs.distributed import RemoteCost

    return RemoteCost(state["array"], client=None)
