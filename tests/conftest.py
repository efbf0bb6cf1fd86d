import gc
import inspect
import os
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import numpy as np
import ot
import pytest
from hypothesis import settings
from slow import SLOW
from support import METHODS

# For the processes that pytest-xdist and the tests start, which already keep every core busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = ["strict_cupy.py"]  # It needs CuPy, and holds no examples.

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


if ot.backend.cp and not ot.backend.cp.is_available():
    # Its constructor needs a GPU, and POT calls it for any argument that no other backend takes.
    ot.backend._BACKENDS["CupyBackend"] = object.__new__(ot.backend.CupyBackend)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW.match(item.name):
            item.add_marker(pytest.mark.slow)
        # So that `-k torch` finds every test that asks for torch, whatever its name.
        code = getattr(inspect.unwrap(getattr(item, "function", None)), "__code__", None)
        if code and "torch" in code.co_consts:
            item.extra_keyword_matches.add("torch")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would search all that has been imported.


@pytest.fixture(autouse=True)
def _bugs_are_errors():
    """Within `use`, POT answers where we fail. No test's filter of warnings may hide that."""
    with mock.patch("pot_accel.plugin.routing.warn", pytest.fail):
        yield


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def quick_logsumexp(monkeypatch):
    """For POT's barycenters on tiny NumPy arrays, which spend their time in SciPy's checks."""

    def logsumexp(_backend, logs, axis=None, keepdims=False):
        return np.logaddexp.reduce(logs, axis, keepdims=keepdims)

    monkeypatch.setattr(ot.backend.NumpyBackend, "logsumexp", logsumexp)


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # Compiling is most of the time.
    return jax


@pytest.fixture
def cupy(monkeypatch):
    """CuPy, with the stand-in of `strict_cupy` for the GPU."""
    cupy = pytest.importorskip("cupy")
    if cupy.is_available():
        pytest.skip("the stand-in needs a machine without a GPU")
    import_module("strict_cupy").install(monkeypatch)
    return cupy


@pytest.fixture(
    params=[
        *("numpy", "numpy-device", "torch", "torch-device", "jax", "cupy"),
        *("cupy-cuda", "torch-cuda"),
    ]
)
def backend(request):
    """Every way to hold an array: ``array`` converts from NumPy, and ``options`` go with it."""
    name, _, variant = request.param.partition("-")
    array = np.array
    if request.param == "cupy":
        array = request.getfixturevalue("cupy").asarray
    elif name == "jax":
        array = request.getfixturevalue("jax").numpy.asarray
    elif name == "cupy":
        cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
        if not cupy.is_available():
            pytest.skip("CuPy finds no CUDA device")
        array = cupy.asarray
    elif name == "torch":
        torch = pytest.importorskip("torch")
        if variant == "cuda" and not torch.cuda.is_available():
            pytest.skip("torch finds no CUDA device")

        def array(values):
            return torch.tensor(values, device="cuda" if variant == "cuda" else "cpu")

    return SimpleNamespace(array=array, options={"compiled": False} if variant == "device" else {})
