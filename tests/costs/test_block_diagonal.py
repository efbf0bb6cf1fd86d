"""Several problems as one cost: theirs on the diagonal, and every other pair forbidden."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_array_equal

from pot_accel.arrays.blocks import ALL
from pot_accel.arrays.kind import ArrayKind
from pot_accel.costs.device import DeviceStack
from pot_accel.costs.matrix import MatrixCost
from pot_accel.costs.repeated import RepeatedCost

MATRICES = 1 + np.random.default_rng(0).random((3, 4, 5))
pytestmark = pytest.mark.parametrize(
    ("rows", "columns"), [(ALL, ALL), (np.array([7, 0, 5]), slice(3, 14, 2))]
)


def diagonal(matrices):
    whole = scipy.linalg.block_diag(*matrices)
    return np.where(whole > 0, whole, np.inf)


def test_a_stack(rows, columns):
    cost = DeviceStack(MATRICES, ArrayKind.of(MATRICES).ops(compiled=False))
    assert_array_equal(cost.block(rows, columns), diagonal(MATRICES)[rows][:, columns])


def test_copies_of_one_cost_without_some_rows(rows, columns):
    kept = np.delete(np.arange(12), [1, 6])
    cost = RepeatedCost(MatrixCost(MATRICES[0], None), 3).restrict(kept, ALL)
    expected = diagonal([MATRICES[0]] * 3)[kept]
    assert_array_equal(cost.block(rows, columns), expected[rows][:, columns])
