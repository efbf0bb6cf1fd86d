"""Speed, memory and the papers' experiments. See ``python -m benchmarks -h``."""
