"""The quick ways to a barycenter: if it is small, and if it is easy."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..arrays.elementary import log
from ..arrays.kind import to_host
from ..compiled import core, tuning
from ..engine.problem import least_error
from ..engine.report import Report, fail
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..engine.stopping import Stop
from ..geometry import Grid
from ..inputs.costs import grid_cost, is_dense, is_matrix
from ..inputs.histograms import checked_histograms, checked_shares
from ..inputs.weights import mass_slack
from ..problems import together
from ..problems.debiased_plainly import Blur, average_debiased, believable
from ..problems.together import Average, Pace
from .inputs import host_matrix
from .small_reports import AUTO, UNFINISHED, compiled_options, report_of
from .together import ENGINES_WORTH, FEWEST, plain_report

# Beyond these sizes threads and truncation gain more than Python loses.
_MOST_ENTRIES = 2**18  # of a matrix
_MOST_CELLS = 2**16  # of all histograms together
_TINY_CELLS = 2**13
_MANY, _LONG = 32, 256  # histograms, or bins, from which products of matrices may pay
_LOOSE = 5e-7  # a bound on the steps for which float32 arithmetic will do
_MOST_AXIS_ENTRIES = 2**22  # of a grid's kernel along one axis
_POTS_LIMIT = 10_000  # its default for the iterations


class Solved(NamedTuple):
    """A barycenter, and the potentials as a row for each histogram."""

    barycenter: np.ndarray
    f: np.ndarray
    g: np.ndarray
    report: Report


def solve(
    cost: Any, A: Any, is_stack: bool, weights: Any, reg: float, settings: Settings, dtype: str
) -> Solved | None:
    """None for what is not of the usual kind, or takes long."""
    given = to_host("A", A)
    if given.ndim < 2 or not 0 < given.size <= _MOST_CELLS:
        return None
    if isinstance(cost, Grid):
        if max(cost.shape) ** 2 > _MOST_ENTRIES:
            return None
        summands = (on_grid := grid_cost(cost)).axis_costs
        n, m = on_grid.shape
    elif (M := host_matrix(cost, _MOST_ENTRIES, batched=False)) is not None:
        summands, (n, m) = [M], M.shape
    else:
        return None
    rows = np.array(given.reshape(len(given), -1) if is_stack else given.T, np.float64, order="C")
    shares = np.ones(len(rows)) if weights is None else to_host("weights", weights)
    if rows.shape[1:] != (n,) or shares.shape != (len(rows),) or len(rows) * m > _MOST_CELLS:
        return None
    arrays = np.empty(m), np.empty(rows.shape), np.empty((len(rows), m))
    problem = summands, rows, np.array(shares, np.float64), mass_slack(A, A)
    # Newton's steps need the engine, whose fixed cost is too much for a few tiny iterations.
    steps = core.Steps.rna if rows.size <= _TINY_CELLS and settings.is_cut_short(_MANY) else AUTO
    options = compiled_options(settings, reg, dtype, steps)
    found = core.solve_barycenter(*problem, options, *arrays).worst
    if found.outcome == UNFINISHED:
        return None
    return Solved(*arrays, report_of(found, reg, "auto", settings))


def solve_together(
    cost: Any, A: Any, is_stack: bool, weights: Any, reg: float, settings: Settings, dtype: str,
    debiased: bool,
) -> Solved | None:  # fmt: skip
    """The same by plain iterations, for many histograms on a matrix or for a debiased one."""
    shape, began = np.shape(A), time.perf_counter()
    is_many = len(shape) == 2 and is_matrix(cost) and _suits_products(shape[0], shape[1], settings)
    if not (settings.limit and (debiased or is_many) and (costs := _summands(cost, debiased))):
        return None
    rows, masses = checked_histograms(A, math.prod(map(len, costs)), is_stack)
    shares, mass = checked_shares(weights, len(rows))[0], float(masses.mean())
    if not (used := shares > tuning.NEGLIGIBLE_SHARE).all():
        rows, shares = rows[used], shares[used]
    norm = float(np.linalg.norm(rows)) * 2**0.5
    wanted = believable(settings.tol, settings.limit) if debiased else settings.tol
    tol = max(wanted, norm * least_error(dtype))
    with np.errstate(all="ignore"):
        if debiased:
            found, tested = None, max(mass, 1) if settings.tests_steps else None
            is_rough = dtype == "float32" and wanted >= _LOOSE and len(costs) == 1
            for precision in ["float32"] * is_rough + ["float64"]:
                pace = Pace(min(settings.limit, _POTS_LIMIT), together.POTS_PERIOD, is_final=True)
                blur = Blur.of(costs, reg, precision)
                found = blur and average_debiased(blur, rows, shares, wanted, pace, tested)
                if found:
                    break
        else:
            is_final = _is_cut_short(len(rows), settings)
            pace = Pace(settings.limit, 2, is_final, min(len(rows), ENGINES_WORTH))

            def iterate(K: np.ndarray, tol: float, last: Average | None) -> Average | None:
                return together.average(K, rows.T, shares, last, tol, pace)

            solved = together.in_rising_precision(
                iterate, costs[0], reg, tol, norm, pace, dtype == "float32", len(rows) >= _MANY
            )
            found = solved[1] if solved else None
        is_cut_off = pace.is_cut_off and pace.limit == settings.limit
        if found is None or not (found.is_solved or is_cut_off):
            return None
        missed = None if found.is_solved else shortfall(pace.history[-1], tol)
        failure = missed and fail("auto", missed, Stop.BUDGET, settings)
        f, g = (np.zeros((len(used), len(x)), dtype) for x in (found.u, found.v))
        if settings.wants_duals:
            f[used], g[used] = log(mass * found.u).T, log(found.v).T
            f[~used] = g[~used] = np.nan
    return Solved(mass * found.barycenter, f, g, plain_report(pace.history, reg, began, failure))


def _is_cut_short(count: int, settings: Settings) -> bool:
    return settings.is_cut_short(count if count >= FEWEST else 1)


def _suits_products(bins: int, count: int, settings: Settings) -> bool:
    """Whether plain iterations are tried first. For a few histograms, the compiled solver wins."""
    is_large = bins**2 > _MOST_ENTRIES or 2 * bins * count > _TINY_CELLS
    return count >= _MANY or (bins >= _LONG and (is_large or _is_cut_short(count, settings)))


def _summands(cost: Any, must_be_symmetric: bool) -> list[np.ndarray] | None:
    if isinstance(cost, Grid):
        return grid_cost(cost).axis_costs if max(cost.shape) ** 2 <= _MOST_AXIS_ENTRIES else None
    if not (is_dense(cost) and (M := to_host("M", cost)).ndim == 2 and M.size):
        return None
    return [M] if not must_be_symmetric or _is_symmetric(M) else None


def _is_symmetric(M: np.ndarray) -> bool:
    x = np.linspace(1, 2, len(M), dtype=M.dtype) ** 3
    return M.shape == M.T.shape and bool(np.allclose(M @ x, x @ M, rtol=1e-5, atol=0))
