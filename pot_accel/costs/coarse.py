"""A problem between clusters of points, whose solution is a start for the points' own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.blocks import ALL, row_blocks, spread_out
from ..kernels.storage import Anchor, Storage
from .order import CLUSTER, spatial_order
from .points import Points

_ACCURACY = 1e-3  # of the kernels that carry a potential from one level to the next
_PROBED = 32  # points that tell the gap between neighbours
_TOO_WIDE = 8.0  # nats: an error in the start that takes several Newton steps to correct
_MOST_SPLIT = 1 / 16  # the share of the clusters that are then taken apart, the widest first


class Clusters(NamedTuple):
    """Points that each stand for several."""

    centres: Points
    masses: np.ndarray
    variances: np.ndarray
    """The mean cost from a cluster's points to its centre."""

    @classmethod
    def of(cls, points: Points, weights: np.ndarray, metric: str) -> "Clusters":
        """The runs of `CLUSTER` points that are in spatial order."""
        masses = _run_sums(weights)
        centres = _run_sums(weights[:, None] * points[ALL]) / masses[:, None]
        offsets = points[ALL] - centres[np.arange(len(points)) // CLUSTER]
        costs = cdist(offsets, 0 * offsets[:1], metric)[:, 0]
        return cls(Points(centres), masses, _run_sums(weights * costs) / masses)

    @classmethod
    def sampled(
        cls, points: Points, weights: np.ndarray, metric: str, is_ordered: bool
    ) -> "Clusters":
        """One point for each run, for many dimensions, where a centre is unlike any point.

        Half the typical gap between a point's two nearest neighbours stands in for the variance.
        """
        order = np.arange(len(points)) if is_ordered else spatial_order(points)
        kept = points.take(order[::CLUSTER])
        probes = kept[spread_out(len(kept), _PROBED)]
        costs = np.hstack([cdist(probes, kept[i], metric) for i in row_blocks(kept.shape)])
        gaps = np.diff(np.sort(costs, axis=1)[:, 1:3], axis=1)
        variance = gaps.mean() / 2 if gaps.size else np.inf
        return cls(kept, _run_sums(weights[order]), np.full(len(kept), variance))

    def split(self, errors: np.ndarray, points: Points, weights: np.ndarray) -> "Clusters":
        """With the clusters of the largest errors replaced by their points."""
        wide = errors > np.quantile(errors, 1 - _MOST_SPLIT)
        freed = wide[np.arange(len(points)) // CLUSTER]
        single = points[freed], weights[freed], np.zeros(freed.sum())
        whole = self.centres[~wide], self.masses[~wide], self.variances[~wide]
        centres, masses, variances = map(np.concatenate, zip(whole, single, strict=True))
        order = spatial_order(centres)
        return Clusters(Points(centres[order]), masses[order], variances[order])


def _run_sums(values: np.ndarray) -> np.ndarray:
    """The sum over each run of `CLUSTER` points."""
    return np.add.reduceat(values, np.arange(0, len(values), CLUSTER))


class _Buildable(Protocol):
    def build(self, anchor: Anchor) -> Storage: ...


CostT = TypeVar("CostT", bound=_Buildable)


@dataclass(frozen=True)
class Coarse(Generic[CostT]):
    """The problem between clusters of the points ``X`` and clusters of the points ``Y``."""

    between: Callable[[Points, Points], CostT]
    X: tuple[Points, np.ndarray]
    Y: tuple[Points, np.ndarray]
    """The points and their weights."""
    rows: Clusters
    columns: Clusters

    @property
    def problem(self) -> tuple[CostT, np.ndarray, np.ndarray]:
        """Its cost and weights."""
        cost = self.between(self.rows.centres, self.columns.centres)
        return cost, self.rows.masses, self.columns.masses

    @property
    def resolution(self) -> float:
        """The ``reg`` below which the clusters are too coarse to be of use."""
        return float(sum((x.masses * x.variances).sum() for x in (self.rows, self.columns)))

    def interpolate(self, f: np.ndarray, reg: float, Y: Points, b: np.ndarray) -> np.ndarray:
        """The potential that gives the points ``Y`` the sums ``b``, against the rows at ``f``."""
        kernel = self._kernel(f, reg, Y, b)
        sums, _ = kernel.product(np.ones(len(f)), b, 0)
        return np.asarray(np.log(b / sums) - kernel.row_max)

    def refined(self, f: np.ndarray, reg: float) -> "Coarse[CostT] | None":
        """The same with its worst clusters taken apart, if its solution ``f`` shows bad ones.

        A potential is off by about the product of the radii of two clusters that are matched. In
        the tail of a distribution that is hundreds of nats, which cost far less to correct here
        than among all the points.
        """
        (_, a, x_variances), (Y, b, y_variances) = self.rows, self.columns
        if all((x == x[0]).all() for x in (x_variances, y_variances)):  # as for sampled ones
            return None
        kernel = self._kernel(f, reg, Y, b)
        x_radii, y_radii = np.sqrt(x_variances), np.sqrt(y_variances)
        sums, y_partners = kernel.product(np.ones(len(f)), b * y_radii, -1)
        x_partners, _ = kernel.product(x_radii, b, 0)
        x_errors, y_errors = 2 * x_radii * y_partners / a, 2 * y_radii * x_partners / sums
        if max(x_errors.max(), y_errors.max()) < _TOO_WIDE * reg:
            return None
        rows, columns = self.rows.split(x_errors, *self.X), self.columns.split(y_errors, *self.Y)
        return replace(self, rows=rows, columns=columns)

    def _kernel(self, f: np.ndarray, reg: float, Y: Points, b: np.ndarray) -> Storage:
        """With ``Y`` as its rows, and the clusters of rows as its columns."""
        anchor = Anchor(1 / reg, f, np.log(b), np.log(self.rows.masses), _ACCURACY)
        return self.between(Y, self.rows.centres).build(anchor)
