"""One call of `solve`, in a form that a framework can run again on other arrays."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from ..arrays.kind import ArrayKind
from ..compiled import threads
from ..engine.loop import Run
from ..engine.method import Method
from ..engine.monitor import Monitor
from ..engine.problem import Problem
from ..engine.report import report
from ..engine.settings import Settings
from ..geometry import Grid, PointCloud
from ..guards.errors import InputTypeError
from ..inputs.costs import flat_weights, make_cost
from ..inputs.weights import regularisation
from ..plans.lazy import LazyPlan
from ..problems.entropic import Entropic
from ..problems.exact import Exact
from ..result import Result


class Inputs(NamedTuple):
    """The arguments of a solve that may be arrays of a framework."""

    a: Any
    b: Any
    reg: Any
    M: Any = None
    X: Any = None
    Y: Any = None
    log_u: Any = None
    """With ``log_v``, the warm start."""
    log_v: Any = None

    def overlaid(self, others: Iterable[Any]) -> "Inputs":
        """These inputs, each replaced by the one among ``others`` unless that is None."""
        return Inputs(*(own if x is None else x for own, x in zip(self, others, strict=True)))


class Task:
    """A cost, weights and ``reg`` as the caller gave them, with a configured method."""

    def __init__(
        self, cost: Any, a: Any, b: Any, reg: Any, name: str, method: Method, settings: Settings
    ) -> None:
        self.name, self.method, self.settings = name.lower(), method, settings
        self.geometry = cost if isinstance(cost, PointCloud | Grid) else None
        arrays = {} if self.geometry else {"M": cost}
        if isinstance(cost, PointCloud):
            arrays = {"X": cost.X, "Y": cost.Y}
        self.kind = ArrayKind(*arrays.values(), a, b, scalar=reg, at_least=settings.least_dtype)
        if settings.init is not None:
            pair = getattr(settings.init, "potentials", settings.init)
            if not hasattr(pair, "__len__") or len(pair) != 2 or any(x is None for x in pair):
                raise InputTypeError(
                    "A warm start must be a result, or a pair of potentials (log_u, log_v)."
                )
            arrays["log_u"], arrays["log_v"] = pair
            self.settings = dataclasses.replace(settings, init=None)
        self.inputs = Inputs(flat_weights(cost, a), flat_weights(cost, b), reg, **arrays)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The arithmetic and the threads that this task runs with."""
        n_threads = self.settings.n_threads
        with self.kind.plain_arithmetic(), threads.limited(n_threads and int(n_threads)):
            yield

    def problem(self, inputs: Inputs) -> Problem:
        """The checked problem, for arrays that stand in for `inputs`."""
        reg, cost, settings = regularisation(inputs.reg), self.geometry or inputs.M, self.settings
        if isinstance(cost, PointCloud):
            cost = dataclasses.replace(cost, X=inputs.X, Y=inputs.Y)
        cost = make_cost(cost, self.kind, settings.compiled, settings.max_memory, settings.client)
        return (Entropic if reg else Exact)(cost, inputs.a, inputs.b, reg, self.kind.dtype)

    def run(self, inputs: Inputs, kind: ArrayKind | None = None) -> Result:
        """Solve, for arrays that stand in for `inputs`. The result has no derivatives."""
        kind, settings = kind or self.kind, self.settings
        with self.running(), closing(Monitor(settings)) as monitor:
            problem = self.problem(inputs)
            warm_start = None if inputs.log_v is None else (inputs.log_u, inputs.log_v)
            run = Run(problem, self.method, settings, monitor, warm_start)
            solution = problem.solve(run)
            plan = problem.plan(solution)
            return Result(
                kind,
                plan if isinstance(plan, LazyPlan) else kind.convert(plan),
                potentials=tuple(map(kind.convert, solution.duals)),
                value=kind.convert(solution.value),
                value_linear=kind.convert(problem.mass * float(solution.sums.linear)),
                mass=problem.mass,
                **report(run, solution, self.name),
            )
