"""The short ways for small calls give what POT's own code gives."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import clouds, problem, unit

import pot_accel
from pot_accel.plugin import seams
from pot_accel.tasks.task import Task

SIZES = st.integers(1, 40)


def exactly(function, *arguments, **options):
    """In `use`, with no way but the short one."""
    with pytest.MonkeyPatch.context() as patch, pot_accel.use(exact=True):
        patch.delattr(Task, "run")
        return function(*arguments, **options)


@given(SIZES, SIZES, st.integers(0, 10**6), st.sampled_from([1, 7]))
def test_plans_and_logs(n, m, seed, mass):
    a, b, M = problem(n, m, seed)
    a, b = mass * a, mass * b
    (P, log), (Q, pots) = exactly(ot.emd, a, b, M, log=True), ot.emd(a, b, M, log=True)
    assert_allclose(P, Q, atol=1e-13)
    assert log.keys() == pots.keys()
    for name in ("cost", "u", "v"):
        assert_allclose(log[name], pots[name], atol=1e-11)
    assert exactly(ot.emd2, a, b, M) == pytest.approx(pots["cost"], rel=1e-12)
    assert_array_equal(exactly(ot.solve, M, a, b).plan, P)


def test_zero_weights():
    a, b, M = problem()
    a[::3], b[1] = 0, 0
    a, b = unit(a), unit(b)
    assert_allclose(exactly(ot.emd, a, b, M), ot.emd(a, b, M), atol=1e-14)
    with pot_accel.use(exact=True):
        log = ot.emd(a, b, M, log=True)[1]
    assert (log["u"][:, None] + log["v"] <= M + 1e-14).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_torch_gets_pots_gradients(dtype):
    torch = pytest.importorskip("torch")
    inputs = [torch.tensor(x, dtype=getattr(torch, dtype), requires_grad=True) for x in problem()]
    torch.testing.assert_close(
        torch.autograd.grad(3 * exactly(ot.emd2, *inputs), inputs),
        torch.autograd.grad(3 * ot.emd2(*inputs), inputs),
    )


def test_masses_that_differ_are_refused_as_by_pot():
    a, b, M = problem()
    with pot_accel.use(exact=True), pytest.raises(AssertionError, match="same sum"):
        ot.emd(a, b * (1 + 2e-6), M)


def test_outside_use_the_arguments_of_emd_are_not_looked_at(monkeypatch):
    monkeypatch.delattr(seams, "Call")
    assert ot.emd2([], [], 1 - np.eye(3)) == 0


@pytest.mark.parametrize("batch_size", [1, 7, 128])
def test_new_points_follow_the_nearest_bit_for_bit(batch_size):
    X, Y, _, _ = clouds()
    X[1] = X[0]  # a tie
    model, new = ot.da.EMDTransport().fit(Xs=X, Xt=Y), np.r_[X, clouds(seed=1)[0]]

    def mapped():
        return (
            model.transform(Xs=new, batch_size=batch_size),
            model.inverse_transform(Xt=new, batch_size=batch_size),
        )

    with pot_accel.use():
        found = mapped()
    assert_array_equal(found, mapped())


@pytest.mark.parametrize("norm", [None, "median", "max", "log"])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
def test_new_points_follow_the_potential(metric, norm):
    X, Y, _, _ = clouds(d=3)

    def mapped():
        model = ot.da.SinkhornTransport(0.2, metric=metric, norm=norm, tol=1e-12).fit(Xs=X, Xt=Y)
        return np.r_[model.transform(Xs=X + 0.1), model.inverse_transform(Xt=Y + 0.1)]

    with pot_accel.use():
        found = mapped()
    assert_allclose(found, mapped(), 1e-9)


@pytest.mark.parametrize("route", ["emd2", "matrix", "cloud"])
@pytest.mark.parametrize("seed", [1, 4])
def test_exact_slopes_at_zeros_on_both_sides_are_those_from_above(route, seed):
    torch = pytest.importorskip("torch")
    X, Y, a, b = clouds(6, 6, seed=seed)
    a, b, M = unit(np.r_[0, 0, a[2:]]), unit(np.r_[0, 0, b[2:]]), ot.dist(X, Y)
    tensors = [torch.tensor(w, requires_grad=True) for w in (a, b)]
    if route == "emd2":
        with pot_accel.use(exact=True):
            value, log = ot.emd2(*tensors, torch.tensor(M), log=True)
        assert (log["u"][:, None] + log["v"] <= torch.tensor(M) + 1e-15).all()
    else:
        cost = M if route == "matrix" else pot_accel.PointCloud(X, Y)
        value = pot_accel.solve(cost, *tensors, reg=0).value
    value.backward()
    for k in range(2):
        way = 1e-7 * (np.eye(6)[k] - np.eye(6)[5])
        for tensor, moved in zip(tensors, [(a + way, b), (a, b + way)], strict=True):
            change = ot.emd2(*moved, M) - ot.emd2(a, b, M)
            assert tensor.grad.numpy() @ way == pytest.approx(change, rel=1e-6)
