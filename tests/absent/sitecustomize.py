"""Hides scipy.stats from a fresh interpreter. POT imports it only to make sample data, slowly."""

import sys
from types import SimpleNamespace

sys.modules["scipy.stats"] = SimpleNamespace(multivariate_normal=None, ortho_group=None)
