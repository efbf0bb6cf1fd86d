"""The costs of many problems on a line and their gradients, in blocks on all threads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiled import threads
from . import lines
from .lines import Samples

_BLOCK_ENTRIES = 2**15  # A block stays in cache from its projection to its merge.
_TALLEST = 64  # slices in a block, which are enough for BLAS in any dimension
_KEPT_ENTRIES = 2**23  # of all slopes: beyond this the backward pass finds them again
_WORK_PER_ENTRY = 20  # multiplications that take as long as its share of a sort


class Arguments(NamedTuple):
    """Arrays, or something for each of them."""

    X: Any
    Y: Any
    a: Any
    b: Any
    """None for uniform weights; or a vector; or a column for each slice."""
    projections: Any
    """A direction in each column. If None, the slices are the columns of ``X`` and ``Y``."""


NO_GRADIENTS = Arguments(False, False, False, False, False)


class Slices:
    """For NumPy arrays, of which the points and the projections share one dtype."""

    def __init__(
        self, arrays: Arguments, p: float, wanted: Arguments = NO_GRADIENTS, is_sorted: bool = False
    ) -> None:
        self._arrays, self._p, self._wanted, self._is_sorted = arrays, p, wanted, is_sorted
        X, Y, _, _, projections = arrays
        self._count, size = (X if projections is None else projections).shape[1], len(X) + len(Y)
        least_height = min(X.shape[1], 8 if projections is None else _TALLEST)
        height = max(_BLOCK_ENTRIES // size, least_height)
        self._shares = threads.shares(_WORK_PER_ENTRY * self._count * size)
        self._blocks = threads.split(self._count, max(-(-self._count // height), self._shares))
        self._keeps = any(wanted) and self._count * size <= _KEPT_ENTRIES
        self._kept: dict[int, tuple[Samples, Samples]] = {}

    def samples(
        self, block: slice, wanted: Arguments = NO_GRADIENTS, wants_order: bool = False
    ) -> tuple[Samples, Samples]:
        X, Y, a, b, projections = self._arrays

        def of(points: np.ndarray, weights: Any, wants_weight_slopes: bool) -> Samples:
            if weights is not None:
                rows = weights[None] if weights.ndim == 1 else weights[:, block].T
                weights = np.ascontiguousarray(rows, np.float64)
            return Samples.of(
                points[:, block].T.copy()
                if projections is None
                else np.dot(projections[:, block].T, points.T),
                weights,
                is_sorted=self._is_sorted,
                wants_order=wants_order,
                wants_slopes=wanted.X or wanted.Y or wanted.projections,
                wants_weight_slopes=wants_weight_slopes,
            )

        return of(X, a, wanted.a), of(Y, b, wanted.b)

    def costs(self) -> np.ndarray:
        costs = np.empty(self._count)

        def solve(blocks: Sequence[slice]) -> None:
            for block in blocks:
                pair = self.samples(block, self._wanted if self._keeps else NO_GRADIENTS)
                costs[block] = lines.costs(*pair, self._p)
                if self._keeps:
                    self._kept[block.start] = pair

        self._shared_out(solve, self._blocks)
        return costs

    def gradients(self, cotangent: np.ndarray) -> list[np.ndarray | None]:
        """Those of ``cotangent @ costs()`` that are wanted, for each of the arguments."""

        def add_up(blocks: Sequence[slice]) -> list[Any]:
            totals = [
                np.zeros_like(x) if own else None
                for x, own in zip(self._arrays, self._wanted, strict=True)
            ]
            for block in blocks:
                if (pair := self._kept.get(block.start)) is None:
                    lines.costs(*(pair := self.samples(block, self._wanted)), self._p)
                for side, samples in enumerate(pair):
                    self._add_gradients(side, samples, block, cotangent[block], totals)
            return totals

        blocks = [block for block in self._blocks if cotangent[block].any()]
        return [
            first if first is None else sum(rest, first)
            for first, *rest in zip(*self._shared_out(add_up, blocks), strict=True)
        ]

    def _add_gradients(
        self, side: int, samples: Samples, block: slice, factors: np.ndarray, totals: list[Any]
    ) -> None:
        projections = self._arrays.projections
        of_points, of_weights = totals[side], totals[2 + side]
        if of_points is not None and projections is None:
            of_points[:, block] = samples.slopes.T * factors
        elif of_points is not None:
            of_points += np.dot(samples.slopes.T, (projections[:, block] * factors).T)
        if of_weights is not None and of_weights.ndim == 2:
            of_weights[:, block] = samples.weight_slopes.T * factors
        elif of_weights is not None:
            of_weights += factors @ samples.weight_slopes
        if totals[-1] is not None:
            totals[-1][:, block] += np.dot(samples.slopes, self._arrays[side]).T * factors

    def _shared_out(
        self, function: Callable[[Sequence[slice]], Any], blocks: list[slice]
    ) -> list[Any]:
        """The function of a run of blocks for each thread."""
        parts = threads.split(len(blocks), self._shares)
        return threads.run(function, [blocks[part] for part in parts])
