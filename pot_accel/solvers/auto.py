"""The choice of a method, made while running."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .newton import Newton
from .rna import Rna

_WINDOW = 5  # sweeps over which RNA's pace is judged: its errors fall in fits and starts
_WORTH = 20  # sweeps still to go, from which Newton's steps and factorisations pay
_RNA, _NEWTON = Rna(), Newton()


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """``rna`` for as long as it promises to finish soon, and ``newton`` from then on.

    The log's ``method`` is the one that it ended with, and ``n_rna`` counts RNA's iterations.
    """

    budget: ClassVar[int] = Newton.budget
    patience: ClassVar[int] = Newton.patience

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        if context.log.setdefault("method", "rna") == "rna":
            errors, points = (
                deque([context.error(point)], _WINDOW + 1),
                _RNA.iterate(kernel, point, context),
            )
            while len(errors) <= _WINDOW or (
                _WORTH * math.log(errors[0] / errors[-1])
                > _WINDOW * math.log(errors[-1] / context.target)
            ):
                point = next(points)
                context.log["n_rna"] = context.log.get("n_rna", 0) + 1
                yield point
                errors.append(context.error(point))
            context.log["method"] = "newton"
        yield from _NEWTON.iterate(kernel, point, context)
