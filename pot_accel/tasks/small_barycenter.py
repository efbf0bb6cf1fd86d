"""The thin way into the compiled solver, for a small barycenter with positive weights."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.kind import to_host
from ..compiled import core
from ..engine.report import Report
from ..engine.settings import Settings
from ..geometry import Grid
from ..inputs.costs import grid_cost
from ..inputs.weights import mass_slack
from .inputs import host_matrix
from .small_reports import UNFINISHED, compiled_options, report_of

# Beyond these sizes threads and truncation gain more than Python loses.
_MOST_ENTRIES = 2**18  # of a matrix
_MOST_CELLS = 2**16  # of all histograms together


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
    found = core.solve_barycenter(*problem, compiled_options(settings, reg, dtype), *arrays).worst
    if found.outcome == UNFINISHED:
        return None
    return Solved(*arrays, report_of(found, reg, "auto", settings))
