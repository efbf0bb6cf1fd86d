"""The solve as a JAX function with its own backward rule. Under ``jit`` it is a host callback."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..inputs.costs import is_matrix
from ..inputs.weights import regularisation
from ..result import Result
from .backward import MatrixGradient, backward
from .implicit import Outputs
from .task import Task

_TRACED = "Traced by JAX: see `converged` and `error`."


def solve_with_gradients(task: Task) -> Result:
    """See `autodiff.solve`."""
    init = getattr(task.settings.init, "potentials", task.settings.init)
    if not _any_traced((task.inputs, init)):
        return task.run(task.inputs)
    if not is_matrix(task.cost):
        raise TypeError("Under jax.grad, jax.jit and jax.vmap the cost must be a dense matrix.")
    if np.ndim(task.cost) != 2:
        raise ValueError(
            f"The cost `M` must be a non-empty matrix, got shape {np.shape(task.cost)}."
        )
    (n, m), dtype = np.shape(task.cost), task.kind.dtype
    positions = [k for k, x in enumerate(task.inputs) if isinstance(x, jax.Array)]
    reports: list[Result] = []

    def inputs(arrays: Sequence[Any]) -> list[Any]:
        given = dict(zip(positions, arrays, strict=True))
        return [given.get(k, x) for k, x in enumerate(task.inputs)]

    def solve(arrays: Sequence[Any], init: Any) -> tuple[Outputs, Any]:
        settings = dataclasses.replace(task.settings, init=init)
        a, b, reg, M = inputs(arrays)
        host = Task(M, a, b, reg, task.name, task.method, settings)
        reports[:] = [result := host.run(host.inputs)]
        numbers = result.converged, result.error, result.n_iter, result.n_sweeps, result.lower_bound
        return Outputs.of(result), np.array(numbers, float)

    def forward(arrays: Sequence[Any], init: Any) -> tuple[Any, Any]:
        shapes = Outputs(
            *(jax.ShapeDtypeStruct(shape, dtype) for shape in [(n, m), (n,), (m,), (), ()])
        )
        result = _on_host(solve, (shapes, jax.ShapeDtypeStruct((5,), dtype)), arrays, init)
        return result, (arrays, result[0])

    def pull_back(arrays: Sequence[Any], outputs: Outputs, cotangents: Outputs) -> list[Any]:
        values, collector = inputs(arrays), MatrixGradient(dtype)
        unused = 0 if regularisation(values[2]) else 3  # For reg=0 only the cost has a gradient.
        cotangents = Outputs(
            *(x if k >= unused and x.any() else None for k, x in enumerate(cotangents))
        )
        gradients = [
            *backward(task, values, outputs, cotangents, None, collector),
            collector.matrix,
        ]
        return [
            gradients[k].reshape(values[k].shape) if values[k].size else values[k]
            for k in positions
        ]

    def reverse(saved: Any, cotangents: Any) -> tuple[Any, None]:
        arrays, outputs = saved
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]
        return _on_host(pull_back, shapes, arrays, outputs, cotangents[0]), None

    function = jax.custom_vjp(lambda arrays, init: forward(arrays, init)[0])
    function.defvjp(forward, reverse)
    outputs, numbers = function([task.inputs[k] for k in positions], init)
    numbers = jax.lax.stop_gradient(numbers)
    if reports and not _any_traced(numbers):
        return outputs.into(reports[0]._amended(backend=task.kind.nx, kind=task.kind))
    converged, error, n_iter, n_sweeps, bound = numbers
    log = {"method": task.name, "err": [error]}
    counts = {"n_iter": n_iter.astype(int), "n_sweeps": n_sweeps.astype(int), "lower_bound": bound}
    return outputs.into(
        Result(
            task.kind, None, converged=converged > 0, error=error, status=_TRACED, log=log, **counts
        )
    )


def _any_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree_util.tree_leaves(tree))


def _on_host(function: Callable[..., Any], shapes: Any, *args: Any) -> Any:
    """Call a NumPy function: at once on concrete arrays, so that errors and warnings are plain."""
    tree_map = jax.tree_util.tree_map

    def call(*args: Any) -> Any:
        return tree_map(
            lambda shape, x: np.asarray(x, shape.dtype),
            shapes,
            function(*tree_map(np.asarray, args)),
        )

    if _any_traced(args):
        return jax.pure_callback(call, shapes, *args, vmap_method="sequential")
    return tree_map(jnp.asarray, call(*args))
