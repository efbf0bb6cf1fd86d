"""Groups of strongly joined nodes in the graph of a plan, as in algebraic multigrid."""

import numpy as np

from .intrinsics import larger
from .jit import jit

_STRONG = 0.4  # a strong edge has this share of the heaviest edge at each of its ends
_OF_COLUMN = 0.03  # and this share of its column's diagonal, so that the diagonal smooths across it
_SEED = 0.3  # a row starts a group if its strong edges to free columns hold this share of it


@jit
def label(ends: np.ndarray, weights: np.ndarray, diagonal: np.ndarray, labels: np.ndarray) -> int:
    """Write each node's group to ``labels``, which holds -1 at first, and return their number.

    The edges are those of `edges`, row by row. A row starts a group with its free columns, or else
    brings them into the group to which it is joined most.
    """
    bar, tally = np.zeros(len(diagonal)), np.zeros(len(labels))
    for e in range(len(weights)):
        j = ends[2 * e]
        bar[j] = larger(bar[j], larger(_STRONG * weights[e], _OF_COLUMN * diagonal[j]))
    count = 0
    for is_joining in (False, True):
        stop = 0
        while stop < len(weights):
            start, row, total, row_bar = stop, ends[2 * stop + 1], 0.0, 0.0
            while stop < len(weights) and ends[2 * stop + 1] == row:
                total, row_bar = total + weights[stop], larger(row_bar, _STRONG * weights[stop])
                stop += 1
            if labels[row] >= 0:
                continue
            free, most, group = 0.0, 0.0, count
            for e in range(start, stop):
                j, weight = ends[2 * e], weights[e]
                if labels[j] < 0:
                    free += weight if weight >= larger(bar[j], row_bar) else 0.0
                elif is_joining:
                    tally[labels[j]] += weight
                    if tally[labels[j]] > larger(most, row_bar):
                        most, group = tally[labels[j]], labels[j]
            if not is_joining and free < _SEED * total:
                continue
            labels[row] = group
            count += group == count
            for e in range(start, stop):
                j = ends[2 * e]
                if labels[j] >= 0:
                    tally[labels[j]] = 0.0
                elif weights[e] >= larger(bar[j], row_bar):
                    labels[j] = group
    for node in range(len(labels)):
        if labels[node] < 0:
            labels[node] = count
            count += 1
    return count
