"""Gradients, attached to a finished solution."""

from ..coupling import Coupling
from ..solution import Outputs, Report
from ..task import Task


def solve(task: Task) -> tuple[Outputs, Report, Coupling | None]:
    """Run a task, and return its outputs as the caller's arrays, differentiable if they track that."""
    solution = task.run(task.inputs)
    outputs = Outputs(*(None if x is None else task.home.give(x) for x in solution.outputs))
    return outputs, solution.report, solution.coupling
