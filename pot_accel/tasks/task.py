"""One call of `solve`, in a form that a framework can run again on other arrays."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays.device import DeviceOps
from ..arrays.kind import ArrayKind, to_host
from ..compiled import threads
from ..engine.loop import Run
from ..engine.monitor import Monitor
from ..engine.problem import Problem
from ..engine.report import Report
from ..engine.settings import Settings, configure
from ..geometry import Grid, PointCloud
from ..guards.errors import InputTypeError
from ..inputs.costs import flat_weights, make_cost
from ..inputs.scalars import regularisation
from ..plans.mapping import EntropicMap
from ..problems.formulations import BALANCED, Formulation
from ..result import Result
from . import batch, direct, narrow, small, small_cloud, stacked, together
from .inputs import Inputs
from .results import build_result
from .small_reports import UNFINISHED, compiled_steps

_HOST_SCALARS = float, int, np.generic, np.ndarray


class Task:
    """A cost, weights and ``reg`` as the caller gave them, with a configured method.

    With a ``count`` it is a batch of that many problems, whose matrices, weights and warm starts
    have a leading axis unless all share them.
    """

    def __init__(
        self,
        cost: Any,
        a: Any,
        b: Any,
        reg: Any,
        method: str,
        options: dict[str, Any],
        *,
        formulation: Formulation = BALANCED,
        count: int | None = None,
        wants_plan: bool = True,
        **conventions: Any,
    ) -> None:
        init = options.get("init")
        self.method, self.settings = configure(method, options | {"init": None}, **conventions)
        self.name, self.count, self.wants_plan = method.lower(), count, wants_plan
        self.geometry = cost if isinstance(cost, (PointCloud, Grid)) else None
        arrays = {} if self.geometry else {"M": cost}
        if isinstance(cost, PointCloud):
            arrays = {"X": cost.X, "Y": cost.Y}
        parameters = formulation.parameters
        scalar = next((x for x in parameters if not isinstance(x, _HOST_SCALARS)), reg)
        typed = *arrays.values(), *(parameters if formulation.widens_results else ()), a, b
        self.kind = ArrayKind.of(*typed, scalar=scalar, at_least=self.settings.least_dtype)
        if init is not None:
            pair = getattr(init, "potentials", init)
            if not hasattr(pair, "__len__") or len(pair) != 2 or any(x is None for x in pair):
                raise InputTypeError(
                    "A warm start must be a result, or a pair of potentials (log_u, log_v)."
                )
            arrays["log_u"], arrays["log_v"] = pair
        self._is_usual = self.geometry is None and formulation.is_balanced
        """Whether it is balanced transport on a matrix, for which there are quicker ways."""
        a, b = flat_weights(cost, a), flat_weights(cost, b)
        self.inputs = Inputs(a, b, reg, formulation=formulation, **arrays)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The arithmetic and the threads that this task runs with."""
        with self.kind.plain_arithmetic(), threads.limited(self.settings.n_threads):
            yield

    def problem(self, inputs: Inputs) -> Problem:
        """The checked problem, for arrays that stand in for `inputs`."""
        reg, cost, settings = regularisation(inputs.reg), self.geometry or inputs.M, self.settings
        if isinstance(cost, PointCloud):
            cost = dataclasses.replace(cost, X=inputs.X, Y=inputs.Y)
        kind, vertex = self.kind, self._ends_on_a_vertex(reg)
        if vertex and self.geometry is None:  # The simplex runs on the host, wherever the cost is.
            kind = ArrayKind(np.zeros(0, kind.dtype))
        compiled = settings.compiled or vertex
        cost = make_cost(cost, kind, reg, compiled, settings.max_memory, settings.client)
        return inputs.formulation.problem(cost, inputs.a, inputs.b, reg, kind.dtype, vertex)

    def run(self, inputs: Inputs, kind: ArrayKind | None = None, keep_plan: bool = True) -> Result:
        """Solve, for arrays that stand in for `inputs`. The result has no derivatives."""
        kind, reg = kind or self.kind, regularisation(inputs.reg)
        result = self._run(inputs, reg, kind, keep_plan)
        if missing := inputs.formulation.missing_value(inputs.a, reg, self.settings):
            return result._amended(value=kind.convert(result.value + missing))
        return result

    def _run(self, inputs: Inputs, reg: float, kind: ArrayKind, keep_plan: bool) -> Result:
        found, name, settings = None, self.name, self.settings
        on_host = self.geometry is None and not self.kind.on_device
        if reg and on_host and (steps := compiled_steps(self.method, settings)) is not None:
            request = small.Request(reg, steps, name, settings, kind.dtype, keep_plan)
            found = narrow.solve_with_one_point(inputs, request, self.count) if self.count else None
            if is_tried := not found and together.suits(inputs.M, self.count, settings):
                found = together.solve(inputs, request, self.count)
            if self.count:
                is_hard = is_tried and not settings.is_cut_short()
                found = batch.with_small_solves(found, inputs, request, self.count, is_hard)
            elif result := _single(found, inputs, request, kind):
                return result
        inputs = inputs._replace(reg=reg)  # Reading it again might wait for a device.
        if self.count is None:
            return self._run_one(inputs, kind, self.settings)
        if reg and self._is_usual and (result := self._run_stacked(inputs, reg, kind)):
            return result if keep_plan else result._amended(plan=None)

        def solve_one(own: Inputs) -> Result:
            return self._run_one(own, kind, dataclasses.replace(self.settings, warn=False))

        return batch.finish(
            found, inputs, self.count, solve_one, kind, self.name, self.settings, keep_plan
        )

    def _ends_on_a_vertex(self, reg: float) -> bool:
        return not reg and self.method._ends_on_a_vertex

    def _run_stacked(self, inputs: Inputs, reg: float, kind: ArrayKind) -> Result | None:
        xp, settings = self.kind.narrowed().ops(self.settings.compiled), self.settings
        if not (self.count and isinstance(xp, DeviceOps)):
            return None
        with self.running():
            method, name = self.method, self.name
            return stacked.solve(inputs, reg, self.count, method, name, settings, xp, kind)

    def _run_one(self, inputs: Inputs, kind: ArrayKind, settings: Settings) -> Result:
        inputs.formulation.check(inputs.reg, self.method, settings)
        return self._run_thinly(inputs, kind, settings) or self._run_engine(inputs, kind, settings)

    def _run_thinly(self, inputs: Inputs, kind: ArrayKind, settings: Settings) -> Result | None:
        cloud, is_vertex = self.geometry, self._ends_on_a_vertex(inputs.reg)
        if self._is_usual and is_vertex:
            return direct.solve(inputs, kind, self.name, settings)
        if not isinstance(cloud, PointCloud) or self.kind.on_device:
            return None
        if not small_cloud.suits(cloud, inputs, settings):
            return None
        with self.kind.plain_arithmetic():
            if is_vertex:
                return small_cloud.solve_exactly(cloud, inputs, kind, self.name, settings)
            if not inputs.reg or (steps := compiled_steps(self.method, settings)) is None:
                return None
            request = small.Request(inputs.reg, steps, self.name, settings, kind.dtype, True)
            result = small_cloud.solve(cloud, inputs, request, kind)
        lazy: Any = result and result._lazy
        return result and self._with_map(result, inputs, lazy.potentials.g)

    def _run_engine(self, inputs: Inputs, kind: ArrayKind, settings: Settings) -> Result:
        with self.running(), Monitor(settings).watching() as monitor:
            problem = self.problem(inputs)
            warm_start = None if inputs.log_v is None else (inputs.log_u, inputs.log_v)
            run = Run(problem, self.method, settings, monitor, warm_start)
            solution = problem.solve(run)
            is_linear = not (problem.reg or problem.has_penalties)
            linear = solution.value if is_linear else problem.mass * float(solution.sums.linear)
            arrays = problem.plan(solution), *solution.duals, solution.value, linear
            report = Report.of_run(run, solution, self.name)
            result = build_result(kind, arrays, problem.mass, report)
        return self._with_map(result, inputs, solution.duals[1])

    def _with_map(self, result: Result, inputs: Inputs, g: np.ndarray) -> Result:
        if inputs.reg and isinstance(self.geometry, PointCloud):
            lazy: Any = result._lazy
            cloud = getattr(lazy.cost, "source", lazy.cost)
            Y = cloud.Y.shared(to_host("Y", inputs.Y))  # The caller may reuse the array.
            result._map = EntropicMap(Y, self.geometry.metric, inputs.reg, g.copy())
        return result


def _single(
    found: small.Solved | None, inputs: Inputs, request: small.Request, kind: ArrayKind
) -> Result | None:
    """The result of one problem: what is ``found`` already, or else the compiled solver's."""
    if not found and (result := small.solve(inputs, request, kind)):
        return result
    if not found and len(getattr(inputs.M, "shape", ())) == 2:
        found = narrow.solve_transposed(inputs, request, 1)
    return found.single(request, kind) if found and found.outcomes[0] != UNFINISHED else None
