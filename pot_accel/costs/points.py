"""Sets of points: an order in which neighbours are close, and their repeats."""

import numpy as np

from ..arrays.blocks import spread_out

CLUSTER = 8  # the points in the smallest box of the order
_COMPONENTS = 8  # in more dimensions, points are ordered by this many principal components
_SAMPLED = 1024  # points that are enough to find those


def spatial_order(points: np.ndarray) -> np.ndarray:
    """An order in which each run of ``CLUSTER * 2**k`` points is a box of a k-d tree."""
    n, coordinates = len(points), np.ascontiguousarray(_principal(points).T)
    order = every = np.arange(n)
    size = CLUSTER << ((n - 1) // CLUSTER).bit_length()
    while size > CLUSTER:  # Halve every box of this size across its longest side, all at once.
        starts = every[::size]
        sides = np.maximum.reduceat(coordinates, starts, 1)
        sides -= np.minimum.reduceat(coordinates, starts, 1)
        keys = np.full(len(starts) * size, np.inf)
        keys[:n] = coordinates.take(np.repeat(n * sides.argmax(0), size)[:n] + every)
        moves = keys.reshape(-1, size).argpartition(size // 2) + starts[:, None]
        moves = moves[moves < n]
        order, coordinates, size = order[moves], coordinates.take(moves, 1), size // 2
    return order


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in spatial order, and which of them each point is."""
    found, labels = np.unique(points, axis=0, return_inverse=True)
    order = spatial_order(found)
    return found[order], order.argsort()[labels.ravel()]


def count_distinct(points: np.ndarray) -> int:
    """About how many points are distinct, from one projection. `distinct` is far slower."""
    direction = np.sqrt(np.arange(points.shape[1]) + np.pi)
    return len(np.unique(np.einsum("ij,j->i", points, direction)))  # BLAS rounds rows unalike.


def _principal(points: np.ndarray) -> np.ndarray:
    if points.shape[1] <= _COMPONENTS:
        return points
    sample = points[spread_out(len(points), _SAMPLED)]
    sample = sample - sample.mean(0)
    sample /= abs(sample).max() or 1.0
    return np.asarray(points @ np.linalg.eigh(sample.T @ sample)[1][:, -_COMPONENTS:])
