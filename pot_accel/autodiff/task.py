"""One call of `solve`, in a form that a framework can run again on other arrays."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from ..arrays.kind import ArrayKind
from ..compiled import threads
from ..engine.loop import Run
from ..engine.method import Method
from ..engine.monitor import Monitor
from ..engine.problem import Problem
from ..engine.report import report
from ..engine.settings import Settings
from ..geometry import Grid, PointCloud
from ..inputs.costs import arrays_of, flat_weights, make_cost
from ..inputs.weights import regularisation
from ..plans.lazy import LazyPlan
from ..problems.entropic import Entropic
from ..problems.exact import Exact
from ..result import Result


class Task:
    """A cost, weights and ``reg`` as the caller gave them, with a configured method."""

    def __init__(
        self, cost: Any, a: Any, b: Any, reg: Any, name: str, method: Method, settings: Settings
    ) -> None:
        self.cost, self.name, self.method, self.settings = cost, name.lower(), method, settings
        self.inputs = (flat_weights(cost, a), flat_weights(cost, b), reg, *arrays_of(cost))
        """``a``, ``b``, ``reg`` and the arrays in the cost."""
        self.kind = ArrayKind(*self.inputs[3:], *self.inputs[:2], scalar=reg)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The arithmetic and the threads that this task runs with."""
        n_threads = self.settings.n_threads
        with self.kind.plain_arithmetic(), threads.limited(n_threads and int(n_threads)):
            yield

    def problem(self, inputs: Sequence[Any]) -> Problem:
        """The checked problem, for arrays that stand in for `inputs`."""
        a, b, reg, *arrays = inputs
        reg, cost = regularisation(reg), self.cost
        if isinstance(cost, PointCloud):
            cost = dataclasses.replace(cost, X=arrays[0], Y=arrays[1])
        elif not isinstance(cost, Grid):
            (cost,) = arrays
        options = self.settings.compiled, self.settings.max_memory, self.settings.client
        cost = make_cost(cost, self.kind, *options)
        return (Entropic if reg else Exact)(cost, a, b, reg, self.kind.dtype)

    def run(self, inputs: Sequence[Any]) -> Result:
        """Solve, for arrays that stand in for `inputs`. The result has no gradients."""
        with self.running(), closing(Monitor(self.settings)) as monitor:
            problem, convert = self.problem(inputs), self.kind.convert
            run = Run(problem, self.method, self.settings, monitor)
            solution = problem.solve(run)
            plan = problem.plan(solution)
            return Result(
                self.kind,
                plan if isinstance(plan, LazyPlan) else convert(plan),
                potentials=tuple(map(convert, solution.duals)),
                value=convert(solution.value),
                value_linear=convert(problem.mass * float(solution.sums.linear)),
                **report(run, solution, self.name),
            )
