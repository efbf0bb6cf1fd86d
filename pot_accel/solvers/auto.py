"""The choice of a method, made while running."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..compiled.stage import DIRECT_COLUMNS
from ..engine.method import Context, Method
from ..engine.objective import Objective, Point
from .newton import Newton
from .rna import Rna


class _Switch(NamedTuple):
    """When to go over from RNA to Newton."""

    after: int
    """The fewest sweeps by which to judge RNA."""
    sweeps_per_decade: float
    """RNA stays if it divides the error by ten in this many sweeps."""


_DENSE_FACTOR = _Switch(after=5, sweeps_per_decade=0)  # Newton's steps are then very cheap.
_SPARSE_FACTOR = _Switch(after=8, sweeps_per_decade=20)  # Newton's own pace, factors included.
# Where the targets move, a sweep costs about two of the products that Newton's steps are made of.
_MOVING_TARGETS = _Switch(after=8, sweeps_per_decade=10)
_WARM_START = _Switch(after=3, sweeps_per_decade=0)  # RNA's first sweeps look better than it is.
_FEWEST_LEFT = 20  # RNA also stays if it needs no more sweeps than this to finish
_RNA, _NEWTON = Rna(), Newton()


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """``rna`` for as long as it keeps a good pace, and ``newton`` from then on.

    The log's ``method`` is the one that it ended with, and ``n_rna`` counts RNA's iterations.
    """

    budget: ClassVar[int] = Newton.budget
    patience: ClassVar[int] = Newton.patience

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        if context.log.setdefault("method", "rna") == "rna":
            errors, points = [context.error(point)], _RNA.iterate(objective, point, context)
            switch = _switch_for(objective, context)
            while not _is_slow(errors, context.target, switch):
                point = next(points)
                context.log["n_rna"] = context.log.get("n_rna", 0) + 1
                yield point
                errors.append(min(errors[-1], context.error(point)))
            context.log["method"] = "newton"
        yield from _NEWTON.iterate(objective, point, context)


def _switch_for(objective: Objective, context: Context) -> _Switch:
    if context.warm:
        return _WARM_START
    if len(objective.b) <= DIRECT_COLUMNS:
        return _DENSE_FACTOR
    return _SPARSE_FACTOR if objective.fixed_targets else _MOVING_TARGETS


def _is_slow(errors: list[float], target: float, switch: _Switch) -> bool:
    """Whether these errors of RNA fall too slowly, with many sweeps still to go."""
    if len(errors) <= switch.after:
        return False
    sweeps = max(switch.after, len(errors) // 2)  # RNA's errors fall in fits and starts.
    gained, left = math.log10(errors[-1 - sweeps] / errors[-1]), math.log10(errors[-1] / target)
    return sweeps > switch.sweeps_per_decade * gained and sweeps * left > _FEWEST_LEFT * gained
