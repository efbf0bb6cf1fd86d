"""Checks of scalar arguments, each with an error that names the argument and its value."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import numpy as np

from .errors import InputError, InputTypeError


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> None:
    """Require ``low < value < high``, or ``low <= value < high`` if ``closed``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"`{name}` must be a number, got {value!r}.")
    if not (low < float(value) < high or (closed and value == low)):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise InputError(f"`{name}` must lie in {interval}, got {value!r}.")


def count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number of at least ``least``."""
    number(name, value, least, closed=True)
    if value != int(value):
        raise InputError(f"`{name}` must be a whole number, got {value!r}.")


def budget(name: str, value: Any) -> None:
    """Require a positive number, or ``inf`` for no limit."""
    if value != math.inf:
        number(name, value)


def flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"`{name}` must be True or False, got {value!r}.")


def choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to ``name``, if one is near."""
    spellings = {spelling.lower().replace("_", ""): spelling for spelling in known}
    nearest = difflib.get_close_matches(name.lower().replace("_", ""), spellings, n=1)
    return f" Did you mean `{spellings[nearest[0]]}`?" if nearest else ""
