"""The Cholesky factor of ``I - R.T @ R``, for a small and mostly negligible ``R``.

LAPACK would do, but it wakes its threads even at this size, and that takes twenty times as long
when other processes keep the cores busy.
"""

import numpy as np

from .jit import jit

_NEGLIGIBLE = 1e-20  # beside the unit diagonal; dropping more would show in ill-conditioned systems
_CHUNK = 32  # rows of R at a time, which stay in the first cache
_ALIGN = 8  # entries: loops that start at a multiple of this have even lengths


@jit
def _eliminate(rows: np.ndarray, count: int, k: int, target: np.ndarray, used: np.ndarray) -> None:
    """``target[k:] -= rows[:count, k] @ rows[:count, k:]``. Earlier entries may be spoilt."""
    n_used = 0
    for i in range(count):
        used[n_used] = i
        n_used += rows[i, k] != 0
    span, last = range(np.uint64(k - k % _ALIGN), np.uint64(len(target))), n_used - 1
    for i in range(0, n_used, 4):
        p, q = rows[used[i]], rows[used[min(i + 1, last)]]
        r, s = rows[used[min(i + 2, last)]], rows[used[min(i + 3, last)]]
        cp, cq, cr, cs = p[k], q[k] * (i < last), r[k] * (i + 1 < last), s[k] * (i + 2 < last)
        for j in span:
            target[j] -= cp * p[j] + cq * q[j] + cr * r[j] + cs * s[j]


@jit
def factorise(K: np.ndarray, u: np.ndarray, v: np.ndarray, U: np.ndarray) -> bool:
    """Write the upper factor for ``R = u * K * v`` to the zeros ``U``; False if there is none."""
    n, m = K.shape
    R, used = np.empty((_CHUNK, m)), np.empty(max(m, _CHUNK), np.int64)
    for first in range(0, n, _CHUNK):
        count = min(_CHUNK, n - first)
        for i in range(count):
            for j in range(m):
                entry = u[first + i] * v[j] * K[first + i, j]
                R[i, j] = entry if entry > _NEGLIGIBLE else 0.0
        for k in range(m):
            _eliminate(R, count, k, U[k], used)
    for k in range(m):
        row = U[k]
        _eliminate(U, k, k, row, used)
        if not row[k] > -1:
            return False
        pivot = np.sqrt(1 + row[k])
        for j in range(m):
            row[j] = row[j] / pivot if (j > k) & (row[j] < -_NEGLIGIBLE) else 0.0
        row[k] = pivot
    return True


@jit
def solve(U: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the right-hand side ``x`` with the solution of ``U.T @ U``."""
    m = len(x)
    for k in range(m):
        x[k] = known = x[k] / U[k, k]
        for j in range(np.uint64(k + 1), np.uint64(m)):
            x[j] -= known * U[k, j]
    for k in range(m - 1, -1, -1):
        total = x[k]
        for j in range(np.uint64(k + 1), np.uint64(m)):
            total -= U[k, j] * x[j]
        x[k] = total / U[k, k]
