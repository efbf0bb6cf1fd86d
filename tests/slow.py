"""The cases that only ``pytest -m slow`` runs. Other cases of the same code always run.

Most are of JAX, which compiles each of POT's operations, and each of ours outside of ``jit``.
"""

import re

_JAX_SEAMS = (
    "ot.bregman:sinkhorn2|ot:solve|ot:solve_batch|ot:emd2|ot.bregman._barycenter:barycenter"
)
_PATTERNS = (
    rf"test_stock_against_use\[(?!({_JAX_SEAMS})-jax-float32).*-jax-",
    r"test_every_mode_against_unrolled_sinkhorn\[((fwd|rev) \w+-False|fwd fwd|rev fwd)",
    r"test_backends\[jax-float64",
    r"test_the_headline_of_kemertas_et_al",
    r"test_a_solve_takes_two_kilobytes_a_point_and_a_result_one_copy\[0\.003",
)
SLOW = re.compile("|".join(_PATTERNS))
