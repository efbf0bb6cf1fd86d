"""The caller's backend, dtype and device, and the array operations that work on all of them."""
