"""The choice of a method, made while running."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .newton import Newton
from .rna import Rna

_FAST = 0.5  # RNA goes on while each sweep leaves at most this share of the error


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """``rna`` for as long as it converges fast, and ``newton`` from then on."""

    budget: ClassVar[int] = Newton.budget
    patience: ClassVar[int] = Newton.patience

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        if "method" not in context.log:
            context.log["method"] = "rna"
        if context.log["method"] == "rna":
            for following in Rna().iterate(kernel, point, context):
                slow, point = following.l1 > _FAST * point.l1, following
                yield point
                if slow:
                    break
            context.log["method"] = "rna+newton"
        yield from Newton().iterate(kernel, point, context)
