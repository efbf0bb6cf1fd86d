"""Gromov-Wasserstein: loops that solve one linear transport problem after another."""
