"""Numba loops and the threads that run them. Nothing is compiled on import."""
