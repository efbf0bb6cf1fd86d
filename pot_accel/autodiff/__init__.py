"""Derivatives of a finished solution. No iteration is recorded, so memory is constant."""

from ..result import Result
from ..tasks.task import Task


def solve(task: Task) -> Result:
    """Run a task. The result's arrays are differentiable if the caller's are."""
    if task.kind.name == "torch":
        from .torch import solve_with_derivatives
    elif task.kind.name == "jax":
        from .jax import solve_with_derivatives
    else:
        return task.run(task.inputs, keep_plan=task.wants_plan)
    return solve_with_derivatives(task)
