"""Sets of points: an order in which neighbours are close, and their repeats."""

import numpy as np

from ..arrays.blocks import ALL, row_blocks, spread_out
from .points import Points

CLUSTER = 8  # the points in the smallest box of the order
_COMPONENTS = 8  # in more dimensions, points are ordered by this many principal components
_SAMPLED, _REFINEMENTS = 256, 6  # points, and steps of iteration, that are enough to find those


def spatial_order(points: Points | np.ndarray) -> np.ndarray:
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


def distinct(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """One index for each distinct point, in spatial order, and which of them each point is."""
    _, firsts, labels = np.unique(_projection(points), return_index=True, return_inverse=True)
    twins = firsts[labels]
    differs = [(points[i] != points[twins[i]]).any(1) for i in row_blocks(points.shape)]
    if len(others := np.flatnonzero(np.concatenate(differs))):  # Only their projections were equal.
        _, more, own = np.unique(points[others], axis=0, return_index=True, return_inverse=True)
        labels[others], firsts = len(firsts) + own.ravel(), np.append(firsts, others[more])
    order = spatial_order(points.take(firsts))
    return firsts[order], order.argsort()[labels]


def count_distinct(points: Points) -> int:
    """About how many points are distinct. `distinct` is far slower."""
    return len(np.unique(_projection(points)))


def _projection(points: Points) -> np.ndarray:
    """Equal for equal points, which it would not be by BLAS: that rounds rows unalike."""
    direction = np.sqrt(np.arange(points.shape[1]) + np.pi)
    parts = [np.einsum("ij,j->i", points[i], direction) for i in row_blocks(points.shape)]
    return np.concatenate(parts)


def _principal(points: Points | np.ndarray) -> np.ndarray:
    if points.shape[1] <= _COMPONENTS:
        return points[ALL]
    sample = points[spread_out(len(points), _SAMPLED)]
    sample = sample - sample.mean(0)
    sample /= abs(sample).max() or 1.0
    axes = sample[spread_out(len(sample), _COMPONENTS)][:_COMPONENTS].T
    for _ in range(_REFINEMENTS):
        axes = np.linalg.qr(sample.T @ (sample @ axes))[0]
    return np.concatenate([points[i] @ axes for i in row_blocks(points.shape)])
