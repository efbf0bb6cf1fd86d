"""The thin way into the compiled solver, for ``auto`` on small matrices in host memory."""

from typing import NamedTuple

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..compiled import core, threads
from ..engine.settings import Settings
from ..guards import memory
from ..result import Result
from .inputs import Inputs, host_matrix, plain_weights
from .results import build_result
from .small_reports import UNFINISHED, compiled_options, report_of

_ALONE = 2**18  # entries: beyond this one problem gains more from threads than it loses to Python
_IN_A_BATCH = 2**20  # the same where each thread has problems of its own
_WORK_PER_ENTRY = 40  # the multiplications of an easy solve, by which threads are chosen
_WORK_PER_PROBLEM = 20_000  # and those that its calls and allocations are worth
_LONGEST_CALL = 2**28  # multiplications in one compiled call, so that Ctrl-C is heard


class Solved(NamedTuple):
    """What the compiled solver wrote, with a leading axis. Some problems may be unfinished."""

    plans: np.ndarray
    f: np.ndarray
    g: np.ndarray
    parts: list[core.Reports]
    """Those of consecutive stretches of the batch."""
    reg: float

    def result(self, kind: ArrayKind, name: str, settings: Settings) -> Result | None:
        """The result of a single problem, with its warning; None if it is unfinished."""
        plans, f, g, parts, reg = self
        if (found := parts[0].worst).outcome == UNFINISHED:
            return None
        arrays = plans[0] if len(plans) else None, f[0], g[0], found.value, found.value_linear
        return build_result(kind, arrays, found.mass, report_of(found, reg, name, settings))


def solve(
    inputs: Inputs, reg: float, count: int | None, settings: Settings, dtype: str, keep_plan: bool
) -> Solved | None:
    """Try one problem, or a batch of ``count``. Returns None for what is not of the usual kind."""
    M = host_matrix(inputs.M, _IN_A_BATCH if count else _ALONE, batched=bool(count))
    if M is None or (weights := plain_weights(inputs, M.shape[-2:], count)) is None:
        return None
    if (solver := inputs.formulation.compiled(inputs.a, inputs.b, dtype, settings)) is None:
        return None
    (n, m), total, warm = M.shape[-2:], count or 1, inputs.log_v is not None
    f, g = np.empty((total, n)), np.empty((total, m))
    if warm and not _copy_warm_start(inputs, count, f, g):
        return None
    if count and keep_plan:
        memory.require_plan((total, n, m))
    plans = np.empty((total * keep_plan, n, m))
    options = compiled_options(settings, reg, dtype)
    arguments = options, M.reshape(-1, n, m), *weights, warm, plans, f, g
    if total == 1:
        return Solved(plans, f, g, [solver(*arguments, 0, 1)], reg)
    work = total * (_WORK_PER_ENTRY * n * m + _WORK_PER_PROBLEM)
    with threads.limited(settings.n_threads):
        shares = threads.shares(work)  # With more parts than threads, none waits long.
        parts = threads.split(total, max(2 * shares if shares > 1 else 1, work // _LONGEST_CALL))
        reports = threads.run(lambda part: solver(*arguments, part.start, part.stop), parts)
    return Solved(plans, f, g, reports, reg)


def _copy_warm_start(inputs: Inputs, count: int | None, f: np.ndarray, g: np.ndarray) -> bool:
    """Returns False if its shapes do not fit."""
    for given, out in ((inputs.log_u, f), (inputs.log_v, g)):
        start = to_host("the warm start", given)
        if start.shape not in (out.shape[1:], out.shape if count else None):
            return False
        out[:] = start
    return True
