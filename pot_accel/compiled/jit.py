"""The one way in which a loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba

ENABLED = not numba.config.DISABLE_JIT
"""False under ``NUMBA_DISABLE_JIT``, where these loops cannot run."""

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the code on disk where possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package nor the kind directory is writable.
        return numba.njit(**options)(function)
