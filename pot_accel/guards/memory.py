"""A refusal, in time, of arrays that would get the process killed."""

import contextlib
import math
import os
from pathlib import Path

from . import cgroups

# Smaller plans are not checked: asking the system would take longer than the solve.
_UNCHECKED_BYTES = 2**27


def available() -> float:
    """The bytes that this process can still get, as far as the system tells."""
    limits = [cgroups.free_memory()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(IndexError, OSError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    return min(limits)


def require_plan(shape: tuple[int, ...], itemsize: int = 8) -> None:
    """Raise `MemoryError` unless a dense plan of this shape fits."""
    needed = math.prod(shape) * itemsize
    if needed > _UNCHECKED_BYTES and needed > (free := available()):
        raise MemoryError(
            f"A dense plan of shape {shape} needs {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are available. Pass a pot_accel.PointCloud or Grid to "
            "pot_accel.solve, or lazy=True to ot.solve_sample, and use the "
            "result's lazy_plan, sparse_plan or apply."
        )
