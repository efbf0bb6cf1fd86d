"""The one place where a solve's arrays and its report become a `Result`."""

from collections.abc import Iterable
from typing import Any

from ..arrays.kind import ArrayKind
from ..engine.report import Report
from ..plans.lazy import LazyPlan
from ..plans.sparse import SparsePlan
from ..result import Result


def build_result(kind: ArrayKind, arrays: Iterable[Any], mass: float, report: Report) -> Result:
    """``arrays`` are the plan, which may be lazy or None, both potentials and both values."""
    plan, *others = arrays
    f, g, value, linear = map(kind.convert, others)
    if not (plan is None or isinstance(plan, LazyPlan | SparsePlan)):
        plan = kind.convert(plan)
    fields = {"value": value, "value_linear": linear, **report._asdict()}
    return Result(kind, plan, potentials=(f, g), mass=mass, **fields)
