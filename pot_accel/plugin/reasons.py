"""Why a call is left to POT, and what would bring it to us, where several hooks say the same."""

COUNTS_ITERATIONS = "Its tolerance asks for a fixed number of iterations. Pass at least 1e-15."
NEEDS_EXACT = "It needs `exact`: run with --exact."
ON_A_DEVICE = "The arrays are on a device. Move them to the CPU."
