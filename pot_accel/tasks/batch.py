"""The result of a batch: what the compiled solver has found, and the rest from the engine."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..compiled import core
from ..engine.report import warn_unless_silenced
from ..engine.settings import Settings
from ..result import Result
from .inputs import Inputs
from .results import Report, build_result
from .small import Found
from .small_reports import Figures

_AXES = Inputs(a=1, b=1, reg=None, M=2, log_u=1, log_v=1)  # of one problem's arrays
_REPORTED = ("converged", "error", "n_iter", "n_sweeps", "lower_bound", "status", "log")


def finish(
    found: Found | None,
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
    figures: Any = found and Figures(*found.reports.figures.T)
    rest = np.flatnonzero(figures.end == core.UNFINISHED).tolist() if figures else range(count)
    results = {}
    for k in rest:
        result = solve_one(
            Inputs(*(_pick(x, axes, k) for x, axes in zip(inputs, _AXES, strict=True)))
        )
        results[k] = result if keep_plan else result._amended(plan=None)
    if not (found and figures):
        return stack(list(results.values()), name, settings)

    arrays = [
        found.plans if keep_plan else None,
        found.f,
        found.g,
        figures.value.copy(),
        figures.value_linear.copy(),
    ]
    converged, n_iter = figures.end == core.CONVERGED, figures.n_iter.copy()
    for k, result in results.items():
        converged[k], n_iter[k] = result.converged, result.n_iter
        for array, own in zip(arrays, _arrays(result), strict=True):
            if array is not None:
                array[k] = to_host("result", own)
    if (k := _worst(converged, n_iter)) in results:
        report, mass = _report(results[k]), results[k]._mass
    else:
        quiet = settings if converged[k] else dataclasses.replace(settings, warn=False)
        worst = found.reports.of_problem(k)
        report, mass = found.reports.report(k, worst, found.reg, name, quiet), worst.mass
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


def _pick(array: Any, axes: int | None, k: int) -> Any:
    return (
        array[k]
        if axes and array is not None and len(getattr(array, "shape", ())) > axes
        else array
    )


def _arrays(result: Result) -> list[Any]:
    return [result._plan, *result.potentials, result.value, result.value_linear]


def _report(result: Result) -> Report:
    return {field: getattr(result, field) for field in _REPORTED}


def _worst(converged: np.ndarray, n_iter: np.ndarray) -> int:
    return int(n_iter.argmax() if converged.all() else converged.argmin())


def for_all(
    report: Report, converged: np.ndarray, n_iter: np.ndarray, name: str, settings: Settings
) -> Report:
    """A batch's report, from that of its worst problem. It warns if any failed."""
    report["n_iter"], report["log"]["each_converged"] = int(n_iter.max()), converged.tolist()
    if failures := len(converged) - int(converged.sum()):
        report["status"] += (
            f" This is problem {converged.argmin()}; {failures} of {len(converged)} failed."
        )
        warn_unless_silenced(
            f"Sinkhorn did not converge: method {name!r} missed its tolerance on some problems of "
            "a batch. The `status` says why.",
            settings,
        )
    return report
