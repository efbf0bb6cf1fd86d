"""The weights, checked and normalised."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import ALL, Index, contiguous, scatter
from ..arrays.kind import to_host
from ..arrays.ops import HOST, Array, Ops, name_of_dtype
from ..compiled import core
from ..guards.errors import InputError, InputTypeError
from .scalars import one_number

# The relative difference of masses that rounding can explain, by the weights' coarsest dtype.
_COARSE_SLACK = {"bfloat16": 1.6e-2, "float16": 2e-3, "float32": 1e-5}
MASS_SLACK = 2e-6  # float64 weights have often been through float32, or printed with 6 digits
_SUM_ROUNDINGS = 64  # by which the mass of partial transport may exceed the weights' sum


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

    @property
    def indices(self) -> np.ndarray:
        """The support as a vector."""
        return np.asarray(np.arange(self.size)[self.support])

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


def require_equal_masses(mass: float, other: float, slack: float, advice: str) -> None:
    if not masses_agree(mass, other, slack):
        raise InputError(
            f"`a` and `b` must have the same mass, got {mass:.9g} and {other:.9g}. {advice}"
        )


def balanced_weights(
    a: Any, b: Any, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Both weights in float64 and of mass one, and the mass that they had."""
    slack = mass_slack(a, b)
    (a, mass), (b, other) = checked_weights("a", a, shape, 0), checked_weights("b", b, shape, 1)
    advice = "or use unbalanced transport (ot.sinkhorn_unbalanced, or `unbalanced=` in solve)"
    require_equal_masses(mass, other, slack, f"Normalise them, {advice}.")
    return a / mass, b / other, mass


def bounds_and_mass(
    a: Any, b: Any, shape: tuple[int, ...], value: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights of partial transport in float64, and the mass to move."""
    dtypes = {name_of_dtype(getattr(x, "dtype", None)) for x in (a, b, value)}
    slack = max(_COARSE_SLACK.get(name, _SUM_ROUNDINGS * HOST.eps) for name in dtypes)
    a, b = checked_weights("a", a, shape, 0)[0], checked_weights("b", b, shape, 1)[0]
    most = min(math.fsum(w.tolist()) for w in (a, b))
    if (mass := moved_mass(value)) > most * (1 + slack):
        raise InputError(f"`partial` is {mass:.17g}, but `a` and `b` can move at most {most:.17g}.")
    return a, b, min(mass, most)


def moved_mass(value: Any) -> float:
    """``partial`` as a number."""
    if (mass := one_number("partial", value)) is None:
        raise InputTypeError(f"`partial` must be a number, the mass to move; got {value!r}.")
    if not mass >= 0:
        raise InputError(f"`partial`, the mass to move, must not be negative or NaN; got {mass}.")
    return mass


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
        hint = " For many histograms, use pot_accel.pairwise." if weights.ndim == 2 else ""
        raise InputError(
            f"`{name}` must have shape ({size},) to match the cost's {shape}, "
            f"got {weights.shape}.{hint}"
        )
    mass, least = core.sum_and_least(weights := contiguous(weights))
    if not (least >= 0 and mass < math.inf):
        k = int(np.argmin((weights >= 0) & (weights < math.inf)))
        raise InputError(
            f"`{name}` must be finite and non-negative, but {name}[{k}] is {weights[k]}."
        )
    if mass == 0:
        raise InputError(f"`{name}` must have positive mass, but all its weights are 0.")
    return weights, mass
