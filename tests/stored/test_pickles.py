"""Results that were stored by any release open whole."""

import copy
import io
import pickle
import pickletools
import zipfile
from pathlib import Path

import numpy as np
import ot
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import clouds, host, python

import pot_accel

FORMAT_1, FORMAT_2 = (zipfile.Path(Path(__file__).with_name(f"format_{k}.zip")) for k in (1, 2))
X, Y, a, b = clouds(12, 12)


def each_stored(suffix):
    """Run a test for each entry of this kind, in every format."""
    entries = [
        x for each in (FORMAT_1, FORMAT_2) for x in each.iterdir() if x.name.endswith(suffix)
    ]
    return pytest.mark.parametrize(
        "entry", entries, ids=lambda x: f"{Path(x.root.filename).stem}-{x.name}"
    )


def load(entry):
    if (library := entry.name.partition("-")[0]) in ("jax", "torch"):
        pytest.importorskip(library)
    return pickle.loads(entry.read_bytes())


def beside(entry, name):
    """The arrays that the release gave."""
    return np.load(io.BytesIO(entry.root.read(f"{name}.npz")))


@pytest.mark.parametrize("again", [False, True])
@each_stored(".result")
def test_a_stored_result(entry, again):
    name, library = entry.name, entry.name.partition("-")[0]
    result, expected = load(entry), beside(entry, name.rpartition("-")[0])
    result = pickle.loads(pickle.dumps(result)) if again else result
    plan = expected["plan"]
    tol = 1e-6 if plan.dtype == np.float32 else 1e-12
    assert np.asarray(result.plan).dtype == plan.dtype
    assert type(result.plan).__module__.startswith(
        library if library in ("jax", "torch") else "numpy"
    )
    assert_allclose(result.plan, plan, atol=tol)
    assert_allclose(result.lazy_plan[2:7, 1], plan[2:7, 1], atol=tol)
    assert_allclose(result.apply(np.arange(12)), expected["applied"], atol=100 * tol)
    assert_allclose(result.apply_transpose(np.ones(12)), plan.sum(0), atol=100 * tol)
    assert_allclose(result.marginal_a, plan.sum(1), atol=100 * tol)
    assert_allclose(result.sparse_plan.sum(), plan.sum(), atol=1e-5)
    assert_array_equal(result.potentials or [], expected["potentials"])
    numbers = [result.value, result.value_linear, result.error, result.n_iter]
    assert_array_equal(numbers, expected["numbers"])
    assert_array_equal(result.log.get("err") or result.log["loss"], expected["err"])
    assert library.startswith("gromov") == ("value_quad" in expected)
    assert "value_quad" not in expected or result.value_quad == expected["value_quad"]
    assert (result.converged, result.status) == (True, "Converged")
    assert (result.lower_bound is None) == ("-0.1-" in name or library == "gromov")
    assert getattr(result, "label", None) == (name.split("-")[0] if "used" in name else None)


@each_stored(".cost")
def test_a_stored_cost(entry):
    plan = beside(entry, entry.name.replace(".cost", "-0.1"))["plan"]
    assert_allclose(pot_accel.solve(*load(entry), 0.1).plan, plan, atol=1e-7)


def test_a_stored_barycenter():
    entry = FORMAT_2 / "barycenter"
    result, expected = load(entry), beside(entry, "barycenter")
    assert_array_equal(result.barycenter, expected["barycenter"])
    assert_array_equal(result.potentials, expected["potentials"])
    assert (result.converged, result.status, result.log["err"][-1]) == (
        True,
        "Converged",
        result.error,
    )


def test_unpickling_needs_no_import():
    code = f"""
        import pickle, zipfile
        data = zipfile.ZipFile({FORMAT_1.root.filename!r}).read("grid-0.1-used.result")
        print(pickle.loads(data).plan.sum().round(6))
    """
    assert python(code) == "3.0"


@pytest.mark.parametrize("reg", [0.1, 0])
@pytest.mark.parametrize(
    "cost",
    [
        ot.dist(X, Y),
        pot_accel.PointCloud(X, Y),
        pot_accel.PointCloud(X, Y, ot.dist),
        pot_accel.Grid((3, 4)),
        scipy.sparse.csr_matrix(ot.dist(X, Y)),
    ],
)
def test_a_new_pickle_names_no_inner_class(cost, reg):
    result = pot_accel.solve(cost, a, b, reg)
    applied = result.apply(Y)
    data = pickle.dumps(result, protocol=2)
    names = {name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert {name for name in names if "pot_accel" in name} == {"pot_accel.result Result"}
    assert_array_equal(pickle.loads(data).apply(Y), applied)


@pytest.mark.parametrize("lazy", [False, True])
def test_torch_results(lazy):
    torch = pytest.importorskip("torch")
    x, y = torch.tensor(X).float().requires_grad_(), torch.tensor(Y).float()
    result = pot_accel.solve(pot_accel.PointCloud(x, y) if lazy else ot.dist(x, y), reg=0.1)
    assert copy.copy(result).value.requires_grad
    loaded = pickle.loads(pickle.dumps(result))
    for field in ("plan", "value", "potential_a"):
        assert getattr(loaded, field).dtype == torch.float32
        assert_array_equal(host(getattr(loaded, field)), host(getattr(result, field)))


def test_a_later_format_is_refused():
    result = pot_accel.solve(ot.dist(X, Y), reg=1)
    with pytest.raises(ValueError, match="format 99, by a later pot_accel"):
        result.__setstate__(result.__getstate__() | {"format": 99})
