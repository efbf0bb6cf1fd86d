"""From what the caller passed to checked costs and weights."""
