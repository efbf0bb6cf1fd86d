"""The choice of a method, made while running."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .hessian import DIRECT_COLUMNS
from .newton import Newton
from .rna import Rna

_WORTH = 20  # sweeps still to go, from which Newton's steps pay
_DIRECT = 5, 0.0  # sweeps to watch RNA for, and the pace that loses to Newton with a dense factor
_ITERATIVE = 8, 20.0  # the same without one: CG and its factors take 20 sweeps a decade, all told
_WARM = 3, 0.0  # the same after a warm start, whose local errors flatter RNA's pace
_RNA, _NEWTON = Rna(), Newton()


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """``rna`` for as long as it keeps a good pace, and ``newton`` from then on.

    The log's ``method`` is the one that it ended with, and ``n_rna`` counts RNA's iterations.
    """

    budget: ClassVar[int] = Newton.budget
    patience: ClassVar[int] = Newton.patience

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        if context.log.setdefault("method", "rna") == "rna":
            errors, points = [context.error(point)], _RNA.iterate(kernel, point, context)
            limits = _DIRECT if len(kernel.b) <= DIRECT_COLUMNS else _ITERATIVE
            limits = _WARM if context.warm else limits
            while not _is_slow(errors, context.target, *limits):
                point = next(points)
                context.log["n_rna"] = context.log.get("n_rna", 0) + 1
                yield point
                errors.append(min(errors[-1], context.error(point)))
            context.log["method"] = "newton"
        yield from _NEWTON.iterate(kernel, point, context)


def _is_slow(errors: list[float], target: float, watch: int, pace: float) -> bool:
    """Whether the errors take more than ``pace`` sweeps a decade, with many still to go."""
    if len(errors) <= watch:
        return False
    sweeps = max(watch, len(errors) // 2)  # RNA's errors fall in fits and starts.
    gained, left = math.log10(errors[-1 - sweeps] / errors[-1]), math.log10(errors[-1] / target)
    return sweeps > pace * gained and sweeps * left > _WORTH * gained
