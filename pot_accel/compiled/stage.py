"""One stage of ``auto`` on a small dense kernel, without leaving compiled code.

These are the steps of `solvers.rna` and `solvers.newton` with their default options, on the same
loops. A *point* is a pair of arrays, whose rows are named below. Its potentials are relative to
those at which the kernel was built.
"""

import numpy as np

from . import cholesky, tuning
from .exponential import log
from .intrinsics import carve
from .jit import inner
from .products import dense
from .vectors import mixing_weights, scaling, summarise

G, V, COLUMNS, STEP, ZEROS = range(5)  # One entry a column: g, exp(g), the sums, Sinkhorn's step.
F, KV = range(2)  # One entry a row: f, and the kernel times exp(g).
N_ITER, N_SWEEPS, N_RNA, N_REJECTED, N_NEWTON, IN_NEWTON = range(6)  # The counts of a solve.
CONVERGED, OUT_OF_ITERATIONS, UNFINISHED = range(3)

MOST_ITERATIONS = 400  # a solve that needs more is left to the general engine
MAX_DRIFT = 200.0  # nats over which a float64 kernel stays valid
_LOST = np.exp(-MAX_DRIFT)  # the share of a column that the kernel may have lost
EPS = 2.0**-52
_WATCH = 5  # the fewest sweeps by which to judge RNA
_SWEEPS_PER_COLUMN = 0.7  # a few Newton steps take as long as this many sweeps for each column
_SPARSE_NEWTON = 100.0  # sweeps that take as long as leaving a wide problem to the general engine
_PATIENCE = 30  # iterations without a lower error, after which the general engine takes over


@inner
def new_point(room: np.ndarray, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    columns = carve(room, (5, m))
    for j in range(m):
        columns[G, j] = columns[ZEROS, j] = 0.0
    return columns, carve(room, (2, n))


@inner
def sweep(
    K: np.ndarray, a: np.ndarray, b: np.ndarray, point: tuple[np.ndarray, np.ndarray]
) -> tuple[float, float, float, float, float]:
    """Complete a point from its ``g``, with the rows balanced.

    Returns the l1 and l2 errors, the dual objective and its rounding, and Sinkhorn's longest step.
    All are NaN if the kernel is not valid there.
    """
    columns, rows = point
    v, sums, s, f = columns[V], columns[COLUMNS], rows[KV], rows[F]
    if not scaling(columns[G], columns[ZEROS], v) <= MAX_DRIFT:
        return np.nan, np.nan, np.nan, np.nan, np.nan
    for j in range(len(b)):
        sums[j] = 0.0
    dense(K, v, a, -1.0, s, sums)
    for j in range(len(b)):
        sums[j] *= v[j]
    for i in range(len(a)):
        f[i] = log(a[i] / s[i])
    l1, l2, dual, size, low, high = summarise(a, b, f, columns[G], a, sums, _LOST, columns[STEP])
    return l1, l2, dual, 4 * EPS * (1 + size), max(high, -low)


@inner
def _extrapolate(
    b: np.ndarray,
    columns: np.ndarray,
    memory: np.ndarray,
    gram: np.ndarray,
    count: int,
    out: np.ndarray,
) -> None:
    """RNA's move, after ``count`` remembered steps. The rows of ``memory`` are two rings."""
    slot, used, m = count % tuning.ORDER, min(count + 1, tuning.ORDER), len(b)
    step, image, weights = columns[STEP], memory[2 * tuning.ORDER], gram[tuning.ORDER]
    for j in range(m):
        memory[slot, j] = columns[G, j] + step[j] - image[j] if count else 0.0
        image[j], memory[tuning.ORDER + slot, j], out[j] = columns[G, j] + step[j], step[j], step[j]
    for k in range(used):
        other, total = memory[tuning.ORDER + k], 0.0
        for j in range(m):
            total += b[j] * step[j] * other[j]
        gram[slot, k] = gram[k, slot] = total
    mixing_weights(gram, slot, used, tuning.RIDGE, gram[tuning.ORDER + 1 :], weights)
    for k in range(used):
        change, weight = memory[k], weights[k]
        for j in range(m):
            out[j] -= weight * change[j]


@inner
def solve_hessian(
    K: np.ndarray, u: np.ndarray, v: np.ndarray, diagonal: np.ndarray, x: np.ndarray
) -> bool:
    """Overwrite ``x`` with its solution for ``diag(diagonal) - R.T @ R``; ``R = u * K * v``."""
    m = len(v)
    factor, root, scaled = np.empty((m, m)), np.empty(m), np.empty(m)
    for j in range(m):
        root[j] = 1 / np.sqrt(diagonal[j] * (1 + 1e-14))  # Cancellation must leave it positive.
        scaled[j], x[j] = v[j] * root[j], x[j] * root[j]
        for k in range(m):
            factor[j, k] = 0.0
    if not cholesky.factorise(K, u, scaled, factor):
        return False
    cholesky.solve(factor, x)
    for j in range(m):
        x[j] *= root[j]
    return True


@inner
def _newton(
    K: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    point: tuple[np.ndarray, np.ndarray],
    l1: float,
    radius: float,
    out: np.ndarray,
) -> float:
    """Newton's damped move. Returns its length in nats, or zero if there is none."""
    columns, rows = point
    u, diagonal, longest = np.empty(len(a)), np.empty(len(b)), 0.0
    for i in range(len(a)):
        u[i] = np.sqrt(a[i]) / rows[KV, i]
    for j in range(len(b)):
        out[j] = b[j] - columns[COLUMNS, j]
        diagonal[j] = columns[COLUMNS, j] + (abs(out[j]) + (tuning.EVEN * l1 + EPS) * b[j]) / radius
    if solve_hessian(K, u, columns[V], diagonal, out):
        for j in range(len(b)):
            out[j] = min(max(out[j], -radius), radius)
            longest = max(longest, abs(out[j]))
    return longest


@inner
def converge(
    K: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    point: tuple[np.ndarray, np.ndarray],
    found: tuple[float, float, float, float, float],
    target: float,
    in_l1: bool,
    budget: int,
    counts: np.ndarray,
    history: np.ndarray,
    room: np.ndarray,
) -> tuple[int, tuple[np.ndarray, np.ndarray]]:
    """Iterate from a point, for which `sweep` has ``found`` these numbers, to the target error.

    Returns how it ended, and the best point. ``history`` gets each l2 error and count of sweeps.
    """
    n, m = K.shape
    trial, move, best = new_point(room, n, m), carve(room, (m,)), carve(room, (m,))
    memory = carve(room, (2 * tuning.ORDER + 1, m))
    gram = carve(room, (2 * tuning.ORDER + 2, tuning.ORDER))
    least = carve(room, (MOST_ITERATIONS + 1,))  # The lowest error up to each iteration.
    least[0] = error = found[0] if in_l1 else found[1]
    age = best_age = plain = remembered = int(0.0)  # A literal would compile its callee twice.
    radius, length, longest = tuning.FIRST_RADIUS, 1.0, 0.0
    while not error <= target:
        g = point[0][G]
        if age == best_age:
            for j in range(m):
                best[j] = g[j]
        if not error < np.inf or age - best_age > _PATIENCE or counts[N_ITER] == MOST_ITERATIONS:
            return UNFINISHED, point
        if counts[N_ITER] >= budget:
            if age != best_age:
                for j in range(m):
                    g[j] = best[j]
                sweep(K, a, b, point)
            return OUT_OF_ITERATIONS, point
        if not counts[IN_NEWTON] and age >= _WATCH:
            span = max(_WATCH, age // 2)
            left = span * np.log(least[age] / target) / np.log(least[age - span] / least[age])
            if m <= tuning.DIRECT_COLUMNS:
                counts[IN_NEWTON] = left > _WATCH + _SWEEPS_PER_COLUMN * m
            elif left > _SPARSE_NEWTON and age >= 2 * _WATCH:
                return UNFINISHED, point

        tries = 0
        if not counts[IN_NEWTON]:
            _extrapolate(b, point[0], memory, gram, remembered, move)
            tries, remembered, counts[N_RNA] = 1, remembered + 1, counts[N_RNA] + 1
        elif found[4] > tuning.FAR and plain < tuning.PLAIN_SWEEPS:
            plain += 1
        else:
            longest = _newton(K, a, b, point, found[0], radius, move)
            tries = tuning.BACKTRACKS * (longest > 0)
            plain = 0
            counts[N_NEWTON] += 1
        # Backtrack along the move while the dual falls. The last resort is Sinkhorn's step.
        dual, length = found[2], 1.0
        for attempt in range(tries + 1):
            direction = move if attempt < tries else point[0][STEP]
            length = length if attempt < tries else 1.0
            for j in range(m):
                trial[0][G, j] = g[j] + length * direction[j]
            found, counts[N_SWEEPS] = sweep(K, a, b, trial), counts[N_SWEEPS] + 1
            if found[2] + found[3] >= dual:
                break
            length /= 3
        if tries and counts[IN_NEWTON]:
            moved = length * longest if attempt < tries else 0.0
            if attempt == 0:
                radius = max(radius, tuning.GROWTH * moved)
            else:
                radius = max(moved, tuning.LEAST_RADIUS)
        elif tries and attempt:
            remembered, counts[N_REJECTED] = 0, counts[N_REJECTED] + 1

        point, trial, error, age = trial, point, found[0] if in_l1 else found[1], age + 1
        best_age = age if error < least[age - 1] else best_age
        least[age] = min(error, least[age - 1])
        entry = history[int(counts[N_ITER])]
        entry[0], entry[1] = found[1], counts[N_SWEEPS]
        counts[N_ITER] += 1
    return CONVERGED, point
