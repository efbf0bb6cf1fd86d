"""``reg`` and the penalties of unbalanced transport, as checked numbers."""

import math
from typing import Any

from ..arrays.kind import to_host
from ..guards.errors import InputError, InputTypeError


def regularisation(value: Any) -> float:
    """``reg`` as a number."""
    if type(value) is float and 1e-300 < value < math.inf:
        return value
    if value is None or isinstance(value, str):
        raise InputTypeError(f"`reg` must be a number, got {value!r}.")
    array = to_host("reg", value)
    if array.size != 1:
        raise InputError(f"`reg` must be one number, got shape {array.shape}.")
    reg = float(array.reshape(()))
    if not (reg == 0 or 1e-300 < reg < math.inf):
        raise InputError(f"`reg` must be positive and finite, or 0 for exact transport; got {reg}.")
    return reg


def penalty_pair(value: Any) -> tuple[Any, Any]:
    """``unbalanced`` as one value for the rows and one for the columns, not yet checked."""
    shape = (len(value),) if isinstance(value, list | tuple) else tuple(getattr(value, "shape", ()))
    if shape not in ((), (1,), (2,)):
        raise InputError(f"`unbalanced` must be a number or a pair, got shape {shape}.")
    return (value[0], value[-1]) if shape else (value, value)


def one_number(name: str, value: Any) -> float | None:
    """None unless it is a number, or an array of one."""
    if value is None or isinstance(value, str | bool):
        return None
    return float(array.reshape(())) if (array := to_host(name, value)).size == 1 else None


def penalty(value: Any) -> float:
    """One of them as a number."""
    if (rho := one_number("unbalanced", value)) is None:
        raise InputTypeError(f"`unbalanced` must be a number or a pair of them, got {value!r}.")
    if not rho >= 0:
        raise InputError(f"`unbalanced` must be positive, or inf to fix a marginal; got {rho}.")
    return max(rho, 1e-300)
