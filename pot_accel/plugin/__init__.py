"""The only code that knows POT's entry points, keyword spellings and log keys."""
