"""Barycenters: plans from several histograms, whose column sums must all be one and the same.

With histograms ``A[k]`` and weights ``w[k]``, the problem is that of Benamou et al., "Iterative
Bregman Projections for Regularized Transportation Problems":

    minimise  sum over k of w[k] (<P[k], M> + reg <P[k], log P[k]>)
    subject to  P[k] 1 = A[k]  and  P[k]' 1 = p  for one free p, the barycenter.

Each plan is ``P[k] = exp(f[k] + g[k] - M / reg)``. They are optimal if they meet the constraints
and ``sum(w[k] * g[k])`` is zero, which is the condition on ``p``. Sinkhorn's step in ``g`` then
sends all column sums to their weighted geometric mean: see `barycenter_dual`.

The engine knows only single plans. So we give it one block-diagonal plan, with ``w[k] * P[k]`` as
block ``k``, on a cost that repeats ``M``. Its vectors are those of all plans, end to end.
"""

from functools import partial

import numpy as np

from ..arrays.ops import HOST
from ..costs.cost import Cost, Measurement
from ..costs.repeated import RepeatedCost
from ..engine.loop import Run
from ..engine.problem import Problem
from ..engine.stages import solve_regularised
from ..guards.errors import Unsupported
from ..kernels.storage import Potentials
from ..plans.solution import Solution
from .barycenter_dual import BarycenterDual, geometric_mean


class Barycenter(Problem):
    """``histograms`` are rows of mass one, and their ``weights`` sum to one.

    The plans' ``masses`` are positive, and by default the weights.
    """

    cost: RepeatedCost

    def __init__(
        self,
        cost: Cost,
        histograms: np.ndarray,
        weights: np.ndarray,
        reg: float,
        dtype: str,
        masses: np.ndarray | None = None,
    ) -> None:
        forbids, m, masses = cost.validate(), cost.shape[1], weights if masses is None else masses
        self.weights, self.masses = weights, masses
        self.count = np.count_nonzero(weights)
        """The number of plans that start from a histogram. They come first."""
        a, b = (masses[:, None] * histograms).ravel(), np.repeat(masses / m, m)
        super().__init__(RepeatedCost(cost, len(masses)), a, b, 1, reg, dtype, forbids)
        self.objective = partial(BarycenterDual, weights, masses)
        self.lightest = float(histograms.min(where=histograms > 0, initial=1 / m))

    def by_plan(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, or for each column, as a matrix with a row for each plan."""
        return values.reshape(len(self.masses), -1)

    def norm(self, rows: np.ndarray, columns: np.ndarray) -> float:
        """Every plan counts at mass one, however small its weight."""
        sides = map(self.by_plan, (self.a.expand(rows, 0), columns))
        return super().norm(*((x / self.masses[:, None]).ravel() for x in sides))

    def targets(
        self, reg: float, potentials: Potentials, sums: Measurement
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.a.weights, (self.masses[:, None] * self.mean(sums)).ravel()

    def mean(self, sums: Measurement) -> np.ndarray:
        """The barycenter: the geometric mean of the plans' columns."""
        columns = self.by_plan(self.cost.xp.to_float64(sums.columns)[0])
        return np.asarray(geometric_mean(HOST, self.weights, np.log(columns + HOST.tiny))[0])

    def solve(self, run: Run) -> Solution:
        """Its duals have a row for each histogram, and give plans of mass one."""
        if run.settings.rounding:
            raise Unsupported("`rounding` is for one plan, not for a barycenter.")
        solution = solve_regularised(run)
        f, g, df, dg = self.cost.xp.to_float64(*solution.potentials)
        f = self.by_plan(self.a.expand(f + df, -np.inf)) - np.log(self.masses[:, None])
        return solution._replace(duals=(f[: self.count], self.by_plan(g + dg)[: self.count]))
