"""Measurements of speed and memory, and the papers' experiments. See ``python -m benchmarks -h``."""
