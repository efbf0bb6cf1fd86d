"""The thin way into the compiled solver, for ``auto`` on small matrices in host memory."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import contiguous
from ..arrays.kind import ArrayKind, to_host
from ..compiled import core, threads, tuning
from ..engine.loop import Stop
from ..engine.method import Method
from ..engine.report import fail
from ..engine.settings import Settings
from ..engine.stages import shortfall
from ..guards import memory
from ..inputs.weights import mass_slack
from ..result import Result
from ..solvers.auto import Auto
from .inputs import Inputs, host_matrix, weight_rows

_ALONE = 2**18  # entries: beyond this one problem gains more from threads than it loses to Python
_IN_A_BATCH = 2**20  # the same where each thread has problems of its own
_WORK_PER_ENTRY = 40  # the multiplications of an easy solve, by which threads are chosen
_WORK_PER_PROBLEM = 20_000  # and those that its calls and allocations are worth
_LONGEST_CALL = 2**28  # multiplications in one compiled call, so that Ctrl-C is heard
_DEFAULT = Auto()


class Figures(NamedTuple):
    """The row of numbers that the compiled solver writes for a problem."""

    end: float
    error: float
    tol: float
    mass: float
    value: float
    value_linear: float
    n_iter: float
    n_sweeps: float
    n_stages: float
    n_rna: float
    n_rejected: float
    n_newton: float
    in_newton: float
    plain_sinkhorn: float


class Found(NamedTuple):
    """What the compiled solver wrote, with a leading axis. Some problems may be unfinished."""

    reg: float
    plans: np.ndarray
    f: np.ndarray
    g: np.ndarray
    figures: np.ndarray
    histories: np.ndarray

    def result(self, kind: ArrayKind, name: str, settings: Settings) -> Result | None:
        """The result of a single problem, with its warning; None if it is unfinished."""
        figures, convert = Figures(*self.figures[0].tolist()), kind.convert
        if figures.end == core.UNFINISHED:
            return None
        return Result(
            kind,
            convert(self.plans[0]) if len(self.plans) else None,
            potentials=(convert(self.f[0]), convert(self.g[0])),
            value=convert(figures.value),
            value_linear=convert(figures.value_linear),
            **self.report(0, figures, name, settings),
        )

    def report(self, k: int, figures: Figures, name: str, settings: Settings) -> dict[str, Any]:
        """`engine.report.report` for one problem."""
        n_iter, n_sweeps, stages = int(figures.n_iter), int(figures.n_sweeps), int(figures.n_stages)
        errors, sweeps = (
            self.histories[k, : n_iter and n_iter - 1].T.tolist()
            if len(self.histories)
            else ([], [])
        )
        log = {
            "method": "newton" if figures.in_newton else "rna" if n_iter else name,
            "err": [*errors, figures.error],
            "sweeps": [*map(int, sweeps), n_sweeps],
            "regs": [self.reg * tuning.RATIO**step for step in range(stages - 1, -1, -1)],
            "n_builds": stages,
        }
        if n_iter:
            log.update(n_rna=int(figures.n_rna), n_rejected=int(figures.n_rejected))
        if figures.in_newton:  # With the exact factor, CG takes one iteration.
            log["n_newton"] = log["n_cg"] = int(figures.n_newton)
        if figures.plain_sinkhorn:
            log["plain_sinkhorn"] = True
        converged, status = figures.end == core.CONVERGED, "Converged"
        if not converged:
            status = fail(name, shortfall(figures.error, figures.tol), Stop.BUDGET, settings)
        return {
            "converged": converged,
            "error": figures.error,
            "n_iter": n_iter,
            "n_sweeps": n_sweeps,
            "lower_bound": None,
            "mass": figures.mass,
            "status": status,
            "log": log,
        }


def solve(
    inputs: Inputs,
    reg: float,
    count: int | None,
    method: Method,
    settings: Settings,
    dtype: str,
    keep_plan: bool,
) -> Found | None:
    """Try one problem, or a batch of ``count``. Returns None for what is not of the usual kind."""
    usual = settings.compiled and not (settings.is_watched or settings.rounding)
    if not (usual and (method is _DEFAULT or method == _DEFAULT)):
        return None
    M = host_matrix(inputs.M, _IN_A_BATCH if count else _ALONE, batched=bool(count))
    if M is None:
        return None
    n, m = M.shape[-2:]
    a, b = weight_rows("a", inputs.a, n, count), weight_rows("b", inputs.b, m, count)
    if a is None or b is None:
        return None
    total, warm = count or 1, inputs.log_v is not None
    f, g = np.empty((total, n)), np.empty((total, m))
    if warm:
        starts = [to_host("the warm start", x) for x in (inputs.log_u, inputs.log_v)]
        if any(
            x.shape not in (y.shape[1:], y.shape if count else None)
            for x, y in zip(starts, (f, g), strict=True)
        ):
            return None
        f[:], g[:] = starts
    if count and keep_plan:
        memory.require_plan((total, n, m))
    found = Found(
        reg,
        np.empty((total * keep_plan, n, m)),
        f,
        g,
        np.empty((total, len(Figures._fields))),
        np.empty((total * (not count or not keep_plan), core.MOST_ITERATIONS, 2)),
    )
    costs = contiguous(M.reshape(-1, n, m))
    budget = (
        2**62 if settings.max_iter in (None, math.inf) else min(int(settings.max_iter or 0), 2**62)
    )
    options = (
        reg, float(settings.tol), settings.absolute_tol, mass_slack(inputs.a, inputs.b), budget,
        settings.rows_first, dtype == "float32",
    )  # fmt: skip
    solve_range = partial(core.solve_balanced, (costs, a, b, warm), options, found[1:])
    if total == 1:
        solve_range(0, 1)
        return found
    work = total * (_WORK_PER_ENTRY * n * m + _WORK_PER_PROBLEM)
    with threads.limited(settings.n_threads):
        parts = threads.split(total, max(2 * threads.shares(work), work // _LONGEST_CALL))
        threads.run(lambda part: solve_range(part.start, part.stop), parts)
    return found
