"""A new problem takes one file and one registration: here, transport whose rows are free."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import pot_accel
from pot_accel.engine.objective import Objective, Point
from pot_accel.engine.problem import Problem
from pot_accel.engine.stages import solve_regularised
from pot_accel.inputs.weights import balanced_weights
from pot_accel.linalg.hessian import Hessian
from pot_accel.problems.formulations import FORMULATIONS, Formulation


class FreeRowsDual(Objective):
    """``<b, g> - log(sum(P))``, where ``f`` stays at ``log(a)`` but for a constant."""

    def sweep(self, g, f=None, relaxation=1.0):
        kernel, v = self.kernel, self.kernel.column_scaling(g)
        log_u = self.log_a + kernel.storage.row_max
        u = np.exp(log_u - log_u.max())
        s, t = kernel.storage.product(v, u, 0)
        self.counts["n_sweeps"] += 1
        mass = u @ s
        log_mass = log_u.max() + np.log(mass)
        f, rows, columns = kernel.f_absorbed + log_u - log_mass, u * s / mass, v * t / mass
        _, step, (l1, l2, _, _, *range_) = self.xp.summarise(rows, self.b, f, g, rows, columns, 0.0)
        dual = self.b @ g - log_mass
        return Point(f, g, rows, columns, rows, self.b, step, l1, l2, dual, abs(dual), *range_)

    def row_step(self, point):
        return 0 * point.f

    def hessian(self, point, damping=0.0):
        plan = self.kernel.plan(point.f, point.g)
        return Hessian(plan, point.rows, point.columns, damping, 1e9 * point.rows)


class FreeRowsProblem(Problem):
    objective = FreeRowsDual

    def targets(self, reg, potentials, sums):
        return sums.rows, self.b.weights

    def solve(self, run):
        solution = solve_regularised(run)
        f, g = solution.potentials.whole_f, solution.potentials.whole_g
        value = self.reg * self.mass * (self.b.weights @ (g - np.log(self.b.weights)))
        value += self.reg * self.mass * (f[0] - np.log(self.a.weights[0]))
        duals = self.a.expand(f, -np.inf), self.b.expand(g, -np.inf)
        return solution._replace(duals=duals, value=value)


@dataclass
class FreeRows(Formulation):
    @classmethod
    def from_argument(cls, value):
        return cls()

    def problem(self, cost, a, b, reg, dtype, vertex):
        weights = balanced_weights(a, b, cost.shape)
        return FreeRowsProblem(cost, *weights, reg, dtype, cost.validate())


@pytest.mark.parametrize("method", ["rna", "newton", "auto"])
@pytest.mark.parametrize("as_cloud", [False, True])
def test_it_is_solved(monkeypatch, method, as_cloud):
    monkeypatch.setitem(FORMULATIONS, "free_rows", FreeRows)
    rng, reg = np.random.default_rng(0), 0.005
    X, Y, a, b = rng.random((30, 2)), rng.random((20, 2)), *map(rng.dirichlet, ([5] * 30, [5] * 20))
    M = cdist(X, Y, "sqeuclidean")
    cost = pot_accel.PointCloud(X, Y) if as_cloud else M
    result = pot_accel.solve(cost, a, b, reg, method, free_rows=True)

    logits = np.log(a)[:, None] - M / reg
    assert result.converged
    assert result.n_iter > 0
    assert_allclose(result.plan, b * np.exp(logits - logsumexp(logits, 0)), atol=1e-9)
    assert result.value == pytest.approx(-reg * b @ logsumexp(logits, 0))
    with pytest.raises(ValueError, match="two different problems"):
        pot_accel.solve(cost, a, b, reg, method, free_rows=True, partial=0.5)
