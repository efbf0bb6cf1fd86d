"""One call of a solver: by the general engine, by one compiled call if it is small, or a batch."""
