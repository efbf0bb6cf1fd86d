"""What the examples in docstrings may take for granted."""

import pytest

import pot_accel


@pytest.fixture(autouse=True)
def _import_for_doctests(doctest_namespace):
    doctest_namespace["pot_accel"] = pot_accel
