"""The one way in which a loop is compiled."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

from .cache import SourceCache

ENABLED = not numba.config.DISABLE_JIT
"""False under ``NUMBA_DISABLE_JIT``, where these loops cannot run."""

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the code on disk where possible."""
    compiled = _compile(function)
    if ENABLED:
        # It raises if neither the package nor the home directory is writable.
        with contextlib.suppress(RuntimeError, OSError):
            compiled._cache = SourceCache(function)
    return compiled


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a function that only compiled code calls, which is quicker to compile."""
    return _compile(function, no_cpython_wrapper=True)


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    options.update(nogil=True, no_cfunc_wrapper=True)
    return numba.njit(fastmath=_FAST_MATH, error_model="numpy", **options)(function)
