"""The debiased barycenter of Janati, Cuturi and Gramfort, "Debiased Sinkhorn barycenters".

The sum ``h = sum(w[k] * g[k])`` is not zero here. It is the potential of one more plan,
``exp(h + h' - M / reg)``, whose columns must agree with the others. They agree trivially at a point
that has no mass, so there the condition is an inequality: see `missing_mass`.
"""

from typing import Any

import numpy as np

from ..arrays.blocks import row_blocks
from ..arrays.ops import HOST, Array
from ..costs.cost import Cost, Measurement
from ..costs.repeated import RepeatedCost
from ..engine.objective import Objective
from ..guards.errors import InputError
from ..kernels.storage import Potentials
from .barycenter import Barycenter
from .barycenter_dual import DebiasedDual, geometric_mean, missing_mass

_ASYMMETRY = 1e-5  # the relative difference between a cost and its transpose that rounding explains
_DIAGONAL_BLOCK = 128  # the side of the blocks from which the cost's diagonal is read


class DebiasedBarycenter(Barycenter):
    """The last plan is the symmetric one. It has half of the mass, and a weight of zero."""

    least_early_error = 1e-4  # Further digits are a deconvolution, which the next stage discards.

    def __init__(
        self, cost: Cost, histograms: np.ndarray, weights: np.ndarray, reg: float, dtype: str
    ) -> None:
        m, xp = cost.shape[1], cost.xp
        cost.validate()
        _require_symmetry(cost)
        histograms, masses = np.vstack([histograms, np.full(m, 1 / m)]), np.append(weights, 1) / 2
        super().__init__(cost, histograms, np.append(weights, 0), reg, dtype, masses)
        blocks = (cost.block(k, k) for k in row_blocks((m, 1), _DIAGONAL_BLOCK))
        self._diagonal_costs = np.concatenate([xp.to_numpy(x).diagonal().copy() for x in blocks])
        self.objective, self._latest_reg = self._dual, 0.0
        self.lightest = 1 / m

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = super().targets(reg, potentials, sums)
        own = self.by_plan(columns)[-1]
        return np.concatenate([rows[: -len(own)], own]), columns

    def error_beyond_marginals(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> float:
        xp, m = self.cost.xp, len(self._diagonal_costs)
        f, g, columns = xp.to_float64(potentials.whole_f, potentials.whole_g, sums.columns)
        logs = self.by_plan(np.log(columns + HOST.tiny))
        if (is_empty := columns[-m:] < xp.eps).any():  # A measurement may leave out such entries.
            (exact,) = xp.to_float64(self.cost.log_sums(1 / reg, potentials.whole_f, 0))
            logs = np.where(is_empty, self.by_plan(g + exact), logs)
        log_mass = np.log(self.masses[-1])
        log_diagonal = f[-m:] + g[-m:] - self._diagonal_costs / reg - log_mass
        log_p = geometric_mean(HOST, self.weights, logs)[1]
        return float(missing_mass(HOST, log_p, logs[-1] - log_mass, log_diagonal))

    def _dual(
        self, cost: RepeatedCost, a: Array, b: Array, reg: float, g: Array, *rest: Any
    ) -> Objective:
        """Each ``reg`` sets out from ``h = 0``, which does better than an extrapolation."""
        xp = cost.xp
        if self._latest_reg not in (0, reg):
            lines = g.reshape(len(self.masses), -1)
            g = (lines - xp.matmul(lines.T, xp.asarray(self.weights))).reshape(-1)
        self._latest_reg, diagonal = reg, xp.asarray(self._diagonal_costs)
        return DebiasedDual(diagonal, self.weights, self.masses, cost, a, b, reg, g, *rest)


def _require_symmetry(cost: Cost) -> None:
    n, m = cost.shape
    if n == m:
        x, y = (cost.xp.asarray(z - z.mean()) for z in np.random.default_rng(0).random((2, n)))
        pairs = (x, y), (y, x), (abs(x), abs(y))
        one, other, size = (float(cost.bilinear(*pair)) for pair in pairs)
        if abs(one - other) <= _ASYMMETRY * abs(size) / n:
            return
    raise InputError("A debiased barycenter needs a finite, symmetric cost on one set of points.")
