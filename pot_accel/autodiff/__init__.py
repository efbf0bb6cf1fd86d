"""Derivatives of a finished solution. No iteration is recorded, so memory is constant."""

from ..guards.errors import Unsupported
from ..result import BarycenterResult, Result
from ..tasks.barycenter import BarycenterTask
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


def barycenter(task: BarycenterTask) -> BarycenterResult:
    """The same for a barycenter."""
    if task.kind.name == "torch":
        from .torch_barycenter import barycenter_with_derivatives

        return barycenter_with_derivatives(task)
    if task.kind.name == "jax":
        from jax.core import Tracer

        if any(isinstance(x, Tracer) for x in (task.A, task.weights, *task.constants)):
            raise Unsupported("A barycenter cannot be traced by JAX. Its gradients need torch.")
    return task.run()
