"""Our own errors and warnings. Each derives from the built-in class that a caller would catch."""

import logging
import sys
import warnings
from typing import Any

_LIBRARIES = ("pot_accel", "ot", "torch", "jax")

LEDGER: Any = getattr(logging.getLogger("pot_accel"), "ledger", None)
"""That of the launcher's ``--verbose``, which is made before we are imported; or None."""


class Rejected(Exception):
    """A call that we do not solve. Within `use` it goes to POT, without a warning."""


class InputError(Rejected, ValueError):
    """An argument has an invalid value."""


class InputTypeError(Rejected, TypeError):
    """An argument is of the wrong type, or unknown."""


class Unsupported(Rejected, ValueError):
    """The arguments are valid, but ask for something that we do not do.

    The launcher's ``--verbose`` shows the text, so that names the change that would help, if any.
    """


class ConvergenceWarning(UserWarning):
    """The class of every warning that a solve, a loop of solves or a gradient did not converge.

    Its text holds no figures, so Python shows it once for each place.
    """


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Issue a warning that points at the caller's own code."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
