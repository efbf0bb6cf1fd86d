"""What is done with a finished plan: rounding it, and applying it without a matrix."""
