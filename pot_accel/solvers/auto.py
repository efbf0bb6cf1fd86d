"""The choice of a method, made while running."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar, NamedTuple

from ..arrays.ops import Array
from ..compiled import tuning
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
    sweeps_left: float = 20
    """It also stays if it needs no more sweeps than this to finish."""
    group: int = 1
    """The iterations of RNA that count as one. The best of them stands for all."""


_DENSE_FACTOR = _Switch(after=5, sweeps_per_decade=0)  # Newton's steps are then very cheap.
_SPARSE_FACTOR = _Switch(after=8, sweeps_per_decade=20)  # Newton's own pace, factors included.
# Where the targets move, a sweep costs about two of the products that Newton's steps are made of.
_MOVING_TARGETS = _Switch(after=8, sweeps_per_decade=10)
_WARM_START = _Switch(after=3, sweeps_per_decade=0)  # RNA's first sweeps look better than it is.
# At a saddle point RNA's errors rise and fall, and each of Newton's steps takes hundreds of sweeps.
_SADDLE = _Switch(after=50, sweeps_per_decade=200, sweeps_left=200, group=10)
_SMALL_SADDLE = _Switch(after=2, sweeps_per_decade=2, sweeps_left=5, group=10)  # But not if dense.
# On a device these count looks, each after several sweeps, and Newton's factors come from the host.
_STRIDES = _Switch(after=4, sweeps_per_decade=5, sweeps_left=12)
# With a stage behind it and another ahead, `reg` is small enough for Newton to win in the end.
_MIDDLE_STRIDES = _Switch(after=1, sweeps_per_decade=1, sweeps_left=0)


class _StridingRna(Rna):
    """RNA on as many sweeps at a time as suit the hardware: one on the host."""

    def _step(self, objective: Objective, point: Point) -> Array:
        return objective.stride(point)


_RNA, _NEWTON = _StridingRna(), Newton()


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """``rna`` for as long as it keeps a good pace, and ``newton`` from then on.

    The log's ``method`` is the one that it ended with, and ``n_rna`` counts RNA's iterations.
    """

    budget: ClassVar[int] = Newton.budget
    patience: ClassVar[int] = Newton.patience
    _ends_on_a_vertex: ClassVar[bool] = True

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        if context.log.setdefault("method", "rna") == "rna":
            errors, points = [context.error(point)], _RNA.iterate(objective, point, context)
            switch = _switch_for(objective, context)
            while not _is_slow(errors, context.target, switch):
                point = min(islice(points, switch.group), key=context.error)
                context.log["n_rna"] = context.log.get("n_rna", 0) + switch.group
                yield point
                errors.append(min(errors[-1], context.error(point)))
            context.log["method"] = "newton"
        yield from _NEWTON.iterate(objective, point, context)


def _switch_for(objective: Objective, context: Context) -> _Switch:
    if not objective.concave:
        return _SMALL_SADDLE if len(objective.b) <= tuning.DIRECT_COLUMNS else _SADDLE
    if context.warm:
        return _WARM_START
    if objective.xp.stride > 1 and objective.fixed_targets:
        return _MIDDLE_STRIDES if context.norm == "l1" and "n_rna" in context.log else _STRIDES
    if len(objective.b) <= tuning.DIRECT_COLUMNS:
        return _DENSE_FACTOR
    return _SPARSE_FACTOR if objective.fixed_targets else _MOVING_TARGETS


def _is_slow(errors: list[float], target: float, switch: _Switch) -> bool:
    """Whether these errors of RNA fall too slowly, with many sweeps still to go."""
    if len(errors) <= switch.after:
        return False
    sweeps = max(switch.after, len(errors) // 2)  # RNA's errors fall in fits and starts.
    gained, left = math.log10(errors[-1 - sweeps] / errors[-1]), math.log10(errors[-1] / target)
    is_far = sweeps * left > switch.sweeps_left * gained
    return is_far and sweeps > switch.sweeps_per_decade * gained
