"""Costs that are not a matrix, as the user describes them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .guards import checks
from .guards.errors import InputError, InputTypeError

CLOUD_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")
GRID_METRICS = ("sqeuclidean", "cityblock")


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The costs between two sets of points, computed as they are needed.

    Parameters
    ----------
    X : array, shape (n, d)
        The source points.
    Y : array, shape (m, d)
        The target points.
    metric : {"sqeuclidean", "euclidean", "cityblock", "cosine"} or callable, default "sqeuclidean"
        A callable takes some rows of ``X`` and some of ``Y`` and returns their matrix of costs.
    max_memory : float, default inf
        The most bytes to spend on the kernel, beyond two kilobytes for each point and the copy of
        the points that an entropic result keeps. With a ``client``, this is for each worker. The
        default allows a third of the memory that is free, or 1 GB on a device. Within this limit
        the kernel may be kept as a whole ``n x m`` matrix.
    client : distributed.Client or str, optional
        A Dask client, or the address of a scheduler, whose workers are to hold the kernel.

    Examples
    --------
    >>> cloud = pot_accel.PointCloud([[0.0], [1.0]], [[1.0], [2.0]])
    >>> round(float(pot_accel.solve(cloud, reg=0.01).value_linear), 6)
    1.0
    """

    X: Any
    Y: Any
    metric: str | Callable[[Any, Any], Any] = "sqeuclidean"
    _: KW_ONLY
    max_memory: float = math.inf
    client: Any = None

    def __post_init__(self) -> None:
        if not callable(self.metric):
            checks.choice("metric", self.metric, CLOUD_METRICS)
        checks.budget("max_memory", self.max_memory)


@dataclass(frozen=True, eq=False)
class Grid:
    """The costs between the cells of one regular grid, applied axis by axis.

    Weights may have the grid's shape, or be flat in C order. Results are flat.

    Parameters
    ----------
    shape : sequence of int
        The number of cells along each axis.
    metric : {"sqeuclidean", "cityblock"}, default "sqeuclidean"
        The cost between two cells.
    coordinates : sequence of arrays, optional
        The positions along each axis. By default each axis evenly spans [0, 1].

    Examples
    --------
    >>> a, b = [[1, 0], [0, 0]], [[0, 0], [0, 1]]
    >>> round(float(pot_accel.solve(pot_accel.Grid((2, 2)), a, b, reg=0.01).value_linear), 6)
    2.0
    """

    shape: Sequence[int]
    metric: str = "sqeuclidean"
    _: KW_ONLY
    coordinates: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.shape, "__len__") or not len(self.shape):
            raise InputTypeError(
                f"`shape` must be a non-empty sequence of sizes, got {self.shape!r}."
            )
        for size in self.shape:
            checks.count("shape", size)
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))
        checks.choice("metric", self.metric, GRID_METRICS)
        lengths = self.shape if self.coordinates is None else tuple(map(len, self.coordinates))
        if lengths != self.shape:
            raise InputError(f"`coordinates` must have the lengths {self.shape}, got {lengths}.")
