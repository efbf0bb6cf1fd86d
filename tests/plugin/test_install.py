"""Patching POT, and undoing it."""

import inspect

import ot
import pytest
from numpy.testing import assert_array_equal
from support import problem, python

import pot_accel

a, b, M = problem()


@pytest.fixture
def uninstalled():
    pot_accel.uninstall()
    yield
    pot_accel.install()


@pytest.mark.parametrize(
    "name",
    ["sinkhorn", "sinkhorn_log", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling", "greenkhorn"],
)
@pytest.mark.filterwarnings("ignore:Sinkhorn did not converge")
def test_pots_own_methods_are_untouched(uninstalled, name):
    before, signature = ot.sinkhorn(a, b, M, 0.1, name), inspect.signature(ot.sinkhorn)
    pot_accel.install()
    assert_array_equal(ot.sinkhorn(a, b, M, 0.1, name), before)
    assert inspect.signature(ot.sinkhorn) == signature


def test_installing_twice_and_uninstalling_once(uninstalled):
    code = ot.sinkhorn.__code__
    pot_accel.install()
    pot_accel.install()
    pot_accel.uninstall()
    assert ot.sinkhorn.__code__ is code
    assert ot.sinkhorn.__module__.startswith("ot.")
    with pytest.raises(ValueError, match=r"Unknown method 'newton'\.$"):
        ot.sinkhorn(a, b, M, 0.1, "newton")


def test_wrong_calls_get_pythons_own_errors():
    with pytest.raises(TypeError, match="missing 1 required positional argument: 'reg'"):
        ot.sinkhorn(a, b, M, method="auto")
    with pytest.raises(TypeError, match="unexpected keyword argument 'regg'"):
        ot.solve(M, regg=1, method="auto")


@pytest.mark.parametrize("impostor", [lambda M, cost: None, print])
def test_a_seam_that_looks_wrong_is_skipped(uninstalled, monkeypatch, impostor):
    monkeypatch.setattr(ot, "solve", impostor)
    with pytest.warns(UserWarning, match=r"leaves ot\.solve of POT") as caught:
        pot_accel.install()
    assert len(caught) == 1
    assert ot.sinkhorn(a, b, M, 0.1, "sor", log=True)[1]["method"] == "sor"


@pytest.mark.parametrize("options", [{}, {"sampling": lambda violations: violations}])
def test_installing_again_keeps_all_of_enable(options):
    heard = []
    pot_accel.enable("greedy_stochastic", callback=heard.append, **options)
    try:
        pot_accel.install()
        ot.sinkhorn(a, b, M, 1.0)
    finally:
        pot_accel.disable()
    assert heard


def test_an_earlier_import_a_reload_and_a_fresh_worker():
    code = """
        from ot import sinkhorn
        import importlib, pot_accel
        importlib.reload(pot_accel)
        from joblib import Parallel, delayed
        arguments = [], [], [[0, 1], [1, 0]], 1.0, "newton"
        plans = [sinkhorn(*arguments), *Parallel(2)([delayed(sinkhorn)(*arguments)])]
        print(*(plan[0, 0].round(4) for plan in plans))
    """
    assert python(code) == "0.3655 0.3655"
