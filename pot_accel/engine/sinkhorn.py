"""The plain iteration, which the other methods accelerate."""

from collections.abc import Iterator
from dataclasses import dataclass

from .method import Context, Method
from .objective import Objective, Point


@dataclass(frozen=True, kw_only=True)
class Sinkhorn(Method):
    """Balance the columns, then the rows."""

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        while True:
            point = objective.sweep(point.g + point.step)
            yield point


@dataclass(frozen=True, kw_only=True)
class PlainSinkhorn(Sinkhorn):
    """The baseline that the other methods are compared with. By default it does not anneal."""

    anneal: bool = False
