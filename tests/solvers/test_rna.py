import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_solves, logsumexp, problem, sinkhorn_errors, trace

import pot_accel
from pot_accel.solvers.rna import Rna

a, b, M = problem()


def test_order_one_is_sinkhorn():
    result = pot_accel.solve(M, a, b, 0.05, "rna", order=1, anneal=False)
    assert_allclose(result.log["err"][:15], sinkhorn_errors(a, b, M, 0.05, 15), rtol=1e-6)


@pytest.mark.parametrize(("order", "omega", "ridge"), [(8, 1.0, 1e-10), (3, 1.5, 1e-3)])
def test_the_iterates_are_eq_14_and_17(order, omega, ridge):
    reg, ys, residuals = 0.01, [np.log(b)], []
    for _ in range(12):
        f = np.log(a) - logsumexp(ys[-1] - M / reg, axis=1)
        residuals.append(np.log(b) - logsumexp(f[:, None] - M / reg, axis=0) - ys[-1])
        R, Y = np.array(residuals[-order:]), np.array(ys[-order:])
        gram = (R * b) @ R.T
        s = np.linalg.solve(gram + ridge * gram.trace() * np.eye(len(R)), np.ones(len(R)))
        ys.append(s / s.sum() @ (Y + omega * R))
    method = Rna(order=order, relaxation=omega, ridge=ridge, safeguard=False)
    assert_allclose([g for _, g in trace(method, a, b, M, reg, 12)], ys, atol=1e-6)


def test_the_safeguard_keeps_the_dual_rising():
    def least_gain(safeguard):
        points = trace(Rna(safeguard=safeguard), a, b, M, 2e-3, 60)
        return np.diff([a @ f + b @ g for f, g in points]).min()

    assert least_gain(False) < -1e-3
    assert least_gain(True) > -1e-12


def test_the_default_is_far_ahead_of_sinkhorn():
    result = pot_accel.solve(M, a, b, 0.005, "rna", anneal=False)
    assert_solves(result, a, b, M, 0.005)
    assert "n_rejected" in result.log
    assert sinkhorn_errors(a, b, M, 0.005, 4 * result.n_sweeps)[-1] > 1e-9


def test_a_plateau_is_crossed():
    """A millionth of the mass must pay 500 nats, and Sinkhorn gains about a millionth a step."""
    a, b, M = [0.5 + 1e-6, 0.5 - 1e-6], [0.5, 0.5], 1 - np.eye(2)
    result = pot_accel.solve(M, a, b, 2e-3, "rna", anneal=False, max_iter=2000)
    assert_allclose(result.plan, [[0.5, 1e-6], [0, 0.5 - 1e-6]], atol=1e-9)


def test_the_absolute_ridge_is_algorithm_1():
    reg, ridge, ys, residuals = 0.01, 1e-6, [reg_log_b := 0.01 * np.log(b)], []
    for _ in range(12):
        x = reg * (np.log(a) - logsumexp((ys[-1] - M) / reg, axis=1))
        residuals.append(reg_log_b - reg * logsumexp((x[:, None] - M) / reg, axis=0) - ys[-1])
        R, Y = np.array(residuals[-8:]), np.array(ys[-8:])
        s = np.linalg.solve(R @ R.T + ridge * np.eye(len(R)), np.ones(len(R)))
        ys.append(s / s.sum() @ (Y + R))
    method = Rna(ridge=ridge, absolute_ridge=True, safeguard=False)
    assert_allclose([reg * g for _, g in trace(method, a, b, M, reg, 12)], ys, atol=1e-8)
