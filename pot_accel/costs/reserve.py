"""Pricing again without another pass, from the pairs that came closest in the last one.

A pass keeps each row's cheapest pairs, and a bound for its others. Later duals differ little, so
that bound still clears those, but in a few rows and in the columns whose duals rose the most.
"""

from collections.abc import Callable

import numpy as np

from ..arrays.blocks import ALL, Index
from ..compiled import core
from ..kernels.storage import Potentials
from .cost import Priced
from .products import Products

KEPT = 48  # pairs for each row
_MOST_IN_DOUBT = 0.5  # of a pass: rather than price more lines, we renew the reserve
_ROUNDING = 16 * 2.0**-52  # of the terms of a bound

Scan = Callable[[Index, Index, Potentials, float], Priced]
"""Prices all pairs of some rows and columns, given their duals and the tolerance."""


class Reserve:
    """``rounding`` is the relative error of a cost, which gets the benefit of it."""

    def __init__(self, products: Products, g: np.ndarray, rounding: float) -> None:
        self._products, self._rounding = products, rounding
        self._renew(g)
        self._is_of_use = True

    def price(self, duals: Potentials, tolerance: float, scan: Scan) -> Priced:
        """While any of its own pairs are violated it returns only those, and rough bounds."""
        if not self._is_of_use:
            return scan(ALL, ALL, duals, tolerance)
        f, g, (columns, costs, beyond) = duals.whole_f, duals.whole_g, self._cheapest
        i, j = np.repeat(np.arange(len(f), dtype=np.int64), KEPT), columns.ravel()
        reduced = core.reduced_costs(i, j, costs.ravel(), duals) + self._rounding * costs.ravel()
        least, is_violated = reduced.reshape(-1, KEPT).min(1), reduced < -tolerance
        # Any other pair has a reduced cost of at least `slack[i] - rise[j]`.
        slack = beyond - f - _ROUNDING * (abs(beyond) + abs(f))
        rise = g - self._g + _ROUNDING * (abs(g) + abs(self._g))
        if is_violated.any():
            return Priced(np.minimum(least, slack - rise.max()), i[is_violated], j[is_violated])
        level, share = _best_level(slack, rise)
        if share > _MOST_IN_DOUBT:
            if np.array_equal(g, self._g):  # Float32 cannot tell these costs apart.
                self._is_of_use = False
            else:
                self._renew(g)
            return self.price(duals, tolerance, scan)
        least = np.minimum(least, np.maximum(slack - level, 0))
        rows, columns = np.flatnonzero(slack < level), np.flatnonzero(rise > level)
        i = j = rows[:0]
        if len(rows):
            least[rows], own, j = scan(rows, ALL, duals.at(rows, ALL), tolerance)
            i = rows[own]
        if len(columns):
            found = scan(ALL, columns, duals.at(ALL, columns), tolerance)
            least = np.minimum(least, found.least)
            i, j = np.append(i, found.rows), np.append(j, columns[found.columns])
        return Priced(least, i, j)

    def _renew(self, g: np.ndarray) -> None:
        self._g, self._cheapest = g, self._products.cheapest(g, KEPT)


def _best_level(slack: np.ndarray, rise: np.ndarray) -> tuple[float, float]:
    """The one with the fewest slacks below it and rises above it, and their share of a pass."""
    levels = np.sort(rise)[::-1]
    shares = np.arange(len(rise)) / len(rise) + np.sort(slack).searchsorted(levels) / len(slack)
    return float(levels[shares.argmin()]), float(shares.min())
