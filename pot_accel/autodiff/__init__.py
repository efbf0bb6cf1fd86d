"""Gradients, attached to a finished solution. No iteration is recorded, so memory is constant."""

from ..solution import Solution
from ..task import Task


def solve(task: Task) -> Solution:
    """Run a task, and return its outputs as the caller's arrays, differentiable if they can be."""
    if task.home.name == "torch":
        from .torch import solve_with_gradients
    elif task.home.name == "jax":
        from .jax import solve_with_gradients
    else:
        return task.deliver(task.run(task.inputs))
    return solve_with_gradients(task)
