from functools import cache, partial

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import problem, python, reference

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


def unrolled(jax, M, a, b, reg):
    """Textbook Sinkhorn in the log domain, for JAX to differentiate through."""
    jnp, logsumexp = jax.numpy, jax.nn.logsumexp

    def sweep(_, f):
        g = jnp.log(b) - logsumexp(f[:, None] - M / reg, 0)
        return jnp.log(a) - logsumexp(g - M / reg, 1)

    f = jax.lax.fori_loop(0, 300, sweep, 0 * a)
    return b * jax.nn.softmax(f[:, None] - M / reg, 0)


def derivative(jax, plan_of, modes, jit):
    def function(x):
        cost, u = M * x[0] + x[1] * M**2, jax.nn.softmax(x[2] * a)
        plan = plan_of(cost, u, jax.nn.softmax(x[3] * b), x[4])
        return (plan * cost).sum() + (plan**2).sum()

    for mode in modes:
        function = getattr(jax, f"jac{mode}")(function)
    return (jax.jit(function) if jit else function)(jax.numpy.array([1, 0.5, 2, 3, 0.3]))


@cache
def unrolled_derivative(jax, order):
    return derivative(jax, partial(unrolled, jax), ["fwd"] * order, jit=True)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("modes", ["fwd", "rev", "fwd rev", "rev rev", "fwd fwd", "rev fwd"])
def test_every_mode_against_unrolled_sinkhorn(jax, modes, jit):
    def plan_of(M, a, b, reg):
        return ot.sinkhorn(a, b, M, reg, "auto", stopThr=1e-13)

    ours = derivative(jax, plan_of, modes.split(), jit)
    assert_allclose(ours, unrolled_derivative(jax, len(modes.split())), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("jit", [False, True])
def test_zero_weights_forbidden_pairs_and_the_entropy_of_the_plan(jax, jit):
    def loss(M, u):
        plan = ot.sinkhorn(u, b, M, 0.1, "auto", stopThr=1e-13)
        return jax.scipy.special.entr(plan[1:]).sum()

    cost, u = np.where(np.eye(6, 5, -1), np.inf, M), np.r_[0, a[1:] / a[1:].sum()]
    gradient = (jax.jit(jax.grad(loss)) if jit else jax.grad(loss))(jax.numpy.asarray(cost), u)
    up, down = (float(loss(cost + h * M, u)) for h in (1e-6, -1e-6))
    assert (gradient * M).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_exact_transport_and_checkpointing(jax):
    loss = jax.checkpoint(lambda M, reg: pot_accel.solve(M, a, b, reg, rtol=1e-9).value)
    assert_allclose(jax.jit(jax.grad(loss))(M, 0.0), ot.emd(a, b, M), atol=1e-6)
    assert_allclose(
        jax.vmap(jax.grad(loss), (None, 0))(M, jax.numpy.array([0.1]))[0],
        reference(a, b, M, 0.1),
        atol=1e-9,
    )


def test_bfloat16_under_jit(jax):
    cost = jax.numpy.asarray(M, "bfloat16")
    value, gradient = jax.jit(jax.value_and_grad(lambda M: pot_accel.solve(M, reg=0.1).value))(cost)
    plan = reference(ot.unif(6), ot.unif(5), np.asarray(cost, float), 0.1)
    assert (value.dtype, gradient.dtype) == ("float32", "bfloat16")
    assert_allclose(np.asarray(gradient, float), plan, rtol=1e-2)


def test_results_return_to_the_inputs_device(jax):
    code = """
        import jax, numpy as np, ot, pot_accel
        M = jax.device_put(np.random.rand(4, 4), jax.devices()[1])
        loss = lambda M: pot_accel.solve(M, reg=0.1).value_linear
        found = pot_accel.solve(M, reg=0.1).plan, jax.jit(loss)(M), *jax.value_and_grad(loss)(M)
        print({device.id for x in found for device in x.devices()})
        mesh = jax.sharding.Mesh(jax.devices(), "rows")
        M = jax.device_put(M, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows")))
        print(len((pot_accel.solve(M, reg=0.1).plan * M).devices()))
    """
    env = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    env["POT_BACKEND_DISABLE_PYTORCH"] = "1"
    assert python(code, frameworks=True, env=env).splitlines() == ["{1}", "2"]


def test_a_traced_cloud_is_refused(jax):
    with pytest.raises(TypeError, match="dense matrix"):
        jax.grad(lambda X: pot_accel.solve(pot_accel.PointCloud(X, M), reg=1).value)(
            jax.numpy.asarray(M)
        )
