"""How the kernel ``exp(g - M / reg)`` is stored, and how it is kept from overflowing."""
