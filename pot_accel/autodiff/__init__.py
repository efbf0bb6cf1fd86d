"""Derivatives of a finished solution. No iteration is recorded, so memory is constant.

`rules` has the mathematics. `torch` and `jax` attach it to the graph of each library, and are
imported only for a caller who has that library's arrays.
"""

from typing import Any

from ..arrays.eager import is_transformed
from ..arrays.ops import backend_of
from ..geometry import PointCloud
from ..guards.errors import Unsupported
from ..quadratic.task import GromovTask
from ..result import BarycenterResult, Result
from ..tasks.barycenter import BarycenterTask
from ..tasks.task import Task


def solve(task: Task) -> Result:
    """Run a task. The result's arrays are differentiable if the caller's are."""
    if task.kind.name == "torch":
        from .torch.solve import solve_with_derivatives
    elif task.kind.name == "jax":
        from .jax import solve_with_derivatives
    else:
        return task.run(task.inputs, keep_plan=task.wants_plan)
    return solve_with_derivatives(task)


def barycenter(task: BarycenterTask) -> BarycenterResult:
    """The same for a barycenter."""
    require_values("A barycenter", task.A, task.weights, *task.constants)
    if task.kind.name != "torch":
        return task.run()
    from .torch.barycenter import barycenter_with_derivatives

    return barycenter_with_derivatives(task)


def gromov(
    arrays: tuple[Any, ...], alpha: Any, reg: Any, method: str, options: dict[str, Any]
) -> Result:
    """The same for Gromov-Wasserstein, from the arguments of `GromovTask`."""
    given = *arrays, alpha, reg
    points = [x for cloud in arrays if isinstance(cloud, PointCloud) for x in (cloud.X, cloud.Y)]
    require_values("Gromov-Wasserstein", *given, *points)
    task = GromovTask(arrays, alpha, reg, method, options)
    if task.kind.name != "torch":
        return task.run()[0]
    from .torch.gromov import gromov_with_derivatives

    return gromov_with_derivatives(task, given, points)


def require_values(problem: str, *arrays: Any) -> None:
    """Refuse arguments that JAX or ``torch.func`` is tracing."""
    backends, is_traced = {backend_of(x).__name__ for x in arrays}, False
    if "jax" in backends:
        from jax.core import Tracer

        is_traced = any(isinstance(x, Tracer) for x in arrays)
    elif "torch" in backends:
        is_traced = is_transformed()
    if is_traced:
        raise Unsupported(f"{problem} cannot be traced. Its gradients need torch's `backward`.")
