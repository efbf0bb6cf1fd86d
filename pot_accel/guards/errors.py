"""How a warning reaches the user."""

import sys
import warnings


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own code."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "pot_accel",
        "ot",
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)
