"""Within `use`, POT answers where our code fails. The program's own exceptions pass."""

import signal
import warnings

import numpy as np
import ot
import pytest
from numpy.testing import assert_array_equal
from support import clouds

import pot_accel
from pot_accel.linalg import simplex
from pot_accel.plugin import transforms
from pot_accel.tasks.barycenter import BarycenterTask
from pot_accel.tasks.task import Task

X, Y, a, b = clouds(8, 6)
M = ot.dist(X, Y)


@pytest.fixture(autouse=True)
def _bugs_are_errors():
    """Here they are warnings, as for a user."""


@pytest.fixture
def fail_with(monkeypatch):
    def plant(error):
        def broken(*args, **kwargs):
            raise error

        for task in (Task, BarycenterTask):
            monkeypatch.setattr(task, "run", broken)

    return plant


@pytest.mark.parametrize("error", [ValueError, KeyError, MemoryError, RuntimeWarning])
@pytest.mark.parametrize(
    "program",
    [
        lambda: ot.sinkhorn(a, b, M, 0.1),
        lambda: ot.sinkhorn_unbalanced2(a, b, M, 0.1, 1.0),
        lambda: ot.solve_sample(X, Y, reg=1.0, lazy=True).lazy_plan[:],
        lambda: ot.barycenter(np.c_[a, a], ot.dist(X), 1.0, method="sinkhorn_log"),
        lambda: ot.gromov.entropic_gromov_wasserstein(ot.dist(X), ot.dist(Y), tol=0.1, epsilon=1),
    ],
)
def test_pot_answers_with_one_warning(fail_with, program, error):
    expected = program()
    fail_with(error("a bug"))
    with pot_accel.use(), pytest.warns(UserWarning, match="pot_accel failed") as caught:
        found = program(), program()
    assert_array_equal(found, [expected, expected])
    (warning,) = caught
    assert f"{error.__name__}: {error('a bug')}" in str(warning.message)
    assert warning.filename == __file__


def test_the_short_way_of_emd(monkeypatch):
    expected = ot.emd2(a, b, M)
    monkeypatch.setattr(simplex, "solve_matrix", lambda *_: 1 / 0)
    monkeypatch.setattr(simplex.core, "proved_cost", lambda *_: 1 / 0)
    with pot_accel.use(exact=True), pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert ot.emd2(a, b, M) == expected


def test_a_transform_of_new_samples(monkeypatch):
    with pot_accel.use():
        model = ot.da.SinkhornTransport().fit(Xs=X, Xt=Y)
        expected = model.transform(Xs=X + 1)
        monkeypatch.setattr(transforms, "_follow_potential", lambda call: 1 / 0)
        with pytest.warns(UserWarning, match="ZeroDivisionError"):
            np.testing.assert_allclose(model.transform(Xs=X + 1), expected)


def test_a_named_method_raises(fail_with):
    fail_with(KeyError("a bug"))
    with pot_accel.use(), pytest.raises(KeyError, match="a bug"):
        ot.sinkhorn(a, b, M, 0.1, "auto")


def test_ctrl_c_passes(fail_with):
    fail_with(KeyboardInterrupt())
    with pot_accel.use(), pytest.raises(KeyboardInterrupt):
        ot.sinkhorn(a, b, M, 0.1)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"callback": lambda progress: 1 / 0}, ZeroDivisionError),
        ({"callback": lambda progress: pot_accel.solve(M, reg=-1)}, ValueError),
        ({"callback": lambda: None}, TypeError),
        ({"callback": float}, TypeError),
        ({"sampling": lambda violations: 1 / 0}, ZeroDivisionError),
    ],
)
def test_the_programs_own_function_raises(options, error):
    with pot_accel.use("greedy_stochastic", **options), pytest.raises(error):
        ot.sinkhorn(a, b, M, 0.1)


def test_the_handler_of_a_signal_raises(monkeypatch):
    def give_up(*_):
        raise TimeoutError

    monkeypatch.setattr(Task, "run", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, give_up)
    try:
        with pot_accel.use(), pytest.raises(TimeoutError):
            ot.sinkhorn(a, b, M, 0.1)
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_warning_that_the_program_made_an_error_is_raised():
    with pot_accel.use(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Sinkhorn did not converge: method")
        with pytest.raises(UserWarning, match="did not converge"):
            ot.sinkhorn(a, b, M, 1e-3, numItermax=2)


def test_a_call_that_pot_refuses_too_gets_only_pots_error(fail_with):
    fail_with(KeyError("a bug"))
    with pot_accel.use(), pytest.raises(ValueError, match="shape"):
        ot.sinkhorn(a, a, M, 0.1)
