"""Telling a bug of ours from an exception that the program itself wants raised."""

import signal
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from types import CodeType
from typing import Any

from ..guards.errors import Rejected


def is_the_programs(error: BaseException, options: Iterable[Any]) -> bool:
    """Whether the program raised it: by a function among the options, a signal or a filter."""
    if isinstance(error, UserWarning) or not isinstance(error, Exception):
        return True
    functions = list(options)
    if not isinstance(error, Rejected):  # Those are frequent, and asking for the handlers is slow.
        functions += map(signal.getsignal, signal.valid_signals())
    codes = {_code_of(function) for function in functions if callable(function)}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def with_a_frame(callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The callback, such that it shows in a traceback even if it is built in or miscalled."""
    return lambda progress: callback(progress)


def _code_of(function: Any) -> CodeType | None:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
