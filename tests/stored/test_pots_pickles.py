"""What a program written for POT pickles must open where only POT is installed."""

import copy
import pickle

import ot
import pytest
from numpy.testing import assert_array_equal
from support import clouds, python

import pot_accel
from pot_accel.plugin.table import SEAMS

X, Y, a, b = clouds(8, 6)
M = ot.dist(X, Y)


@pytest.mark.parametrize("library", ["pickle", "cloudpickle"])
def test_every_patched_function_has_pots_own_pickle(library):
    dumps = pytest.importorskip(library).dumps
    functions = [seam.function() for seam in SEAMS if seam.is_expected()]
    pot_accel.uninstall()
    try:
        expected = list(map(dumps, functions))
    finally:
        pot_accel.install()
    assert list(map(dumps, functions)) == expected


def test_an_earlier_pickle_of_a_patched_function():
    assert pickle.loads(b"cpot_accel.plugin.patched\nemd2\n.") is ot.emd2


def test_answers_within_use_open_without_us(tmp_path):
    with pot_accel.use():
        result = ot.solve(M, a, b, 0.1)
        result.label = "mine"
        others = (
            ot.emd2,
            ot.sinkhorn(a, b, M, 0.1, log=True),
            ot.solve_sample(X, Y, reg=0.1, unbalanced=1),
            ot.da.SinkhornTransport(log=True).fit(Xs=X, Xt=Y),
        )
    (tmp_path / "stored").write_bytes(pickle.dumps((result, others)))
    code = """
        import pathlib, pickle, sys
        sys.modules["pot_accel"] = None
        result, _ = pickle.loads(pathlib.Path("stored").read_bytes())
        print(type(result).__name__, result.marginal_a.sum().round(6), result.value, result.label)
        print(result.converged)
    """
    assert python(code, cwd=tmp_path) == f"OTResult 1.0 {result.value} mine\nTrue"
    assert_array_equal(copy.deepcopy(result).apply(Y), result.apply(Y))
