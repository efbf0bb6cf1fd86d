"""The costs between the members of two collections."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import ALL, contiguous
from ..compiled import core
from ..costs.cloud import CloudCost
from ..costs.cost import invalid_cost
from ..geometry import CLOUD_METRICS, Grid, PointCloud
from ..guards import checks, memory
from ..guards.errors import InputError, InputTypeError
from ..inputs.costs import cloud_cost, grid_cost, is_matrix
from .collections import Reader, Sets

_TABLE_ENTRIES = 2**22  # costs between bins, up to which all are computed beforehand
_NOTHING = np.empty((0, 0))


class Ground(NamedTuple):
    """A table or, if that is empty, a metric between points that are padded for the core."""

    table: np.ndarray
    X: np.ndarray = _NOTHING
    Y: np.ndarray = _NOTHING
    metric: str = "sqeuclidean"

    @classmethod
    def of_cloud(cls, cloud: CloudCost) -> "Ground":
        def padded(points: np.ndarray) -> np.ndarray:
            missing = -points.shape[1] % core.AXES_PER_PASS
            return np.pad(points, ((0, 0), (0, missing))) if missing else points

        X, Y = padded(cloud.X[ALL]), padded(cloud.Y[ALL])
        return cls(_NOTHING, X, X if np.array_equal(X, Y) else Y, str(cloud.metric))

    @property
    def is_symmetric(self) -> bool:
        return np.array_equal(self.table, self.table.T) if self.table.size else self.X is self.Y

    def compiled(self) -> tuple[Any, ...]:
        return *self[:3], core.Metric[self.metric]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        """The cost of one pair, as `solve` takes it."""
        if self.table.size:
            return self.table[np.ix_(rows, columns)]
        return PointCloud(self.X[rows], self.Y[columns], self.metric)

    def within(self, side: int) -> "Ground":
        """The costs among the members of one collection."""
        if not self.table.size:
            return self._replace(X=self.Y) if side else self._replace(Y=self.X)
        if not np.allclose(self.table, self.table.T if len({*self.table.shape}) == 1 else np.nan):
            raise InputError(
                "`debiased` needs the same bins on both sides, and a symmetric `cost`."
            )
        return self


def read_transport(reader: Reader, A: Any, B: Any, cost: Any) -> tuple[Sets, Sets, Ground]:
    """Both collections, which are one object if ``B`` is None, and their ground."""
    if isinstance(cost, str):
        checks.choice("cost", cost, (*CLOUD_METRICS, "gromov"))
        return _point_sets(reader, A, B, cost)
    ground, (rows, columns) = _over_bins(reader, cost)
    first = reader.histograms("A", A, rows)
    if B is None and rows == columns:
        return first, first, ground
    return first, reader.histograms(*(("A", A) if B is None else ("B", B)), columns), ground


def _point_sets(reader: Reader, A: Any, B: Any, metric: str) -> tuple[Sets, Sets, Ground]:
    first, X = reader.point_sets("A", A)
    second, Y = (first, X) if B is None else reader.point_sets("B", B)
    if X.shape[1] != Y.shape[1]:
        raise InputError(
            f"The points of `A` have {X.shape[1]} dimensions, and those of `B` {Y.shape[1]}."
        )
    for name, sets, points in (("A", first, X), ("B", second, Y)) if metric == "cosine" else ():
        if (is_zero := np.asarray(~points.any(1)))[sets.members].any():
            k = sets.starts.searchsorted(is_zero[sets.members].argmax(), "right") - 1
            raise InputError(
                f"`{name}[{k}]` has a point at the origin, where the cosine is not defined."
            )
        points[is_zero] = 1  # They have no weight.
    return first, second, Ground.of_cloud(CloudCost.between(X, Y, metric, np.inf))


def _over_bins(reader: Reader, cost: Any) -> tuple[Ground, tuple[tuple[int, ...], ...]]:
    """The ground, and the shape of a histogram on either side."""
    if isinstance(cost, Grid):
        axes = np.meshgrid(*grid_cost(cost).axes, indexing="ij")
        cells = np.stack(axes, -1).reshape(-1, len(axes))
        return _of_bins(CloudCost(cells, cells, cost.metric, np.inf)), (tuple(cost.shape),) * 2
    if isinstance(cost, PointCloud):
        points = PointCloud(reader.array("X", cost.X), reader.array("Y", cost.Y), cost.metric)
        cloud = cloud_cost(points, reader.kind, cost.max_memory)
        return _of_bins(cloud), (cloud.shape[:1], cloud.shape[1:])
    if not is_matrix(cost) or callable(cost):
        raise InputTypeError(
            "`cost` must be the name of a metric, 'gromov', or a dense matrix, PointCloud or Grid "
            f"over the bins; got {type(cost).__name__}."
        )
    ground = _of_table(reader.array("cost", cost))
    return ground, (ground.table.shape[:1], ground.table.shape[1:])


def _of_bins(cloud: CloudCost) -> Ground:
    if cloud.shape[0] * cloud.shape[1] > _TABLE_ENTRIES and not callable(cloud.metric):
        return Ground.of_cloud(cloud)
    memory.require_plan(cloud.shape)
    return _of_table(cloud.whole())


def _of_table(table: np.ndarray) -> Ground:
    if table.ndim != 2 or not table.size:
        raise InputError(f"`cost` must be a non-empty matrix, got shape {table.shape}.")
    table = contiguous(table.astype(np.float64, copy=False))
    if core.survey(table)[0]:
        i, j = np.argwhere(~(table > -np.inf))[0]
        raise invalid_cost((i, j), table[i, j])
    return Ground(table)
