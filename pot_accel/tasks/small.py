"""The thin way into the compiled solver, for ``auto`` on small matrices in host memory."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..compiled import core, threads
from ..engine.report import Report
from ..engine.settings import Settings
from ..guards import memory
from ..problems.formulations import SmallSolver
from ..result import Result
from .inputs import Inputs, host_matrix, plain_weights
from .results import build_result
from .small_reports import AUTO, UNFINISHED, compiled_options, report_of

_ALONE = 2**18  # entries: beyond this one problem gains more from threads than it loses to Python
IN_A_BATCH = 2**20  # the same where each thread has problems of its own
_WORK_PER_ENTRY = 40  # the multiplications of an easy solve, by which threads are chosen
_WORK_PER_PROBLEM = 20_000  # and those that its calls and allocations are worth
_LONGEST_CALL = 2**28  # multiplications in one compiled call, so that Ctrl-C is heard


class Solved(NamedTuple):
    """The arrays of a batch, of which some problems may be unfinished."""

    plans: np.ndarray
    f: np.ndarray
    g: np.ndarray
    values: np.ndarray
    linear_values: np.ndarray
    outcomes: np.ndarray
    iterations: np.ndarray
    report: Callable[[int, str, Settings], tuple[Report, float]]
    """From the number of the worst problem, and the method's name: its report and its mass."""

    @classmethod
    def joined(
        cls, parts: Iterable[tuple[np.ndarray, "Solved | None"]], count: int, dtype: str
    ) -> "Solved | None":
        """One batch from several, each with its places. What none has solved is unfinished."""
        whole, reports = None, []
        for places, part in parts:
            if part is None:
                continue
            if whole is None:
                arrays = [np.zeros((count if len(x) else 0, *x.shape[1:]), dtype) for x in part[:5]]
                counts = np.full(count, UNFINISHED), np.zeros(count, np.int64)
                whole = cls._make([*arrays, *counts, part.report])
            whole.completed_by(part, places)
            reports.append((places, part.report))

        def report(k: int, *rest: Any) -> tuple[Report, float]:
            places, own = next(x for x in reports if k in x[0])
            return own(int(places.searchsorted(k)), *rest)

        return whole and whole._replace(report=report)

    def single(self, request: "Request", kind: ArrayKind) -> Result:
        """The result of a batch of one, with its warning."""
        report, mass = self.report(0, request.name, request.settings)
        plan = self.plans[0] if request.keep_plan else None
        return build_result(kind, (plan, *(x[0] for x in self[1:5])), mass, report)

    def completed_by(self, other: "Solved", places: np.ndarray) -> "Solved":
        """With the problems of another batch written to these places."""
        for own, new in zip(self[:-1], other[:-1], strict=True):
            if len(own):
                own[places] = new

        def report(k: int, *rest: Any) -> tuple[Report, float]:
            if k in places:
                return other.report(int(places.searchsorted(k)), *rest)
            return self.report(k, *rest)

        return self._replace(report=report)


class Request(NamedTuple):
    """What the quick ways are asked, beside the arrays."""

    reg: float
    steps: core.Steps
    name: str
    settings: Settings
    dtype: str
    keep_plan: bool


def solve(
    inputs: Inputs, request: Request, kind: ArrayKind, as_lazy: Callable[..., Any] | None = None
) -> Result | None:
    """One problem, with its warning. None for what is not of the usual kind.

    ``as_lazy`` makes the result's plan from the dense one, both potentials and the mass.
    """
    reg, _, name, settings, _, keep_plan = request
    if not (prepared := _prepared(inputs, request, None)):
        return None
    solver, (*_, plans, f, g) = prepared
    if (found := solver(*prepared[1], 0, 1).worst).outcome == UNFINISHED:
        return None
    plan = plans[0] if keep_plan else None
    plan = as_lazy(plan, f[0], g[0], found.mass) if as_lazy else plan
    arrays = plan, f[0], g[0], found.value, found.value_linear
    return build_result(kind, arrays, found.mass, report_of(found, reg, name, settings))


def solve_batch(inputs: Inputs, request: Request, count: int) -> Solved | None:
    """The same for ``count`` problems, on all threads."""
    settings = request.settings
    if request.steps == AUTO and settings.is_cut_short():
        request = request._replace(steps=core.Steps.plain)
    if not (prepared := _prepared(inputs, request, count)):
        return None
    solver, arguments = prepared
    *_, plans, f, g = arguments
    work = count * (_WORK_PER_ENTRY * f.shape[1] * g.shape[1] + _WORK_PER_PROBLEM)
    with threads.limited(settings.n_threads):
        shares = threads.shares(work)  # With more parts than threads, none waits long.
        parts = threads.split(count, max(2 * shares if shares > 1 else 1, work // _LONGEST_CALL))
        reports = threads.run(lambda part: solver(*arguments, part.start, part.stop), parts)

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in reports])

    def report(k: int, name: str, settings: Settings) -> tuple[Report, float]:
        worst = next(part.worst for part in reports if part.worst.index == k)
        return report_of(worst, request.reg, name, settings), worst.mass

    figures = joined("values"), joined("linear_values"), joined("outcomes"), joined("iterations")
    return Solved(plans, f, g, *figures, report)


def _prepared(
    inputs: Inputs, request: Request, count: int | None
) -> tuple[SmallSolver, tuple[Any, ...]] | None:
    """The compiled solver and its arguments, the last three of which it writes."""
    reg, steps, _, settings, dtype, keep_plan = request
    M = host_matrix(inputs.M, IN_A_BATCH if count else _ALONE, batched=bool(count))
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
    options = compiled_options(settings, reg, dtype, steps)
    plans = np.empty((total * keep_plan, n, m))
    return solver, (options, M.reshape(-1, n, m), *weights, warm, plans, f, g)


def _copy_warm_start(inputs: Inputs, count: int | None, f: np.ndarray, g: np.ndarray) -> bool:
    """Returns False if its shapes do not fit."""
    for given, out in ((inputs.log_u, f), (inputs.log_v, g)):
        start = to_host("the warm start", given)
        if start.shape not in (out.shape[1:], out.shape if count else None):
            return False
        out[:] = start
    return True
