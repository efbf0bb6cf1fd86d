"""The values of a list of pairs: by the core on all threads, and by the engine what that leaves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..compiled import core, threads
from ..engine.method import Method
from ..engine.settings import Settings, configure
from ..guards.errors import InputError
from ..problems.formulations import Formulation
from ..quadratic.corrective import MOST_PLAIN_STEPS
from ..quadratic.loss import Structure
from ..quadratic.task import GromovTask
from ..result import Result
from ..tasks.small_reports import compiled_options, compiled_steps
from ..tasks.task import Task
from .collections import Sets
from .grounds import Ground

Tally = Callable[[Any], Any]
"""It is told of so many more pairs that are done."""
Loop = Callable[[tuple[np.ndarray, np.ndarray, np.ndarray]], int]
"""A loop of the core over the pairs of a schedule. It returns how many it has done."""

_WORK_PER_ENTRY, _WORK_PER_PAIR = 200, 20_000  # multiplications, by which threads are chosen
_PARTS_PER_THREAD = 16  # so that none waits long for the last
# Entries of a pair, up to which its solve is brief enough that nothing need interrupt it.
_MOST_EXACT, _MOST_ENTROPIC, _MOST_OTHER = 2**20, 2**18, 2**16
_SKEW = 1e-13  # of the variance of a space: its asymmetry is rounding up to this


@dataclass
class PairSolver(ABC):
    """Two collections, and what is asked of a pair. Dask's workers get it pickled."""

    first: Sets
    second: Sets
    reg: float
    formulation: Formulation
    name: str
    options: dict[str, Any]

    @property
    def configured(self) -> tuple[Method, Settings]:
        return configure(self.name, self.options)

    @abstractmethod
    def compiled(self) -> tuple[Loop, int] | None:
        """The core's loop, if it has one, and the most entries of a pair that is to go there."""

    @abstractmethod
    def solve_one(self, p: int, q: int) -> tuple[Result, Any]:
        """By the general engine: the result, and the part of it that `pairwise` returns."""

    def bounds(self, rows: np.ndarray, columns: np.ndarray, tally: Tally) -> np.ndarray:
        """Lower bounds on the linear values, if it `has_bounds`."""
        raise NotImplementedError

    @property
    def has_bounds(self) -> bool:
        return False

    def solve(
        self, rows: np.ndarray, columns: np.ndarray, tally: Tally = int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each pair its linear and its whole value, and whether it has failed."""
        values = self._in_core(self.compiled(), rows, columns, tally)
        has_failed = np.zeros(len(rows), bool)
        for k in np.flatnonzero(np.isnan(values[:, 0])):
            try:
                result, linear = self.solve_one(rows[k], columns[k])
            except InputError:  # The input has been checked, so the pair is infeasible.
                values[k], has_failed[k] = math.inf, True
            else:
                is_stranded = "infeasible for" in result.status
                values[k] = math.inf if is_stranded else (linear, result.value)
                has_failed[k] = not result.converged
            tally(1)
        return values, has_failed

    def _in_core(
        self, compiled: tuple[Loop, int] | None, rows: np.ndarray, columns: np.ndarray, tally: Tally
    ) -> np.ndarray:
        """NaN for the pairs that it leaves."""
        values = np.full((len(rows), 2), np.nan)
        if compiled is None:
            return values
        (loop, most), (first, second) = compiled, self._sizes
        entries = first[rows] * second[columns]
        taken = np.flatnonzero(entries <= most)
        schedule = rows[taken].astype(np.int64), columns[taken].astype(np.int64), values[taken]

        def follow(part: slice) -> None:
            start = part.start
            while start < part.stop:
                rest: Any = tuple(x[start : part.stop] for x in schedule)
                done = loop(rest)
                tally(np.count_nonzero(~np.isnan(rest[2][:done, 0])))
                start += done

        work = _WORK_PER_ENTRY * entries[taken].sum() + _WORK_PER_PAIR * len(taken)
        count = _PARTS_PER_THREAD * shares if (shares := threads.shares(work)) > 1 else 1
        threads.run(follow, threads.split(len(taken), count))
        values[taken] = schedule[2]
        return values

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first.sizes, self.second.sizes


@dataclass
class TransportPairs(PairSolver):
    ground: Ground
    coarsest: Any
    """An array in the dtype of the least precise weights, which sets the slack of their masses."""

    @property
    def has_bounds(self) -> bool:
        return self.formulation.penalties() == (math.inf, math.inf)

    def bounds(self, rows: np.ndarray, columns: np.ndarray, tally: Tally) -> np.ndarray:
        compiled = self._loop(core.bound_pairs), _MOST_EXACT
        bounds = self._in_core(compiled, rows, columns, tally)[:, 0]
        tally(np.count_nonzero(np.isnan(bounds)))
        return np.nan_to_num(bounds, nan=-math.inf, neginf=-math.inf)

    def compiled(self) -> tuple[Loop, int] | None:
        (method, settings), like = self.configured, self.coarsest
        if (steps := compiled_steps(method, settings)) is None:
            return None
        if self.reg:
            entry = self.formulation.compiled(like, like, "float64", settings)
            options = compiled_options(settings, self.reg, "float64", steps)
            return entry and (self._loop(partial(entry, options)), _MOST_ENTROPIC)
        exact = self.formulation.compiled_for_pairs() if method._ends_on_a_vertex else None
        is_soft = min(self.formulation.penalties() or [math.inf]) < math.inf
        most = _MOST_OTHER if is_soft else _MOST_EXACT
        return exact and (self._loop(partial(exact, settings.rtol)), most)

    def solve_one(self, p: int, q: int) -> tuple[Result, Any]:
        (rows, a), (columns, b) = self.first.of(p), self.second.of(q)
        b = b * (a.sum() / b.sum()) if self.has_bounds else b
        cost, options = self.ground.between(rows, columns), self.options | {"warn": False}
        task = Task(cost, a, b, self.reg, self.name, options, formulation=self.formulation)
        result = task.run(task.inputs, keep_plan=False)
        return result, result.value_linear

    def _loop(self, entry: Callable[..., Any]) -> Loop:
        collections = self.first, self.second, self.ground.compiled()
        return lambda schedule: entry((*collections, schedule))


@dataclass
class GromovPairs(PairSolver):
    matrices: tuple[list[np.ndarray], list[np.ndarray]]
    problem: dict[str, Any]
    """The keywords of `pot_accel.gromov` that state it."""

    def compiled(self) -> tuple[Loop, int] | None:
        settings = self.configured[1]
        is_usual = not self.reg and self.problem in ({}, {"loss": "square"})
        if not (is_usual and settings.compiled and self._centred):
            return None
        budget, squares = int(min(settings.limit, MOST_PLAIN_STEPS)), self.first.masses**2
        first, second = self._centred
        align = partial(core.align_pairs, first, second, settings.tol, settings.rtol, budget)

        def loop(schedule: tuple[np.ndarray, np.ndarray, np.ndarray]) -> int:
            done = align(schedule)
            schedule[2][:done] *= squares[schedule[0][:done], None]
            return done

        return loop, _MOST_OTHER

    def solve_one(self, p: int, q: int) -> tuple[Result, Any]:
        a, b = self.first.of(p)[1], self.second.of(q)[1]
        b = b * (a.sum() / b.sum()) if self.formulation.penalties() == (math.inf, math.inf) else b
        result = self.task((self.matrices[0][p], self.matrices[1][q], None, a, b)).run()[0]
        return result, result.value

    def task(self, arrays: tuple[Any, ...]) -> GromovTask:
        options = self.options | self.problem | {"warn": False}
        return GromovTask(arrays, 1.0, self.reg, self.name, options)

    @cached_property
    def _centred(self) -> tuple[Any, ...]:
        """Both collections for the core. It has no skew parts, so one must be symmetric."""
        first, is_symmetric = _centred(self.first, self.matrices[0])
        is_same = self.second is self.first
        second, is_too = (first, False) if is_same else _centred(self.second, self.matrices[1])
        return (first, second) if is_symmetric or is_too else ()


def _centred(sets: Sets, matrices: list[np.ndarray]) -> tuple[tuple[np.ndarray, ...], bool]:
    sizes = sets.sizes
    weights = sets.weights / np.repeat(sets.masses, sizes)
    offsets = np.append(0, (sizes**2).cumsum())
    means, parts, moments = np.empty(len(weights)), np.empty(offsets[-1]), np.empty((len(sizes), 2))
    is_symmetric = True
    for k, C in enumerate(matrices):
        own = slice(*sets.starts[k : k + 2])
        found = Structure.of(C, weights[own])
        parts[offsets[k] : offsets[k + 1]], means[own] = found.parts.ravel(), found.means[0]
        moments[k] = found.mean, found.variance
        is_symmetric &= found.skew <= _SKEW**2 * found.variance
    return (sets.starts, offsets, weights, means, parts, moments), is_symmetric
