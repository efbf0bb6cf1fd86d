"""Checks of arguments, limits of the machine, and the errors and warnings that they raise."""
