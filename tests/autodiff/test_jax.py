import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import problem, reference

import pot_accel

a, b, M = problem(6, 5)


@pytest.mark.parametrize("jit", [False, True])
def test_gradients_against_finite_differences(jax, method, jit):
    def loss(M, a, b, reg):
        result = pot_accel.solve(M, a / a.sum(), b / b.sum(), reg, method, tol=1e-13)
        return (
            result.value + 2 * result.value_linear + (result.plan**2).sum() + result.potential_a[0]
        )

    point = [M, a, b, np.array(0.1)]
    gradient = jax.grad(loss, argnums=(0, 1, 2, 3))
    gradients = (jax.jit(gradient) if jit else gradient)(*map(jax.numpy.asarray, point))
    for k, x in enumerate(point):
        direction = np.random.default_rng(k).normal(size=x.shape)
        up, down = (loss(*point[:k], x + h * direction, *point[k + 1 :]) for h in (1e-6, -1e-6))
        assert (gradients[k] * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_pots_functions_under_jit_and_vmap(jax):
    costs = jax.numpy.stack([M, M**2])

    def solve(cost):
        P, log = ot.sinkhorn(a, b, cost, 0.1, "newton", log=True)
        again = ot.sinkhorn2(a, b, cost, 0.1, "sor", log=True, warmstart=log["warmstart"])[1]
        return P, log["converged"], again["niter"]

    plans, converged, n_iter = jax.jit(jax.vmap(solve))(costs)
    assert converged.all()
    assert not n_iter.any()
    assert_allclose(plans[1], reference(a, b, M**2, 0.1), atol=1e-9)


def test_a_second_derivative_raises(jax):
    def loss(scale):
        return pot_accel.solve(scale * jax.numpy.asarray(M), a, b, 0.1).value

    with pytest.raises((ValueError, TypeError), match=r"JVP|jvp"):
        jax.grad(jax.grad(loss))(1.0)


def test_a_traced_cloud_is_refused(jax):
    with pytest.raises(TypeError, match="dense matrix"):
        jax.grad(lambda X: pot_accel.solve(pot_accel.PointCloud(X, M), reg=1).value)(
            jax.numpy.asarray(M)
        )
