"""Approximate inverses of the Hessian."""

import math
from collections import Counter

import numpy as np

from ..arrays.ops import Array, Ops
from ..compiled import core
from ..kernels.device import OnDevice
from ..kernels.entries import as_matrix
from ..kernels.kernel import Plan
from ..kernels.truncated import TruncatedStorage
from .cg import Operator
from .hessian import Hessian


def diagonal(hessian: Hessian) -> Operator:
    """The column sums: what eq. 2.11 of Brauer et al. becomes once the rows are eliminated."""
    inverse = 1 / hessian.diagonal
    return lambda residual: inverse * residual


def cholesky(hessian: Hessian) -> Operator:
    """The exact inverse, by a dense factorisation."""
    plan, m = hessian.plan, len(hessian.columns)
    K, u = as_matrix(plan.storage, m), np.sqrt(hessian.row_weights)
    if (factor := core.factorise_dense(K, u, plan.v, hessian.diagonal)) is None:
        return diagonal(hessian)

    def solve(residual: Array) -> Array:
        factor.solve(x := residual.copy())
        return x

    return solve


def sampled(xp: Ops, hessian: Hessian) -> Hessian:
    """On the host, the Hessian of each row's largest entries, with the whole plan's diagonal.

    It stands in for a plan that is on a device.
    """
    plan = hessian.plan
    assert isinstance(plan.storage, OnDevice)
    blocks = plan.storage.strongest(plan.v)
    diagonals = hessian.rows + hessian.row_extra, hessian.diagonal
    u, of_rows, of_columns = xp.to_float64(plan.u, *diagonals)
    ones = np.ones(len(plan.v))
    storage = TruncatedStorage(blocks, len(ones), 0 * u, math.inf)
    s, t = storage.product(ones, u, 0)
    rows, columns = u * s, t
    # The diagonals carry the rounding of the working precision, so nothing less is left of them.
    row_extra = np.maximum(of_rows - rows, xp.eps * of_rows)
    column_extra = np.maximum(of_columns - columns, xp.eps * of_columns)
    return Hessian(Plan(storage, u, ones, Counter()), rows, columns, column_extra, row_extra)
