"""Transport on a line, and between the projections of points onto lines."""
