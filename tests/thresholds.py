"""One way to lower every threshold of size, so that a small input takes the paths of a large one.

A test runs its body within `lowered(as_large)`, and is marked with `both_sides`. Under hypothesis
it may draw that flag instead.
"""

import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest

from pot_accel.compiled import threads

# The module in pot_accel, the constant, and its low value. An imported name has a row of its own.
THRESHOLDS = [
    # The crossover of exact transport
    ("problems.vertex", "DIRECT_ENTRIES", 0),
    ("problems.unbalanced_vertex", "COLD_POINTS", 0),
    ("quadratic.unbalanced", "COLD_POINTS", 0),
    # The compiled solvers of small problems and of their derivatives
    ("tasks.small", "_ALONE", 0),
    ("tasks.small", "IN_A_BATCH", 0),
    ("tasks.together", "_CACHED", 0),
    ("tasks.together", "_PER_KERNEL", 1),
    ("tasks.together", "_SMALL_SIDE", 0),
    ("tasks.small_cloud", "_MOST_PAIRS", 0),
    ("tasks.small_barycenter", "_MOST_CELLS", 0),
    ("linalg.implicit", "_SMALL", 0),
    ("arrays.elementary", "_FEWEST", 0),
    # Truncated and float32 kernels
    ("kernels.choice", "_ALWAYS_DENSE", 0),
    ("kernels.choice", "_CACHED_ENTRIES", 0),
    # Screening, k-d order and coarse levels
    ("costs.tilers", "LEAF", 8),
    ("costs.cloud", "LEAF", 8),
    ("costs.tilers", "_WORTH_SCREENING", float("inf")),
    ("costs.kept", "_SHARE", 0),
    ("costs.points", "_CONVERTED", 1000),
    ("costs.products", "_HEIGHT", 16),
    ("costs.products", "TALLEST", 16),
    ("costs.cloud", "TALLEST", 16),
    ("costs.products", "_MOST_SIFTED", 0.7),
    ("costs.reserve", "KEPT", 4),
    ("costs.cloud", "_ORDER_ABOVE", 0),
    ("costs.cloud", "_COARSEN_ABOVE", 200),
    # Dense factors, and what else needs a whole plan
    ("compiled", "tuning.DIRECT_COLUMNS", 0),
    ("linalg.solver", "CONTRACTED_NODES", 40),
    ("costs.repeated", "_DENSE_UP_TO", 0),
    ("costs.repeated", "_GRID_AS_MATRIX", 0),
    ("problems.unbalanced_dual", "_TRANSLATE_UP_TO", 0),
    # The products of Gromov-Wasserstein
    ("quadratic.task", "_MATRIX_SIDE", 0),
    ("quadratic.tensor", "_SPARSE_FROM", 0),
    ("quadratic.unbalanced", "_PLAIN_ENTRIES", 0),
    ("quadratic.matrices", "_PLAIN_SIDE", 0),
    ("plugin.gromov_products", "_FEWEST_ENTRIES", 0),
    ("plugin.gromov_products", "_DENSEST", 0.5),
    # All pairs, and slices
    ("pairs.task", "_BLOCK_PAIRS", 4),
    ("pairs.solvers", "_MOST_EXACT", 30),
    ("pairs.solvers", "_MOST_OTHER", 30),
    ("sliced.slices", "_BLOCK_ENTRIES", 0),
    ("sliced.slices", "_KEPT_ENTRIES", 0),
    # Threads, and large messages to Dask's workers
    ("compiled.threads", "_GRAIN", 500),
    ("costs.cluster", "_INLINE_BYTES", 0),
]

both_sides = pytest.mark.parametrize("as_large", [False, True], ids=["as small", "as large"])


@contextmanager
def lowered(as_large=True):
    """Within this block every threshold has its low value, and there are two threads."""
    with ExitStack() as stack:
        for module, name, low in THRESHOLDS if as_large else ():
            if module != "costs.cluster" or "distributed" in sys.modules:  # It is optional.
                stack.enter_context(mock.patch(f"pot_accel.{module}.{name}", low))
        if as_large:
            stack.enter_context(threads.limited(2))
        yield
