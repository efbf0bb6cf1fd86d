"""The scale of a cost, from which annealing starts."""

import numpy as np

from .jit import jit

SAMPLE_SIDE = 32  # rows and columns enough to judge the scale of a cost
_TIE = 1e-6  # a difference below this share of its terms may be float32's rounding of a tie
_HUGE = 1e5  # reduced costs this many times their lowest decile stand for forbidden pairs
_SPREAD_PER_MEAN = 3.0  # the spread is this times the mean reduced cost, which outliers move little


@jit
def spread(sample: np.ndarray) -> float:
    """The scale of some costs without their row and column offsets. It overwrites them."""
    n, m = sample.shape
    column_low, widest = np.empty(m), 0.0
    for j in range(m):
        column_low[j] = np.inf
    for i in range(n):
        row, low = sample[i], np.inf
        for j in range(m):
            low = min(low, row[j])
        for j in range(m):
            row[j] = row[j] - low if row[j] < np.inf else np.inf
            column_low[j] = min(column_low[j], row[j])
            widest = max(widest, row[j] if row[j] < np.inf else 0.0)
    reduced, count, zeros = np.empty(n * m), 0, 0
    least = np.inf
    for i in range(n):
        for j in range(m):
            entry = sample[i, j] - column_low[j]
            if entry > _TIE * sample[i, j]:
                reduced[count], least, count = entry, min(least, entry), count + 1
            elif sample[i, j] < np.inf:
                zeros += 1
    if not count:  # The sample is all offsets, but a few outliers may break the pattern.
        return widest
    decile = least
    while _HUGE * decile < widest:  # It is found to within a factor of two.
        below = 0
        for k in range(count):
            below += reduced[k] < 2 * decile
        if below > count // 10:
            break
        decile *= 2
    total, ordinary = 0.0, 0
    for k in range(count):
        if reduced[k] <= _HUGE * decile:
            total, ordinary = total + reduced[k], ordinary + 1
    return _SPREAD_PER_MEAN * total / (ordinary + zeros)
