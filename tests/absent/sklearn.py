"""Hides scikit-learn from a fresh interpreter. POT would spend half of its import on it."""

raise ImportError("scikit-learn is hidden from this process")
