"""The memory that is free: a budget from it, and a refusal of arrays that do not fit."""

import math

import psutil  # type: ignore[import-untyped]

from . import cgroups

# Smaller plans are not checked: asking the system would take longer than the solve.
_UNCHECKED_BYTES = 2**27
# Of the free memory. The rest is for the preconditioner, and for processes that do the same.
DEFAULT_SHARE = 1 / 3


def available() -> float:
    """The bytes that this process can still get, as far as the system tells."""
    try:
        free = psutil.virtual_memory().available
    except OSError:  # A sandbox may hide /proc.
        free = math.inf
    return min(free, cgroups.free_memory())


def budget(max_memory: float, wanted: float) -> float:
    """``max_memory`` if it is finite, or else a share of what is free. ``wanted`` is ample."""
    if max_memory < math.inf:
        return max_memory
    return _UNCHECKED_BYTES if wanted <= _UNCHECKED_BYTES else DEFAULT_SHARE * available()


def require(what: str, shape: tuple[int, ...], itemsize: int, advice: str) -> None:
    """Raise `MemoryError` unless an array of this shape fits."""
    needed = math.prod(shape) * itemsize
    if needed > _UNCHECKED_BYTES and needed > (free := available()):
        raise MemoryError(
            f"{what} of shape {shape} needs {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are available. {advice}"
        )


def require_plan(shape: tuple[int, ...], itemsize: int = 8) -> None:
    advice = (
        "Pass a pot_accel.PointCloud or Grid to pot_accel.solve, or lazy=True to ot.solve_sample, "
        "and use the result's lazy_plan, sparse_plan or apply."
    )
    require("A dense plan", shape, itemsize, advice)
