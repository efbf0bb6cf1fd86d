"""The tests that only ``pytest -m slow`` runs. Most are further cases of one that always runs."""

import re

_JAX_SEAMS = (
    "ot.bregman:sinkhorn2|ot:solve|ot:solve_batch|ot:emd2|ot.bregman._barycenter:barycenter"
)
_PATTERNS = (
    # JAX compiles each of POT's operations, and each of ours outside of `jit`.
    rf"test_stock_against_use\[(?!({_JAX_SEAMS})-jax-float32).*-jax-",
    r"test_every_mode_against_unrolled_sinkhorn\[((fwd|rev) \w+-False|fwd fwd|rev fwd)",
    r"test_backends\[jax-float64",
    # Each of these starts several interpreters.
    r"test_the_launcher_reaches_children_and_theirs\[(import|-fork)",
    r"test_either_import_order_and_a_fresh_worker\[import",
    r"test_a_damaged_file_is_replaced\[<lambda>0",
    r"test_with_nowhere_to_write",
    r"test_concurrent_first_runs",
    r"test_ctrl_c_ends_the_iteration_in_which_it_comes\[(?!newton)",
    r"test_a_worker_dies_in_mid_solve\[array",
    # And these take very many iterations.
    r"test_the_headline_of_kemertas_et_al",
    r"test_a_huge_cost_that_the_plan_must_pay\[sor",
    r"test_infeasible_pattern\[sor",
    r"test_photographs\[(mdot_pncg|greedy)",
    r"test_exact_transport_is_never_wrong\[newton-(far|huge)",
    r"test_synchronisations_per_sweep\[greedy",
)
SLOW = re.compile("|".join(_PATTERNS))
