"""The way into `problems.together`: for many histograms on one matrix, and for a thin matrix."""

import math
import time
from typing import Any

import numpy as np

from ..arrays.elementary import log
from ..arrays.kind import to_host
from ..engine.problem import least_error
from ..engine.report import Report, fail
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..engine.stopping import Stop
from ..guards import memory
from ..inputs.costs import is_dense
from ..inputs.weights import mass_slack, masses_agree
from ..problems import together
from ..problems.together import Scalings, column_dots
from .inputs import Inputs, plain_weights
from .small import IN_A_BATCH, Request, Solved
from .small_reports import AUTO, CONVERGED, OUT_OF_ITERATIONS, UNFINISHED

FEWEST = 8  # histograms, for which a product of matrices pays
# On a squarish matrix up to this side, or a quarter of it in float32, compiled solves beat that
# until there are so many.
_SMALL_SIDE, _FEWEST_SMALL = 256, 64
_THIN_SIDE, _LONG_SIDE = 24, 1000  # the methods' work on vectors then outweighs the products
_BRIEF_ENTRIES = 4000  # from which a few plain iterations are the quickest in BLAS
# More histograms are iterated in groups that stay in cache: of this many weights in all, or of
# this many histograms for each point of the shorter side, which pay for building the kernel again.
_CACHED, _PER_KERNEL = 2**15, 4
_JOINED_FROM = 2**19  # weights, below which a few iterations do not repay the joining of groups
# The plain iterations that a solve is worth: by the engine, and by the compiled solver. A call of
# that takes as long as iterating so many weights once.
ENGINES_WORTH, _COMPILED_WORTH, _CALLS_WORTH = 250, 100, 3000
_WIDE, _TIGHT = 200, 1e-6  # the shorter side, and the tolerance over the weights' norm
_MILD = 60  # nats, within which a float32 kernel has all its entries
_STIFFNESS = 1e-6, 1e3  # the range of a finite rho / reg in which the value keeps its digits


def suits(M: Any, count: int | None, settings: Settings) -> bool:
    shape: Any = getattr(M, "shape", ())
    if len(shape) != 2 or 0 in shape:
        return False
    few, many = shape if shape[0] < shape[1] else shape[::-1]
    is_thin = many >= _LONG_SIDE and few <= _THIN_SIDE
    if is_thin or (few * many >= _BRIEF_ENTRIES and settings.is_cut_short()):
        return True
    if count is None or count < FEWEST:
        return False
    side = _SMALL_SIDE if str(getattr(M, "dtype", "")) == "float64" else _SMALL_SIDE // 4
    is_small = many <= min(2 * few, side)
    return not is_small or count >= _FEWEST_SMALL or settings.is_cut_short(count)


def solve(inputs: Inputs, request: Request, count: int | None) -> Solved | None:
    """None for what is not of the usual kind, or not easy. Stragglers are left unfinished."""
    n, m = inputs.M.shape
    width = max(_CACHED // (n + m), _PER_KERNEL * min(n, m))
    is_brief = (request.settings.limit or 0) <= together.POTS_PERIOD
    if count is None or count < 2 * width or (is_brief and count * (n + m) <= _JOINED_FROM):
        return _solve_some(inputs, request, count, count or 1)
    if request.keep_plan:
        memory.require_plan((count, n, m))
    parts = np.array_split(np.arange(count), count // width)
    solved = (
        _solve_some(inputs.picked(slice(k[0], k[-1] + 1)), request, len(k), count) for k in parts
    )
    return Solved.joined(zip(parts, solved, strict=True), count, request.dtype)


def _solve_some(inputs: Inputs, request: Request, count: int | None, among: int) -> Solved | None:
    """The same for ``count`` histograms, ``among`` that many in all."""
    reg, steps, _, settings, dtype, keep_plan = request
    rho, limit, began = inputs.formulation.penalties(), settings.limit, time.perf_counter()
    if not (rho and limit and is_dense(inputs.M) and steps == AUTO) or settings.rows_first:
        return None
    if not all(x == math.inf or _STIFFNESS[0] <= x / reg <= _STIFFNESS[1] for x in rho):
        return None
    M = to_host("M", inputs.M)
    if not (weights := plain_weights(inputs, M.shape, count, "F")):
        return None
    a, b = (w.T for w in weights)
    (mass, other), total, is_balanced = (a.sum(0), b.sum(0)), count or 1, min(rho) == math.inf
    is_valid = a.min() >= 0 and b.min() >= 0 and min(mass.min(), other.min()) > 0
    slack = mass_slack(inputs.a, inputs.b)
    if not is_valid or (is_balanced and not masses_agree(mass, other, slack).all()):
        return None
    if keep_plan:
        memory.require_plan((total, *M.shape))
    with np.errstate(all="ignore"):
        b = b * (mass / other) if is_balanced and (mass != other).any() else b
        norms = np.sqrt(sum(column_dots(w, w) / x**2 for w, x in ((a, mass), (b, other))))
        wanted = settings.tol / np.maximum(mass if settings.absolute_tol else 1, 1)
        tol = np.broadcast_to(np.maximum(wanted, norms * least_error(dtype)), total)
        if (u := _start(inputs, (len(a), total))) is None:
            return None
        powers, as_pot = [1 / (1 + reg / x) for x in rho], bool(settings.extra_iterations)
        pace = together.Pace(limit, 1, settings.is_cut_short(among), _worth(M.shape, among))

        def iterate(K: np.ndarray, tol: np.ndarray, last: Scalings | None) -> Scalings | None:
            return together.scale(K, a, b, powers, last.u if last else u, tol, pace, as_pot)

        # Where the products are all of the time, even a float64 answer gains by such a start.
        is_tight = not (as_pot or pace.is_final) and (tol < _TIGHT * norms).all()
        is_heavy = total >= FEWEST and min(M.shape) >= _WIDE
        gains = dtype == "float32" or (is_tight and is_heavy and M.max() < _MILD * reg)
        fits_float32 = gains and 1e-6 < mass.min() <= mass.max() < 1e6
        solved = together.in_rising_precision(iterate, M, reg, tol, norms, pace, fits_float32)
        if solved is None:
            return None
        K, found = solved
        if settings.wants_duals:
            f, g, values = _duals_and_values(found, a, b, reg, rho, settings.reference_mass)
        else:  # Their logarithms take as long as a few iterations.
            f, g, values = (np.zeros(x.shape, dtype) for x in (found.u, found.v, found.errors))
        plans = np.empty((0, *K.shape))
        if keep_plan:
            plans = K * found.v.T[:, None]
            plans *= found.u.T[:, :, None]
        K *= M
        linear = column_dots(found.u, K.dot(found.v))
    n_iter, masses = len(pace.history), found.rows.sum(0)
    if count is None and not (found.errors[0] <= tol[0] or pace.is_cut_off):
        return None
    otherwise = OUT_OF_ITERATIONS if pace.is_cut_off else UNFINISHED
    outcomes = np.where(found.errors <= tol, CONVERGED, otherwise)

    def report(k: int, name: str, settings: Settings) -> tuple[Report, float]:
        history = [float(errors[k]) for errors in pace.history]
        missed = None if outcomes[k] == CONVERGED else shortfall(history[-1], tol[k])
        failure = missed and fail(name, missed, Stop.BUDGET, settings)
        return plain_report(history, reg, began, failure), float(masses[k])

    return Solved(plans, f.T, g.T, values, linear, outcomes, np.full(total, n_iter), report)


def _worth(shape: tuple[int, ...], histograms: int) -> int:
    """The plain iterations of them all that take as long as their own solves."""
    if math.prod(shape) > IN_A_BATCH:
        return min(histograms, ENGINES_WORTH)
    return min(histograms, _COMPILED_WORTH + _CALLS_WORTH // sum(shape))


def plain_report(errors: list[float], reg: float, began: float, failure: str | None) -> Report:
    count, seconds = len(errors), time.perf_counter() - began
    sweeps = [*range(1, count + 1)]
    history = errors, sweeps, [seconds * k / count for k in sweeps]
    entries = {"method": "sinkhorn", "regs": [reg], "n_builds": 1}
    return Report.of(errors[-1], count, seconds, history, entries, failure)


def _start(inputs: Inputs, shape: tuple[int, int]) -> np.ndarray | None:
    """The row scalings: POT's own, or those of a warm start that fits."""
    if inputs.log_u is None:
        return np.full(shape, 1 / shape[0])
    f = to_host("the warm start", inputs.log_u).T.astype(np.float64)
    if f.shape not in (shape, shape[:1]):
        return None
    f = f.reshape(len(f), -1)
    return np.broadcast_to(np.exp(f - f.max(0) if inputs.formulation.is_balanced else f), shape)


def _duals_and_values(
    found: Scalings, a: np.ndarray, b: np.ndarray, reg: float, rho: tuple[float, float],
    reference_mass: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """In the conventions of `Result`."""

    def inner(x: np.ndarray, logs: np.ndarray) -> np.ndarray:
        total = column_dots(x, logs)
        return np.asarray(total if np.isfinite(total).all() else (x * logs).sum(0, where=x > 0))

    f, g, mass = log(found.u), log(found.v), found.rows.sum(0)
    sides = (found.rows, a, f, rho[0]), (found.columns, b, g, rho[1])
    values = reg * sum(inner(sums, potential - log(w)) for sums, w, potential, _ in sides)
    if min(rho) == math.inf:
        shift = (inner(b, g) - inner(a, f)) / (2 * mass)
        return f + shift, g - shift, np.asarray(values)
    values += reg * (reference_mass * a.sum(0) * b.sum(0) - mass)
    for sums, w, _, penalty in sides:
        if penalty < math.inf:
            values += penalty * (inner(sums, log(sums / w)) - sums.sum(0) + w.sum(0))
    return f, g, np.asarray(values)
