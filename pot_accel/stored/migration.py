"""Pickles of earlier releases.

Format 1 (commit c3a501a) has no number. It holds a result's inner objects, under the names of
modules that are gone. Importing this file puts stand-ins under those names, which only keep the
attributes that they are given, and `upgrade` reads them into the current form.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from ..geometry import Grid, PointCloud
from .state import FORMAT, State, added_attributes, stored_index


class _Object:
    """Stands in for an instance of any class."""


class _Tuple(tuple[Any, ...]):
    """Stands in for any named tuple."""

    def __new__(cls, *fields: Any) -> "_Tuple":
        return super().__new__(cls, fields)


# Format 1 also names the storages in kernels.dense, streamed and truncated, which still exist.
_FORMAT_1_NAMES: dict[str, dict[str, type]] = {
    "costs": {"PointCloud": PointCloud, "Grid": Grid},
    "coupling": {"Coupling": _Object},
    "home": {"Home": _Object},
    "intake": {"_HostMetric": _Object},
    "problem": {"Side": _Object},
    "rounding": {"Patch": _Tuple},
    "kernels.cloud": {"CloudCost": _Object},
    "kernels.grid": {"GridCost": _Object, "GridStorage": _Object, "_Axis": _Object},
    "kernels.interface": {"Anchor": _Tuple, "Potentials": _Tuple, "Rows": _Tuple},
    "kernels.sparse": {"SparseCost": _Object},
}

for _module, _names in _FORMAT_1_NAMES.items():
    _path = f"pot_accel.{_module}"
    vars(sys.modules.setdefault(_path, ModuleType(_path))).update(_names)


def upgrade(state: State) -> State:
    """A result's state from any release, in the current form."""
    if "_home" in state:
        return _from_format_1(state)
    if state["format"] > FORMAT:
        raise ValueError(
            f"This result was stored in format {state['format']}, by a later pot_accel. "
            f"This one reads formats up to {FORMAT}: upgrade it."
        )
    return state


def _from_format_1(old: State) -> State:
    home, coupling = old["_home"], old["_coupling"]
    report = {k: old[k] for k in ("converged", "error", "n_iter", "n_sweeps", "lower_bound")}
    return {
        "format": 2,
        "arrays": {"backend": home.name, "dtype": home.dtype, "device": None},
        "plan": old["_plan"] if coupling is None else _plan(coupling),
        "potentials": old["_potentials"],
        "values": {"value": old["_value"], "value_linear": old["_value_linear"]},
        "report": report | {"status": old["_status"], "log": old["_log"]},
        "added": added_attributes(old),
    }


def _plan(old: Any) -> State:
    return {
        "cost": _cost(old._cost),
        "sides": [
            {"size": x.size, "support": stored_index(x.support), "weights": x.unit}
            | {"floored": x.working, "floor_offset": x.lift}
            for x in (old._a, old._b)
        ],
        "mass": old._mass,
        "gamma": old._gamma,
        "potentials": old._potentials,
        "patch": old._patch,
        "marginals": tuple(map(np.asarray, old.marginals)),
    }


def _cost(old: Any) -> State:
    if hasattr(old, "X"):
        metric = getattr(old.metric, "_function", old.metric)
        points = {"X": old.X, "Y": old.Y}
        return {"kind": "cloud", **points, "metric": metric, "max_memory": old.max_memory}
    if hasattr(old, "_axes"):
        supports = [stored_index(support) for support in old.supports]
        return {"kind": "grid", "axes": old._axes, "metric": old._metric, "supports": supports}
    M = old._matrix
    return {"kind": "sparse", "csr": (M.data, M.indices, M.indptr), "shape": M.shape}
