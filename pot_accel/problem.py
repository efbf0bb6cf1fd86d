"""The input, checked and normalised once."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .backend import HOST, Array, Ops, dtype_name
from .home import to_host
from .kernels.interface import ALL, Cost, Index, Measurement

# The relative difference of masses that rounding can explain, by the weights' coarsest dtype.
_MASS_SLACK = {"bfloat16": 1.6e-2, "float16": 2e-3, "float32": 1e-5}
_DEFAULT_SLACK = 2e-6  # float64 weights have often been through float32, or printed with 6 digits


@dataclass(frozen=True)
class Side:
    """The weights of the rows or of the columns."""

    size: int
    support: Index
    """The points of positive weight, in the order in which the solver has them."""
    unit: np.ndarray
    """Their weights, of mass one."""
    working: Array
    """The same for the solver: where it runs, and raised to a floor far below rounding."""
    lift: np.ndarray | None
    """``log(unit / working)``, if some weight was raised."""

    def expand(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Values on the support, spread over all points."""
        if self.support is ALL:
            return values
        full = np.full((self.size, *values.shape[1:]), fill, values.dtype)
        full[self.support] = values
        return full


@dataclass(frozen=True)
class Problem:
    """Positive weights of mass one, the cost between them, and the way back to the caller's."""

    cost: Cost
    whole_cost: Cost
    a: Side
    b: Side
    mass: float
    forbids: bool
    """Whether some pair has an infinite cost."""
    eps: float
    """The precision in which the plan is returned."""

    @cached_property
    def entropy(self) -> float:
        """That of the sharper marginal: ``H_min`` in Kemertas et al."""
        return min(-float((side.unit * np.log(side.unit)).sum()) for side in (self.a, self.b))

    @cached_property
    def grain(self) -> float:
        """The lightest weight."""
        return float(min(self.a.unit.min(), self.b.unit.min()))

    def error(self, measurement: Measurement) -> float:
        """The l2 distance of a plan's two marginals from the weights."""
        to_numpy = self.cost.xp.to_numpy
        rows, columns = (
            to_numpy(measurement.rows) - self.a.unit,
            to_numpy(measurement.columns) - self.b.unit,
        )
        return math.sqrt(HOST.dot(rows, rows) + HOST.dot(columns, columns))


def prepare(cost: Cost, a: Any, b: Any, dtype: str) -> Problem:
    """Check a problem, and bring it to the form that the solvers take."""
    a, b, mass = weights(a, b, cost.shape)
    forbids = cost.validate()
    rows, columns = _side(a, cost.row_order(), cost.xp), _side(b, None, cost.xp)
    whole = rows.support is ALL and columns.support is ALL
    working = cost if whole else cost.restrict(rows.support, columns.support)
    if forbids:
        _check_reach(working, rows, columns, max(_DEFAULT_SLACK, math.sqrt(cost.xp.eps)))
    return Problem(working, cost, rows, columns, mass, forbids, float(np.finfo(dtype).eps))


def weights(a: Any, b: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, float]:
    """Both weights in float64 and of mass one, and the mass that they had."""
    slack = max(
        _MASS_SLACK.get(dtype_name(w) if hasattr(w, "dtype") else "", _DEFAULT_SLACK)
        for w in (a, b)
    )
    (a, mass), (b, other) = _weights("a", a, shape, 0), _weights("b", b, shape, 1)
    if abs(mass - other) > slack * mass:
        raise ValueError(
            f"`a` and `b` must have the same mass, got {mass:.9g} and {other:.9g}. Normalise them, "
            "or use unbalanced transport (ot.sinkhorn_unbalanced)."
        )
    return a / mass, b / other, mass


def regularisation(value: Any) -> float:
    """``reg`` as a number."""
    if value is None or isinstance(value, str):
        raise TypeError(f"`reg` must be a number, got {value!r}.")
    array = to_host("reg", value)
    if array.size != 1:
        raise ValueError(f"`reg` must be one number, got shape {array.shape}.")
    reg = float(array.reshape(()))
    if not (reg == 0 or 1e-300 < reg < math.inf):
        raise ValueError(f"`reg` must be positive and finite, or 0 for exact transport; got {reg}.")
    return reg


def _weights(name: str, value: Any, shape: tuple[int, ...], axis: int) -> tuple[np.ndarray, float]:
    """The weights in float64, and their mass."""
    size = shape[axis]
    weights = np.zeros(0) if value is None else to_host(name, value).astype(np.float64, copy=False)
    if weights.shape == (0,):
        return np.full(size, 1 / size), 1.0
    if isinstance(value, np.matrix) and 1 in weights.shape:
        weights = weights.ravel()
    if weights.shape != (size,):
        raise ValueError(
            f"`{name}` must have shape ({size},) to match the cost's {shape}, got {weights.shape}."
        )
    mass = float(weights.sum())
    if not (weights.min() >= 0 and mass < math.inf):
        k = int(np.argmin((weights >= 0) & (weights < math.inf)))
        raise ValueError(
            f"`{name}` must be finite and non-negative, but {name}[{k}] is {weights[k]}."
        )
    if mass == 0:
        raise ValueError(f"`{name}` must have positive mass, but all its weights are 0.")
    return weights, mass


def _side(weights: np.ndarray, order: np.ndarray | None, xp: Ops) -> Side:
    support: Index = ALL
    if order is not None:
        support = order[weights[order] > 0]
    elif not weights.all():
        support = np.flatnonzero(weights)
    unit, floor = weights[support], xp.tiny ** (1 / 3)  # Products of weights must not underflow.
    if unit.min() >= floor:
        return Side(len(weights), support, unit, xp.asarray(unit), None)
    raised = np.maximum(unit, floor)
    return Side(len(weights), support, unit, xp.asarray(raised), np.log(unit) - np.log(raised))


def _check_reach(cost: Cost, a: Side, b: Side, slack: float) -> None:
    reaches = cost.within_reach(a.working, b.working)
    for kind, name, side, reach in zip(("row", "column"), "ab", (a, b), reaches, strict=True):
        reach = cost.xp.to_numpy(reach)
        if (short := reach < side.unit * (1 - slack)).any():
            k = int(short.argmax())
            index = k if side.support is ALL else side.support[k]
            raise ValueError(
                f"The problem is infeasible: {kind} {index} holds {side.unit[k]:.3g} of the "
                f"mass of `{name}`, but the pairs that the cost `M` allows it "
                f"can take only {reach[k]:.3g}."
            )
