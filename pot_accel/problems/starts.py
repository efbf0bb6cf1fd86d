"""Starts for the simplex that need no annealing: plans that are optimal but for rounding."""

from typing import NamedTuple

import numpy as np

from ..costs.cost import HostCost, Merged
from ..linalg.simplex import Flows, Vertex


class Start(NamedTuple):
    """Some pairs with their costs, and a guess of the duals."""

    rows: np.ndarray
    columns: np.ndarray
    costs: np.ndarray
    f: np.ndarray
    g: np.ndarray


def by_sorting(cost: HostCost, x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray) -> Start:
    """On a line, a convex cost pairs the points in order."""
    x_order, y_order = x.argsort(), y.argsort()
    ends = [(w.cumsum() / w.sum())[:-1] for w in (b[y_order], a[x_order])]
    is_new_row = np.append(False, np.concatenate(ends).argsort(kind="stable") >= len(ends[0]))
    rows, columns = x_order[is_new_row.cumsum()], y_order[(~is_new_row).cumsum() - 1]
    costs, f, g = cost.pairs(rows, columns), np.empty(len(a)), np.empty(len(b))
    f[rows] = (np.diff(costs, prepend=0) * is_new_row).cumsum()
    g[columns] = costs - f[rows]
    return Start(rows, columns, costs, f, g)


def of_merged(cost: HostCost, merged: Merged, found: Vertex, a: np.ndarray, b: np.ndarray) -> Start:
    """The equal points share out the flows of the one that stands for them, each in turn."""
    flows = Flows(*(x[found.rows.argsort(kind="stable")] for x in found.flows))
    x_order, y_order = merged.rows.argsort(), merged.columns.argsort()
    by_column = flows.columns.argsort()
    row_ends, column_ends = a[x_order].cumsum(), b[y_order].cumsum() * (a.sum() / b.sum())
    # Mass is counted once along the rows and once along the columns. Each flow has its offset.
    ends, other_ends = flows.masses.cumsum(), flows.masses[by_column].cumsum()
    offsets = np.empty(len(by_column))
    offsets[by_column] = other_ends - ends[by_column]
    column_cuts = column_ends - offsets[by_column[_place(other_ends, column_ends)]]
    cuts = np.unique(np.concatenate([[0], ends, row_ends, column_cuts]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    rows = x_order[_place(row_ends, middles)]
    columns = y_order[_place(column_ends, middles + offsets[_place(ends, middles)])]
    is_real = np.diff(cuts) > 1e-9 * np.minimum(a[rows], b[columns])  # The rest is rounding.
    rows, columns = rows[is_real], columns[is_real]
    duals = found.f[merged.rows], found.g[merged.columns]
    return Start(rows, columns, cost.pairs(rows, columns), *duals)


def _place(ends: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The stretch in which each position lies."""
    return np.minimum(ends.searchsorted(positions), len(ends) - 1)
