"""All pairs of two collections: loops above the solves."""
