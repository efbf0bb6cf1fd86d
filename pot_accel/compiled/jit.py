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
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    if ENABLED:
        # It raises if neither the package nor the home directory is writable.
        with contextlib.suppress(RuntimeError, OSError):
            compiled._cache = SourceCache(function)
    return compiled
