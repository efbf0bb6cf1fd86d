"""Unbalanced, partial and KL Gromov-Wasserstein, against the four-index sum and POT."""

from functools import partial

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import kl_div
from thresholds import both_sides, lowered

import pot_accel

recent_pot = pytest.mark.skipif(ot.__version__ < "0.9.7", reason="earlier ones have other forms")


def spaces(seed, n=8, m=6, is_symmetric=True):
    rng = np.random.default_rng(seed)
    X, Y = rng.random((n, 2)), rng.random((m, 2))
    Ca, Cb = (
        cdist(Z, Z) + 0.1 + 0.1 * (not is_symmetric) * rng.random((len(Z),) * 2) for Z in (X, Y)
    )
    return Ca, Cb, cdist(X, Y), rng.dirichlet(np.full(n, 5)), rng.dirichlet(np.full(m, 5))


def value_and_gradient(Ca, Cb, M, P, loss, alpha=0.5):
    x, y = Ca[:, None, :, None], Cb[None, :, None, :]
    L = (x - y) ** 2 if loss == "square" else kl_div(x, y)
    gradient = np.einsum("ijkl,kl->ij", L, P) + np.einsum("ijkl,ij->kl", L, P)
    return np.vdot(alpha * gradient / 2 + (1 - alpha) * M, P), alpha * gradient + (1 - alpha) * M


@given(
    st.integers(0, 10**6),
    st.sampled_from(["square", "kl"]),
    st.sampled_from([None, 0.3, 0.9]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
)
def test_balanced_and_partial_plans_are_stationary(seed, loss, mass, reg, as_large):
    Ca, Cb, M, a, b = spaces(seed, is_symmetric=seed % 2)
    a[0], a[1] = (0, a[0] + a[1]) if seed % 3 == 0 else a[:2]
    with lowered(as_large):
        result = pot_accel.gromov(Ca, Cb, M, a, b, reg=reg, partial=mass, loss=loss)
    P = result.plan
    value, gradient = value_and_gradient(Ca, Cb, M, P, loss)
    best = pot_accel.solve(gradient, a, b, reg, partial=mass)
    assert result.value == pytest.approx(value, 1e-8)
    assert P.sum() == pytest.approx(mass or 1, 1e-8 if reg else 1e-14)
    assert (P.sum(1) <= a + 1e-8).all()
    assert (P.sum(0) <= b + 1e-8).all()
    assert np.vdot(gradient, P) == pytest.approx(best.value_linear, 1e-6)


@given(
    st.integers(0, 10**6),
    st.sampled_from(["square", "kl"]),
    st.sampled_from([(1, 1), (0.3, 5), (np.inf, 1)]),
    st.booleans(),
)
def test_unbalanced_plans_are_stationary(seed, loss, rho, as_large):
    Ca, Cb, M, a, b = spaces(seed)
    with lowered(as_large):
        result = pot_accel.gromov(Ca, Cb, M, a, 1.3 * b, unbalanced=rho, loss=loss, alpha=0.3)
    P = result.plan
    value, gradient = value_and_gradient(Ca, Cb, M, P, loss, 0.3)
    for axis, w, penalty in zip((1, 0), (a, 1.3 * b), rho, strict=True):
        sums = P.sum(axis)
        if penalty == np.inf:
            assert_allclose(sums, w, 1e-6)
            continue
        value += penalty / 2 * kl_div(np.outer(sums, sums), np.outer(w, w)).sum()
        gradient += penalty * np.expand_dims(
            P.sum() * np.log(sums / w) + sums @ np.log(sums / w), axis
        )
    gradient -= gradient.min(1, keepdims=True) if rho[0] == np.inf else 0
    assert result.value == pytest.approx(value, 1e-8)
    assert gradient.min() > -1e-6
    assert np.vdot(gradient, P) < 1e-6


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("form", [{}, {"partial": 0.5}, {"unbalanced": 1.0}, {"loss": "kl"}])
def test_inf_forbids_a_pair_in_every_form(form, reg):
    Ca, Cb, M, a, b = spaces(1)
    favourite = pot_accel.gromov(Ca, Cb, M, a, b, reg=reg, **form).plan.argmax()
    M.flat[favourite] = np.inf
    result = pot_accel.gromov(Ca, Cb, M, a, b, reg=reg, **form)
    M.flat[favourite] = 1e3
    assert result.plan.flat[favourite] == 0
    assert result.value == pytest.approx(
        pot_accel.gromov(Ca, Cb, M, a, b, reg=reg, **form).value, 1e-6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"M": np.full((8, 6), np.inf)}, "infeasible"),
        ({"loss": "l1"}, "`loss` must be one of"),
        ({"loss": "kl", "Ca": -np.ones((8, 8))}, "negative"),
        ({"partial": 1.5}, "at most"),
        ({"partial": 0.5, "init": np.ones((8, 6))}, "`init`"),
        ({"partial": 0.5, "unbalanced": 1}, "only one"),
        ({"unbalanced": 1e-9, "M": np.ones((8, 6))}, "lost all its mass"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        pot_accel.gromov(**dict(zip(("Ca", "Cb"), spaces(0), strict=False)) | change)


def test_an_unbalanced_loop_that_is_cut_short_warns():
    with pytest.warns(pot_accel.ConvergenceWarning):
        assert pot_accel.gromov(*spaces(0), unbalanced=1, max_iter=1).n_iter == 1


@pytest.mark.parametrize("form", [{"partial": 0.5}, {"unbalanced": 1.0}, {"loss": "kl"}])
def test_gradients_are_those_of_finite_differences(form):
    torch = pytest.importorskip("torch")
    *costs, a, b = spaces(2, 4, 3)

    def value(Ca, Cb, M, alpha):
        return pot_accel.gromov(
            Ca + Ca.T, Cb + Cb.T, 3 * M, a, b, alpha=alpha, tol=1e-11, **form
        ).value

    assert torch.autograd.gradcheck(
        value, [torch.tensor(x, requires_grad=True) for x in (*costs, np.array(0.3))], atol=1e-4
    )


def assert_same(ours, pots, atol=1e-6):
    if isinstance(pots, dict):
        assert ours.keys() == pots.keys()
        keys = [key for key in pots if key.endswith(("_dist", "_cost", "duals"))]
        ours, pots = ([log[key] for key in keys] for log in (ours, pots))
    if isinstance(pots, tuple | list):
        for pair in zip(ours, pots, strict=True):
            assert_same(*pair, atol)
    else:
        assert_allclose(ours, pots, atol=atol)


@recent_pot
@both_sides
def test_pots_functions_end_where_they_did(as_large):
    Ca, Cb, M, a, b = spaces(3)
    module = ot.gromov
    calls = [
        partial(module.gromov_wasserstein, Ca, Cb, a, b, "kl_loss"),
        partial(module.fused_gromov_wasserstein2, M, Ca, Cb, a, b, "kl_loss"),
        partial(module.entropic_gromov_wasserstein, Ca, Cb, a, b, "kl_loss", 0.1),
        partial(module.partial_gromov_wasserstein, Ca, Cb, a, b, 0.6),
        partial(module.partial_fused_gromov_wasserstein2, M, Ca, Cb, a, b, 0.6, "kl_loss"),
        partial(module.entropic_partial_gromov_wasserstein, Ca, Cb, a, b, 0.1, 0.6),
        partial(
            module.fused_unbalanced_gromov_wasserstein,
            Ca,
            Cb,
            a,
            b,
            (1, 2),
            0.1,
            alpha=0.7,
            M=M,
            tol_ot=1e-11,
        ),
    ]
    for call in calls:
        with lowered(as_large), pot_accel.use(exact=True):
            ours = call(log=True)
        assert_same(ours, call(log=True), 1e-5)


@recent_pot
@pytest.mark.parametrize("reg", [None, 0.1])
def test_solve_gromov_states_the_same_problem(reg):
    arrays = spaces(4)
    ours = pot_accel.gromov(*arrays, alpha=0.3, reg=reg, unbalanced=2)
    with pot_accel.use(exact=True):
        assert_allclose(
            ot.solve_gromov(*arrays, alpha=0.3, reg=reg, unbalanced=2).plan, ours.plan, atol=1e-6
        )


@recent_pot
def test_a_method_of_ours_can_be_named_and_pots_gradients_stay():
    torch = pytest.importorskip("torch")
    Ca, Cb, M, a, b = (torch.tensor(x, requires_grad=True) for x in spaces(5))
    call = partial(
        ot.gromov.fused_unbalanced_gromov_wasserstein2, Ca, Cb, a, b, 1, 0.1, alpha=1, M=M
    )
    ours, pots = (
        torch.autograd.grad(call(unbalanced_solver=name), (Ca, M, a)) for name in ("newton", "mm")
    )
    torch.testing.assert_close(ours, pots, atol=1e-5, rtol=1e-4)
