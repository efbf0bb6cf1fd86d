"""POT's partial transport by name and within `use`. See also `test_differential.py`."""

import logging
from functools import partial

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import clouds, problem
from thresholds import both_sides, lowered

import pot_accel

a, b, M = problem(12, 9)
entropic = ot.partial.entropic_partial_wasserstein


@pytest.mark.parametrize("name", ["auto", "newton", "rna"])
@pytest.mark.parametrize("mass", [None, 0.95])
def test_by_name(name, mass):
    plan, log = entropic(a, 2 * b, M, 0.1, mass, method=name, log=True)
    assert_allclose(plan, entropic(a, 2 * b, M, 0.1, mass), atol=1e-12)
    assert log["partial_w_dist"] == pytest.approx((plan * M).sum())
    assert log["method"] in (("rna", "newton") if name == "auto" else (name,))


@both_sides
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_default_tolerance_means_rounding_and_draws_no_warning(dtype, as_large):
    with lowered(as_large), pot_accel.use():
        plan = entropic(*(x.astype(dtype) for x in (a, b, M)), 1e-3, 0.9)
    excess = max((plan.sum(1) - a).max(), (plan.sum(0) - b).max(), abs(plan.sum() - 0.9))
    assert excess < (1e-6 if dtype == "f4" else 1e-12)


def test_a_miss_still_warns():
    with pytest.warns(UserWarning, match="did not converge"):
        entropic(a, b, M, 1e-3, 0.9, numItermax=2, method="auto")


@pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge")
def test_the_inner_solves_of_partial_gromov(caplog):
    X, Y, p, q = clouds(8, 7)
    function = getattr(ot.gromov, "entropic_partial_gromov_wasserstein", None)
    function = function or ot.partial.entropic_partial_gromov_wasserstein  # before POT 0.9.5
    program = partial(function, ot.dist(X), ot.dist(Y), p, q, 0.3, 0.6, numItermax=3)
    with pot_accel.use(), caplog.at_level(logging.INFO, "pot_accel"):
        plan = program()
    assert "wasserstein: solved by 'auto'" in caplog.text
    assert_allclose(
        plan, program(), atol=1e-4
    )  # Our first steps are only as exact as they need be.


@both_sides
@pytest.mark.parametrize("shift", [0, -5])
def test_exact_keeps_whole_flows_and_runs_to_the_end(shift, as_large):
    p, q = np.ceil(50 * a), np.ceil(50 * b)
    with lowered(as_large), pot_accel.use(exact=True):
        plan = ot.partial.partial_wasserstein(p, q, M + shift, 31, numItermax=2)
    assert (plan == pot_accel.solve(M, p, q, partial=31).plan).all()


def test_an_infinite_cost_does_not_become_a_nan():
    cost, w = np.array([[np.inf, 1], [2, 3]]), np.ones(2)
    with pot_accel.use(exact=True), np.errstate(invalid="ignore"):
        assert ot.partial.partial_wasserstein(w, w, cost, 1).tolist() == [[0, 1], [0, 0]]
        with pytest.raises(ValueError, match="infinite costs"):
            ot.partial.partial_wasserstein2(w, w, cost, 1)


@pytest.mark.parametrize("mass", [0.0, 1e-9, 1e-6, 0.5])
@pytest.mark.parametrize("dummies", [1, 3])
def test_float32_with_a_negative_cost(mass, dummies):
    for seed in range(8):
        cost = np.random.default_rng(seed).random((11, 5)).astype("f4") - np.float32(0.1)
        p, q = (ot.unif(size).astype("f4") for size in cost.shape)
        with pot_accel.use(exact=True):
            plan = ot.partial.partial_wasserstein(p, q, cost, mass, nb_dummies=dummies)
        assert_allclose(plan, pot_accel.solve(cost, p, q, partial=mass).plan, atol=3e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_cost_of_minus_infinity_gets_pots_plan():
    program = partial(ot.partial.partial_wasserstein, a, b, np.where(M[0, 1] == M, -np.inf, M), 0.5)
    with pot_accel.use(exact=True):
        plan = program()
    assert_allclose(plan, program())


@pytest.mark.parametrize("mass", [0.5, np.float32(0.5), np.float64(0.5), None])
@pytest.mark.parametrize(
    "name", ["entropic_partial_wasserstein", "logscale", "partial_wasserstein"]
)
def test_float32_with_any_type_of_mass_has_pots_dtype(name, mass):
    name = name.replace("logscale", "entropic_partial_wasserstein_logscale")
    if not hasattr(ot.partial, name):
        pytest.skip("this POT does not have it")
    arrays = (x.astype("f4") for x in (0.9 * a, 0.9 * b, M))
    options = {"reg": 0.1, "numItermax": 50} if "entropic" in name else {}
    program = partial(getattr(ot.partial, name), *arrays, m=mass, **options)
    with pot_accel.use(exact=True):
        plan = program()
    assert plan.dtype == program().dtype
