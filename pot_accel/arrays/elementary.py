"""``exp`` and ``log`` of host arrays. On most processors NumPy vectorises them only for float32."""

import numpy as np

from ..compiled import core

_FEWEST = 256  # entries, from which the compiled loops make up for the cost of their calls


def log(x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """``out`` must be in C order. A subnormal number may count as zero."""
    if x.size < _FEWEST or x.dtype != np.float64:
        return np.log(x, out=out)
    out = np.empty(x.shape) if out is None else out
    core.take_logs(x.ravel(), out.ravel())
    return out


def exp_in_place(x: np.ndarray) -> np.ndarray:
    """For an array in C order. It may saturate short of infinity, and take NaN to zero."""
    if x.size < _FEWEST or x.dtype != np.float64:
        return np.exp(x, out=x)
    core.exponentiate(x.ravel(), x.ravel())
    return x
