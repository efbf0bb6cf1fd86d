"""The plain iteration, which the other methods accelerate."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..kernels.kernel import Kernel, Point
from .base import Context, Method


@dataclass(frozen=True, kw_only=True)
class Sinkhorn(Method):
    """Balance the columns, then the rows."""

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        while True:
            point = kernel.sweep(point.g + point.step)
            yield point
