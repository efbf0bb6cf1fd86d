"""The mathematics: one file for each problem, in operations that both torch and JAX have."""
