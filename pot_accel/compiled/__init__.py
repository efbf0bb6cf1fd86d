"""The inner loops, from the C++ in ``src``, in the variant that suits this processor."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import _baseline as core
else:
    try:
        core = import_module("._baseline", __name__)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"The compiled core of pot_accel has not been built in {__path__[0]} for this Python. "
            "Run `pip install .` in the clone."
        ) from error
    if core.HAS_AVX2:
        core = import_module("._avx2", __name__)

tuning = core.tuning

__all__ = ["core", "tuning"]
