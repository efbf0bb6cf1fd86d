"""One call of `solve`, in a form that a framework can run again on other arrays."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .compiled import threads
from .costs import Grid, PointCloud
from .home import Home
from .intake import arrays_of, flat_weights, make_cost
from .problem import Problem, prepare, regularisation
from .settings import Settings
from .solution import Outputs, Solution, find_solution
from .solvers.base import Method


class Task:
    """A cost, weights and ``reg`` as the caller gave them, with a configured method."""

    def __init__(
        self, cost: Any, a: Any, b: Any, reg: Any, name: str, method: Method, settings: Settings
    ) -> None:
        self.cost, self.name, self.method, self.settings = cost, name.lower(), method, settings
        self.inputs = (flat_weights(cost, a), flat_weights(cost, b), reg, *arrays_of(cost))
        """``a``, ``b``, ``reg`` and the arrays in the cost."""
        self.home = Home(*self.inputs[3:], *self.inputs[:2], scalar=reg)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The arithmetic and the threads that this task runs with."""
        n_threads = self.settings.n_threads
        with self.home.plain_arithmetic(), threads.limited(n_threads and int(n_threads)):
            yield

    def problem(self, inputs: Sequence[Any]) -> tuple[Problem, float]:
        """The checked problem and ``reg``, for arrays that stand in for `inputs`."""
        a, b, reg, *arrays = inputs
        reg, cost = regularisation(reg), self.cost
        if isinstance(cost, PointCloud):
            cost = dataclasses.replace(cost, X=arrays[0], Y=arrays[1])
        elif not isinstance(cost, Grid):
            (cost,) = arrays
        return prepare(make_cost(cost, self.home, self.settings), a, b, self.home.dtype), reg

    def run(self, inputs: Sequence[Any], init: Any = None) -> Solution:
        """Solve, for arrays that stand in for `inputs` and perhaps for the warm start."""
        settings = self.settings if init is None else dataclasses.replace(self.settings, init=init)
        with self.running():
            return find_solution(*self.problem(inputs), self.name, self.method, settings)

    def deliver(self, solution: Solution) -> Solution:
        """The solution, with its outputs as the caller's arrays."""
        outputs = Outputs(*(None if x is None else self.home.give(x) for x in solution.outputs))
        return solution._replace(outputs=outputs)
