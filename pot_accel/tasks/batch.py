"""The result of a batch: what the compiled solver has found, and the rest from the engine."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..engine.report import Report, warn_unless_silenced
from ..engine.settings import Settings
from ..result import Result
from .inputs import Inputs
from .narrow import solve_transposed
from .results import build_result
from .small import Request, Solved, solve_batch
from .small_reports import CONVERGED, UNFINISHED


def with_small_solves(
    found: Solved | None, inputs: Inputs, request: Request, count: int, is_hard: bool
) -> Solved | None:
    """With the compiled solver's answers for what is not yet ``found``.

    What ``is_hard`` has defeated plain iterations, and is turned at once to where Newton's can run.
    """
    for solve in (solve_transposed, solve_batch) if is_hard else (solve_batch, solve_transposed):
        if found is None:
            found = solve(inputs, request, count)
        elif len(rest := np.flatnonzero(found.outcomes == UNFINISHED)):
            more = solve(inputs.picked(rest), request, len(rest))
            found = found.completed_by(more, rest) if more else found
    return found


def finish(
    found: Solved | None,
    inputs: Inputs,
    count: int,
    solve_one: Callable[[Inputs], Result],
    kind: ArrayKind,
    name: str,
    settings: Settings,
    keep_plan: bool,
) -> Result:
    """One result whose arrays have a leading axis, with one warning if any problem failed.

    Its report is that of the first problem that failed, or else of the one that took longest.
    """

    rest = np.flatnonzero(found.outcomes == UNFINISHED).tolist() if found else range(count)
    results = {}
    for k in rest:
        result = solve_one(inputs.picked(k))
        results[k] = result if keep_plan else result._amended(plan=None)
    if not found:
        return stack(list(results.values()), name, settings)

    arrays = found.plans if keep_plan else None, found.f, found.g, found.values, found.linear_values
    converged, n_iter = found.outcomes == CONVERGED, found.iterations
    for k, result in results.items():
        converged[k], n_iter[k] = result.converged, result.n_iter
        for array, value in zip(arrays, _arrays(result), strict=True):
            if array is not None:
                array[k] = to_host("result", value)
    if (k := _worst(converged, n_iter)) in results:
        report, mass = _report(results[k]), results[k]._mass
    else:
        quiet = settings if converged[k] else dataclasses.replace(settings, warn=False)
        report, mass = found.report(k, name, quiet)
    return build_result(kind, arrays, mass, for_all(report, converged, n_iter, name, settings))


def stack(results: list[Result], name: str, settings: Settings) -> Result:
    """The same from the results of single problems."""
    kind = results[0]._kind
    arrays = [
        None if x[0] is None else kind.nx.stack(x) for x in zip(*map(_arrays, results), strict=True)
    ]
    converged, n_iter = np.array([(x.converged, x.n_iter) for x in results]).T
    worst = results[_worst(converged > 0, n_iter)]
    report = for_all(_report(worst), converged > 0, n_iter, name, settings)
    return build_result(kind, arrays, worst._mass, report)


def _arrays(result: Result) -> list[Any]:
    return [result._plan, *result.potentials, result.value, result.value_linear]


def _report(result: Result) -> Report:
    return Report._make(getattr(result, field) for field in Report._fields)


def _worst(converged: np.ndarray, n_iter: np.ndarray) -> int:
    return int(n_iter.argmax() if converged.all() else converged.argmin())


def for_all(
    report: Report, converged: np.ndarray, n_iter: np.ndarray, name: str, settings: Settings
) -> Report:
    """A batch's report, from that of its worst problem. It warns if any failed."""
    report.log["each_converged"], status = converged.tolist(), report.status
    if failures := len(converged) - int(converged.sum()):
        status += f" This is problem {converged.argmin()}; {failures} of {len(converged)} failed."
        warn_unless_silenced(
            f"Sinkhorn did not converge: method {name!r} missed its tolerance on some problems of "
            "a batch. The `status` says why.",
            settings,
        )
    return report._replace(n_iter=int(n_iter.max()), status=status)
