"""The one place where a solve's arrays and its report become a `Result`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays.kind import ArrayKind
from ..engine.report import Report
from ..plans.lazy import LazyPlan
from ..plans.sparse import SparsePlan
from ..result import Result


def build_result(kind: ArrayKind, arrays: Iterable[Any], mass: float, report: Report) -> Result:
    """``arrays`` are the plan, which may be lazy or None, both potentials and both values."""
    (plan, f, g, value, linear), convert = arrays, kind.convert
    if type(plan) is np.ndarray or not (plan is None or isinstance(plan, LazyPlan | SparsePlan)):
        plan = convert(plan)
    return Result(
        kind, plan, potentials=(convert(f), convert(g)), value=convert(value),
        value_linear=convert(linear), mass=mass, converged=report.converged, error=report.error,
        n_iter=report.n_iter, n_sweeps=report.n_sweeps, lower_bound=report.lower_bound,
        status=report.status, log=report.log,
    )  # fmt: skip
