"""A backward pass on the arrays of any framework."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays.blocks import ALL
from ..arrays.kind import to_host
from ..arrays.ops import Array
from ..engine.problem import Problem
from ..plans.lazy import LazyPlan
from .implicit import Adjoint, Outputs
from .task import Task


def backward(
    task: Task,
    inputs: Sequence[Any],
    outputs: Outputs,
    cotangents: Outputs,
    coupling: LazyPlan | None,
    cost_gradient: Callable[[Problem, Adjoint], Callable[[slice, Array], None] | None],
) -> list[np.ndarray]:
    """The gradients in ``a``, ``b`` and ``reg``.

    That in the cost goes, block by block, to the function that ``cost_gradient`` returns.
    """
    with task.running():
        problem = task.problem(inputs)

        def plain(values: Outputs) -> Outputs:
            plan, *rest = values
            if plan is not None and problem.cost.xp.on_host:
                plan = to_host("plan", plan)
            return Outputs(
                plan,
                *(None if x is None else to_host("output", x).astype(np.float64) for x in rest),
            )

        outputs = plain(outputs)
        adjoint = Adjoint(problem, problem.reg, outputs, plain(cotangents))
        plan: Any = outputs.plan
        a, b, reg = adjoint.run(
            cost_gradient(problem, adjoint),
            lambda rows: coupling.block(rows, ALL) if coupling else plan[rows],
        )
        return [a, b, np.asarray(reg)]


class MatrixGradient:
    """Collects the gradient in a cost matrix."""

    matrix: Array = None

    def __init__(self, dtype: str) -> None:
        self._dtype = dtype

    def __call__(self, problem: Problem, adjoint: Adjoint) -> Callable[[slice, Array], None]:
        xp, shape = problem.cost.xp, problem.whole_cost.shape
        self.matrix = np.empty(shape, self._dtype) if xp.on_host else xp.zeros(shape)
        return self.matrix.__setitem__
