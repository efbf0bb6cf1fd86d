"""Conjugate gradients, the Hessian and its preconditioners, and a line search."""
