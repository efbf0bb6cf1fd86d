"""Whole solves of small entropic problems by ``auto``, from the input's checks to the final one.

This follows `engine.stages` and `problems.entropic` for the common case. Anything else, invalid
input included, is reported as unfinished, and the general engine starts it afresh.
"""

import math
from typing import NamedTuple

import numpy as np

from . import scans, tuning
from .intrinsics import borrow, carve
from .jit import inner, jit
from .products import dense
from .spread import SAMPLE_SIDE, spread
from .stage import (
    CONVERGED,
    EPS,
    MOST_ITERATIONS,
    N_SWEEPS,
    OUT_OF_ITERATIONS,
    STEP,
    UNFINISHED,
    F,
    G,
    converge,
    new_point,
    sweep,
)

_SHARPEST = 2e4  # spread / reg beyond which truncated kernels and restarts are needed
_LIGHTEST = 1e-60  # of the mass: lighter weights need the general engine's floor


class Figures(NamedTuple):
    """The row of numbers that `solve_each` writes for a problem. The first six are its counts."""

    n_iter: float
    n_sweeps: float
    n_rna: float
    n_rejected: float
    n_newton: float
    in_newton: float
    end: float
    n_stages: float
    plain_sinkhorn: float
    error: float
    tol: float
    mass: float
    value: float
    value_linear: float


_END, _N_STAGES, _PLAIN_SINKHORN, _ERROR, _TOL, _MASS, _VALUE, _LINEAR = range(6, 14)


def room_needed(n: int, m: int) -> int:
    """The numbers that one solve may carve from its memory: those of every stage, and its own."""
    stages = 2 + round(math.log(_SHARPEST / tuning.FIRST_SHARPNESS, tuning.RATIO))
    return (stages + 1) * (24 * m + 2 * n + 2 * MOST_ITERATIONS) + 16 * n


@inner
def _normalise(
    weights: np.ndarray, support: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The positive weights at mass one, their positions, and the mass; NaN if any is unusual."""
    mass, count = 0.0, 0
    for weight in weights:
        mass, count = mass + (weight if weight >= 0 else np.nan), count + (weight > 0)
    kept, count, usual = carve(room, (count,)), 0, 0 < mass < np.inf
    for k in range(len(weights)):
        if weights[k] > 0:
            kept[count], support[count] = weights[k] / mass, k
            usual, count = usual and kept[count] >= _LIGHTEST, count + 1
    return kept, support[:count], mass if usual else np.nan


@inner
def _scale(M: np.ndarray) -> float:
    """`spread`, on the sample of `Cost.sample`."""
    n, m = M.shape
    down, across = max(1, n // SAMPLE_SIDE) | 1, max(1, m // SAMPLE_SIDE) | 1
    sample = np.empty(((n + down // 2) // down, (m + across // 2) // across))
    for i in range(sample.shape[0]):
        for j in range(sample.shape[1]):
            sample[i, j] = M[down // 2 + i * down, across // 2 + j * across]
    return float(spread(sample))


@inner
def _entropy(weights: np.ndarray) -> float:
    total = 0.0
    for weight in weights:
        total -= weight * np.log(weight)
    return total


@inner
def _plain_sinkhorn(
    M: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    gamma: float,
    start: np.ndarray,
    rows_first: bool,
    count: int,
    K: np.ndarray,
    top: np.ndarray,
    anchor: np.ndarray,
    room: np.ndarray,
) -> tuple[tuple[np.ndarray, np.ndarray], float, float]:
    """See `engine.baseline`. Returns the point on the kernel left in ``K``, and its two errors."""
    n, m = M.shape
    point, f, ones, sums = new_point(room, n, m), start, carve(room, (m,)), carve(room, (m,))
    if rows_first:
        scans.fill(M, gamma, start, top, K)
        sweep(K, a, b, point)
        f = carve(room, (n,))
        for i in range(n):
            f[i] = point[1][F, i] - top[i]
    for j in range(m):
        anchor[j], ones[j], sums[j] = -np.inf, 1.0, 0.0
    scans.column_tops(M, gamma, f, anchor)
    for j in range(m):
        anchor[j] = -anchor[j]
    scans.fill(M, gamma, anchor, top, K)
    u, g = carve(room, (n,)), point[0][G]
    for i in range(n):
        u[i] = np.exp(f[i] + top[i])
    dense(K, ones, u, 0.0, carve(room, (n,)), sums)
    for j in range(m):
        point[0][STEP, j] = np.log(b[j] / sums[j])
    l1 = l2 = np.nan
    for _ in range(count + 1):
        for j in range(m):
            g[j] += point[0][STEP, j]
        l1, l2, _, _, _ = sweep(K, a, b, point)
    return point, l1, l2


@inner
def _solve(
    M: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    warm: bool,
    shared: np.ndarray,
    shared_top: np.ndarray,
    reg: float,
    budget: int,
    rows_first: bool,
    single: bool,
    plan: np.ndarray,
    figures: np.ndarray,
    history: np.ndarray,
    room: np.ndarray,
) -> int:
    """Solve for positive weights of mass one, from and into ``f`` and ``g``."""
    n, m = M.shape
    invalid, forbidden = scans.survey(M)
    scale, tol = _scale(M), figures[_TOL]
    if invalid or not scale <= _SHARPEST * reg:
        return UNFINISHED
    stages = int(
        np.log(max(scale / tuning.FIRST_SHARPNESS / reg, 1.0)) / np.log(tuning.RATIO) + 0.5
    )
    own = plan if len(plan) == n else np.empty((n, m))
    K, top, anchor, point = own, carve(room, (n,)), carve(room, (m,)), new_point(room, n, m)
    earlier, latest = carve(room, (m,)), carve(room, (m,))  # The potentials of the last two stages.
    earlier_gamma = latest_gamma = 0.0
    for j in range(m):
        earlier[j] = latest[j] = np.log(b[j])

    end, stage, on_trial = CONVERGED, 0 if warm else stages, warm
    while stage >= 0:
        if stages and m > tuning.DIRECT_COLUMNS and not on_trial:
            return UNFINISHED
        gamma = 1 / (reg * tuning.RATIO**stage)
        reach = (gamma - latest_gamma) / (latest_gamma - earlier_gamma) if latest_gamma else 0.0
        for j in range(m):
            anchor[j] = g[j] if on_trial else latest[j] + reach * (latest[j] - earlier[j])
            point[0][G, j] = 0.0
        if len(shared) and not (stages or warm):
            K = shared
            for j in range(m):
                point[0][G, j], anchor[j] = anchor[j], 0.0
            for i in range(n):
                top[i] = shared_top[i]
        else:
            scans.fill(M, gamma, anchor, top, K)
        figures[_N_STAGES] += 1
        for trial in range(1 + tuning.TRIAL_SWEEPS * on_trial):
            for j in range(m if trial else 0):
                point[0][G, j] += point[0][STEP, j]
            found, figures[N_SWEEPS] = sweep(K, a, b, point), figures[N_SWEEPS] + 1
            if found[0] <= tuning.TRIAL_ERROR:
                break
        if on_trial and stages and not found[0] <= tuning.TRIAL_ERROR:
            stage, on_trial, figures[_N_STAGES] = stages, False, 0
            continue
        target = tol if found[1] <= tol else tuning.AIM * tol
        if stage:
            target = tuning.TAU * min(_entropy(a), _entropy(b)) / (gamma * scale) + EPS * 1e3
        end, point = converge(
            K, a, b, point, found, target, stage > 0, budget, figures, history, room
        )
        if end == UNFINISHED or (forbidden and end != CONVERGED):
            return UNFINISHED
        for j in range(m):
            earlier[j], latest[j] = latest[j], anchor[j] + point[0][G, j] + point[0][STEP, j]
        earlier_gamma, latest_gamma = latest_gamma, gamma
        stage = min(stage - 1, 0) if end == OUT_OF_ITERATIONS else stage - 1

    if end == OUT_OF_ITERATIONS and budget:
        l1, l2, _, _, _ = sweep(K, a, b, point)
        other_top, other_anchor = carve(room, (n,)), carve(room, (m,))
        other, other_l1, other_l2 = _plain_sinkhorn(
            M,
            a,
            b,
            1 / reg,
            g if rows_first else f,
            rows_first,
            budget,
            own,
            other_top,
            other_anchor,
            room,
        )
        figures[N_SWEEPS] += budget + 2
        if np.isnan(other_l1):
            return UNFINISHED
        if other_l1 < l1 or other_l2 < l2:
            point, top, anchor, figures[_PLAIN_SINKHORN] = other, other_top, other_anchor, 1

    rows, columns, square, value = carve(room, (n,)), carve(room, (m,)), 0.0, 0.0
    for i in range(n):
        top[i] = -top[i]
    for j in range(m):
        columns[j] = 0.0
    df, dg = point[1][F], point[0][G]
    figures[_LINEAR] = scans.measure(M, 1 / reg, top, anchor, df, dg, plan, rows, columns, single)
    for i in range(n):
        f[i], square = top[i] + df[i], square + (rows[i] - a[i]) ** 2
        value += rows[i] * (f[i] - np.log(a[i]))
    for j in range(m):
        g[j], square = anchor[j] + dg[j], square + (columns[j] - b[j]) ** 2
        value += columns[j] * (g[j] - np.log(b[j]))
    figures[_ERROR], figures[_VALUE] = np.sqrt(square), value
    if figures[_ERROR] <= tol:
        return CONVERGED
    return OUT_OF_ITERATIONS if end == OUT_OF_ITERATIONS and square < np.inf else UNFINISHED


@jit
def solve_each(
    first: int,
    last: int,
    costs: np.ndarray,
    row_weights: np.ndarray,
    column_weights: np.ndarray,
    warm: bool,
    reg: float,
    tol: float,
    absolute_tol: bool,
    mass_slack: float,
    budget: int,
    rows_first: bool,
    single: bool,
    plans: np.ndarray,
    row_potentials: np.ndarray,
    column_potentials: np.ndarray,
    all_figures: np.ndarray,
    histories: np.ndarray,
    memory: np.ndarray,
) -> None:
    """Solve a range of the problems of a batch. An input of length one serves them all.

    If ``warm``, the potentials hold the start. If ``single``, plans are rounded as float32 would.
    ``plans`` and ``histories`` may be empty, and are then not kept. ``memory`` is this call's own,
    and has the length `room_needed`.
    """
    costs, row_weights, column_weights = borrow(costs), borrow(row_weights), borrow(column_weights)
    plans, all_figures, histories = borrow(plans), borrow(all_figures), borrow(histories)
    row_potentials, column_potentials = borrow(row_potentials), borrow(column_potentials)
    _, n, m = costs.shape
    room, all_rows, all_columns = borrow(memory), np.empty(n, np.int64), np.empty(m, np.int64)
    no_kernel, shared_top, scratch = np.empty((0, 0)), np.empty(n), np.empty((MOST_ITERATIONS, 2))
    room[0] = 1
    shared = no_kernel
    if len(costs) == 1 and last - first > 1:
        shared = np.empty((n, m))
        scans.fill(costs[0], 1 / reg, new_point(room, n, m)[0][G], shared_top, shared)
    for k in range(first, last):
        M, figures, room[0] = costs[k % len(costs)], all_figures[k], 1
        all_f, all_g = row_potentials[k], column_potentials[k]
        for field in range(len(figures)):
            figures[field] = 0.0
        figures[_END] = UNFINISHED
        a, rows, mass = _normalise(row_weights[k % len(row_weights)], all_rows, room)
        b, columns, other_mass = _normalise(
            column_weights[k % len(column_weights)], all_columns, room
        )
        f, g, norm, usable = carve(room, (len(a),)), carve(room, (len(b),)), 0.0, True
        for i in range(len(a)):
            f[i], norm = all_f[rows[i]] - all_f[rows[0]] if warm else 0.0, norm + a[i] * a[i]
            usable = usable and abs(f[i]) <= _SHARPEST
        for j in range(len(b)):
            g[j], norm = all_g[columns[j]] - all_g[columns[0]] if warm else 0.0, norm + b[j] * b[j]
            usable = usable and abs(g[j]) <= _SHARPEST
        if not (usable and abs(mass - other_mass) <= mass_slack * mass):
            continue
        floor = np.sqrt(norm) * (2.0**-23 if single else tuning.FLOOR * EPS)
        figures[_TOL], figures[_MASS] = max(tol / max(mass if absolute_tol else 1, 1), floor), mass

        whole = len(a) == n and len(b) == m
        plan = plans[k] if whole and len(plans) else np.empty((len(a) if len(plans) else 1, len(b)))
        if not whole:
            if scans.survey(M)[0]:
                continue
            kept = np.empty((len(a), len(b)))
            for i in range(len(a)):
                for j in range(len(b)):
                    kept[i, j] = M[rows[i], columns[j]]
            M = kept
        figures[_END] = _solve(
            M, a, b, f, g, warm, shared if whole else no_kernel, shared_top, reg, budget,
            rows_first, single, plan, figures, histories[k] if len(histories) else scratch, room,
        )  # fmt: skip
        if figures[_END] == UNFINISHED:
            continue

        # Back to the caller's points and mass, with <a, f> = <b, g>.
        log_mass, shift = np.log(mass), 0.0
        figures[_VALUE] = reg * mass * (figures[_VALUE] - log_mass)
        figures[_LINEAR] *= mass
        for i in range(len(a)):
            shift -= a[i] * f[i] / 2
        for j in range(len(b)):
            shift += b[j] * g[j] / 2
        _expand(f, log_mass / 2 + shift, rows, all_f)
        _expand(g, log_mass / 2 - shift, columns, all_g)
        if len(plans) and not (whole and abs(mass - 1) <= (2.0**-23 if single else EPS)):
            full = plans[k]
            for i in range(0 if whole else n):
                for j in range(m):
                    full[i, j] = 0.0
            for i in range(len(a)):
                for j in range(len(b)):
                    full[rows[i], columns[j]] = mass * plan[i, j]


@inner
def _expand(potential: np.ndarray, shift: float, support: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = -np.inf
    for k in range(len(support)):
        out[support[k]] = potential[k] + shift
