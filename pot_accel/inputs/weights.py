"""The weights, checked and normalised."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import ALL, Index, scatter
from ..arrays.kind import to_host
from ..arrays.ops import Array, Ops, name_of_dtype
from ..guards.errors import InputError

# The relative difference of masses that rounding can explain, by the weights' coarsest dtype.
_COARSE_SLACK = {"bfloat16": 1.6e-2, "float16": 2e-3, "float32": 1e-5}
MASS_SLACK = 2e-6  # float64 weights have often been through float32, or printed with 6 digits


class Marginal(NamedTuple):
    """The weights of the rows or of the columns, as the solver has them."""

    size: int
    """The number of the caller's points."""
    support: Index
    """Those of positive weight, in the solver's order."""
    weights: np.ndarray
    """Their weights, of mass one."""
    floored: Array
    """The same where the solver runs, with the tiniest raised so that no product underflows."""
    floor_offset: np.ndarray | None
    """``log(weights / floored)``, if some weight was raised."""

    @classmethod
    def of(cls, weights: np.ndarray, order: np.ndarray | None, xp: Ops) -> "Marginal":
        """Weights of mass one without their zeros: those in ``order``, if that is given."""
        support: Index = ALL
        if order is not None:
            support = order
        elif not weights.all():
            support = np.flatnonzero(weights)
        kept, floor = weights[support], xp.tiny ** (1 / 3)
        if kept.min() >= floor:
            return cls(len(weights), support, kept, xp.asarray(kept), None)
        raised = np.maximum(kept, floor)
        return cls(len(weights), support, kept, xp.asarray(raised), np.log(kept) - np.log(raised))

    def expand(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Values on the support, spread over all points."""
        return scatter(values, self.support, self.size, fill)


def mass_slack(a: Any, b: Any) -> float:
    """The relative difference of masses that is put down to rounding."""
    return max(_slack_of(getattr(a, "dtype", None)), _slack_of(getattr(b, "dtype", None)))


@cache
def _slack_of(dtype: Any) -> float:
    return _COARSE_SLACK.get(name_of_dtype(dtype), MASS_SLACK)


def masses_agree(mass: Any, other: Any, slack: float) -> Any:
    """Whether two masses are positive, finite and equal but for ``slack``. They may be arrays."""
    return (abs(mass - other) <= slack * mass) & (mass > 0) & (mass < math.inf)


def balanced_weights(
    a: Any, b: Any, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Both weights in float64 and of mass one, and the mass that they had."""
    slack = mass_slack(a, b)
    (a, mass), (b, other) = checked_weights("a", a, shape, 0), checked_weights("b", b, shape, 1)
    if not masses_agree(mass, other, slack):
        raise InputError(
            f"`a` and `b` must have the same mass, got {mass:.9g} and {other:.9g}. Normalise them, "
            "or use unbalanced transport (`unbalanced=`, or ot.sinkhorn_unbalanced)."
        )
    return a / mass, b / other, mass


def checked_weights(
    name: str, value: Any, shape: tuple[int, ...], axis: int
) -> tuple[np.ndarray, float]:
    """The weights in float64, and their mass."""
    size = shape[axis]
    weights = np.zeros(0) if value is None else to_host(name, value).astype(np.float64, copy=False)
    if weights.shape == (0,):
        return np.full(size, 1 / size), 1.0
    if isinstance(value, np.matrix) and 1 in weights.shape:
        weights = weights.ravel()
    if weights.shape != (size,):
        raise InputError(
            f"`{name}` must have shape ({size},) to match the cost's {shape}, got {weights.shape}."
        )
    mass = float(weights.sum())
    if not (weights.min() >= 0 and mass < math.inf):
        k = int(np.argmin((weights >= 0) & (weights < math.inf)))
        raise InputError(
            f"`{name}` must be finite and non-negative, but {name}[{k}] is {weights[k]}."
        )
    if mass == 0:
        raise InputError(f"`{name}` must have positive mass, but all its weights are 0.")
    return weights, mass
