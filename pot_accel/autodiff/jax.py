"""The solve as a JAX function with its own derivative rule. Under ``jit`` it is a host callback."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import Array
from ..compiled import threads
from ..guards.errors import InputError, InputTypeError
from ..inputs.costs import is_matrix
from ..linalg import implicit
from ..result import Result
from ..tasks.inputs import Inputs
from ..tasks.task import Task
from .rules import RULES
from .rules.common import Outputs, Variables

_TRACED = "Traced by JAX: see `converged` and `error`."
_REPORTED = ("converged", "error", "n_iter", "n_sweeps", "lower_bound")

Arrays = tuple[Array, ...]
"""The leaves of a task's inputs, with None for all but JAX's arrays."""


def solve_with_derivatives(task: Task) -> Result:
    """See `autodiff.solve`."""
    inputs, dtype, settings = task.inputs, task.kind.dtype, task.settings
    if not _any_traced(inputs.leaves()):
        return task.run(inputs, keep_plan=task.wants_plan)
    if task.geometry or not is_matrix(inputs.M):
        raise InputTypeError(
            "Under jax.grad, jax.jit and jax.vmap the cost must be a dense matrix."
        )
    batch = () if task.count is None else (task.count,)
    if len(shape := np.shape(inputs.M)) not in (2, 2 + len(batch)):
        raise InputError(f"The cost `M` must be a non-empty matrix, got shape {shape}.")
    n, m = shape[-2:]
    shapes = Outputs((*batch, n, m), (*batch, n), (*batch, m), batch, batch)
    results: list[Result] = []
    # JAX keeps the functions below after the trace has ended, so they must not hold its tracers.
    given = tuple(x if isinstance(x, jax.Array) else None for x in inputs.leaves())
    task = copy.copy(task)
    constants = (None if isinstance(x, jax.Array) else x for x in inputs.leaves())
    task.inputs = inputs = inputs.with_leaves(constants)

    def on_host(arrays: Arrays) -> tuple[Outputs, np.ndarray]:
        result = task.run(inputs.overlaid(arrays), ArrayKind(np.zeros(0, dtype)))
        results[:] = [result._amended(plan=None)]
        numbers = [getattr(result, name) for name in _REPORTED]
        numbers += result.log.get("each_converged", [])
        return Outputs.of(result), np.array(numbers, dtype)

    @jax.custom_jvp
    def solve(arrays: Arrays) -> tuple[Outputs, Array]:
        if not _any_traced(arrays):  # Errors and warnings are then plain ones.
            kind = ArrayKind.of(*jax.tree.leaves(arrays), at_least=dtype)
            return jax.tree.map(kind.convert, on_host(jax.tree.map(np.asarray, arrays)))
        struct = partial(jax.ShapeDtypeStruct, dtype=dtype)
        numbers = struct((len(_REPORTED) + sum(batch),))
        return _callback(on_host, (Outputs(*map(struct, shapes)), numbers), arrays)

    def rule(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Any, Any]:
        outputs, numbers = solve(*primals)
        moving = (None if isinstance(x, SymbolicZero) else x for x in tangents[0])
        at = _variables(inputs.overlaid(primals[0]), dtype)
        changes = _variables(inputs.with_leaves(moving), dtype)
        rules = RULES[type(inputs.formulation)]
        changes = _push_forward(at, outputs, changes, rules, settings.compiled, settings.n_threads)
        return (outputs, numbers), (changes, jnp.zeros_like(numbers))

    solve.defjvp(rule, symbolic_zeros=True)
    outputs, numbers = solve(given)
    numbers = jax.lax.stop_gradient(numbers)
    if results and not _any_traced(numbers):
        return outputs.into(results[0]._amended(kind=task.kind, backend=task.kind.nx))
    converged, error, n_iter, n_sweeps, lower_bound, *each = numbers
    lower_bound = jnp.nextafter(lower_bound, -jnp.inf)  # It may have been rounded up.
    report = {"converged": converged > 0, "error": error, "lower_bound": lower_bound}
    counts = {"n_iter": n_iter.astype(int), "n_sweeps": n_sweeps.astype(int)}
    log = {"method": task.name, "err": [error], "each_converged": [flag > 0 for flag in each]}
    return outputs.into(Result(task.kind, None, status=_TRACED, log=log, **report, **counts))


def _variables(inputs: Inputs, dtype: str) -> Variables:
    """The differentiable inputs, or their tangents, in the dtype of the results."""

    def convert(x: Any) -> Array:
        return jnp.asarray(x if isinstance(x, jax.Array) else to_host("input", x), dtype)

    return Variables.of(inputs, convert)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _push_forward(
    at: Variables,
    outputs: Outputs,
    tangents: Variables,
    rules: Any,
    compiled: bool,
    n_threads: int | None,
) -> Outputs:
    solve = partial(_solve_system, compiled, n_threads)
    # Whether reg is zero is not known while tracing, so both rules are traced.
    regularised = at.reg > 0
    positive = at._replace(reg=jnp.where(regularised, at.reg, 1))
    # Each is made within its branch, since it keeps what it computes there.
    return jax.lax.cond(
        regularised,
        lambda: rules(jnp, positive, outputs, solve, True).push_forward(tangents),
        lambda: rules(jnp, at, outputs, solve, False).push_forward(tangents),
    )


def _solve_system(
    compiled: bool, n_threads: int | None, P: Array, p: Array, q: Array
) -> tuple[Array, Array]:
    """The change of the potentials that changes the sums of ``P`` by ``p`` and ``q``."""

    def multiply(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = P * (pair[0][..., None] + pair[1][..., None, :])
        return moved.sum(-1), moved.sum(-2)

    def on_host(P: np.ndarray, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, ...]:
        xp = ArrayKind.of(P).ops(compiled)
        with np.errstate(all="ignore"), threads.limited(n_threads and int(n_threads)):
            sides = (xp.asarray(v.reshape(-1, v.shape[-1])) for v in (p, q))
            found = implicit.solve_for_matrices(xp, P.reshape(-1, *P.shape[-2:]), *sides)
        return tuple(x.astype(P.dtype).reshape(v.shape) for x, v in zip(found, (p, q), strict=True))

    def invert(_multiply: Any, pair: tuple[Array, Array]) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in pair)
        return _callback(on_host, shapes, P, *pair)

    x, y = jax.lax.custom_linear_solve(multiply, (p, q), invert, symmetric=True)
    return x, y


def _callback(function: Callable[..., Any], shapes: Any, *args: Any) -> Any:
    def with_numpy(*args: Any) -> Any:
        return function(*jax.tree.map(np.asarray, args))

    return jax.pure_callback(with_numpy, shapes, *args, vmap_method="sequential")


def _any_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
