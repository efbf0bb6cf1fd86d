"""What the examples in docstrings may take for granted."""

import pytest

import pot_accel

# These import optional packages, and hold no examples.
collect_ignore_glob = [
    "pot_accel/autodiff/jax.py",
    "pot_accel/autodiff/torch",
    "pot_accel/costs/cluster.py",
    "pot_accel/costs/distributed.py",
    "pot_accel/costs/tensors.py",
    "pot_accel/pairs/cluster.py",
    "tests/absent",
    "tests/counting_device.py",
]


@pytest.fixture(autouse=True)
def _import_for_doctests(doctest_namespace):
    doctest_namespace["pot_accel"] = pot_accel
