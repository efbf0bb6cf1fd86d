"""The solve as a node of torch's graph."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from ...arrays.eager import eager, is_transformed
from ...arrays.kind import to_host
from ...guards.errors import Unsupported
from ...inputs.costs import is_matrix
from ...inputs.scalars import regularisation
from ...plans.lazy import LazyPlan
from ...result import Result
from ...tasks.inputs import Inputs
from ...tasks.task import Task
from ..rules.balanced import BalancedDerivatives
from ..rules.common import Derivatives, Outputs, Variables
from ..rules.partial import PartialDerivatives
from ..rules.unbalanced import UnbalancedDerivatives
from .fused import can_fuse, fused_pull_back
from .graph import is_tracked, moved_like, refusing
from .implicit import differentiable_tangents, solve_system
from .lazy import ONLY_THE_VALUE, lazy_cotangents


def solve_with_derivatives(task: Task) -> Result:
    """See `autodiff.solve`."""
    # A warm start often comes from the last step of training, whose graph must not be linked in.
    log_u, log_v = (
        x.detach() if torch.is_tensor(x) else x for x in (task.inputs.log_u, task.inputs.log_v)
    )
    inputs = task.inputs._replace(log_u=log_u, log_v=log_v)
    if not (is_tracked(*inputs) or is_transformed()):
        return task.run(inputs, keep_plan=task.wants_plan)
    # The rules read these, so they become tensors too.
    read = ["M"] if task.geometry is None and is_matrix(inputs.M) else []
    read += [] if inputs.rho_a is None else ["a", "b", "rho_a", "rho_b"]
    read += [] if inputs.partial is None else ["a", "b", "partial"]
    for name in read:
        if (x := getattr(inputs, name)) is not None and not torch.is_tensor(x):
            array = to_host(name, x).copy()
            inputs = inputs._replace(
                **{name: torch.from_numpy(array) if array.ndim == 0 else task.kind.convert(array)}
            )
    call = _Call(task, inputs)
    outputs = _Solve.apply(call, *(x if torch.is_tensor(x) else None for x in inputs))
    # The node keeps its outputs, so the caller gets copies and may change them in place.
    plan, *others = outputs
    copies = Outputs(
        *(None if x is None else x.clone() for x in (plan if task.wants_plan else None, *others))
    )
    result = copies.into(max(call.results, key=lambda found: (not found.converged, found.error)))
    if inputs.partial is not None and isinstance(result._lazy, LazyPlan):
        return result._amended(attach=partial(refusing, ONLY_THE_VALUE, copies.value))
    return result


class _Call:
    """What `_Solve` needs beside tensors, and the results that it finds: several under vmap."""

    def __init__(self, task: Task, inputs: Inputs) -> None:
        self.task, self.results = task, list[Result]()
        self.constants = Inputs(*(None if torch.is_tensor(x) else x for x in inputs))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Any) -> tuple[Any, ...]:
        call.results.append(call.task.run(call.constants.overlaid(tensors)))
        return tuple(Outputs.of(call.results[-1]))

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        # The context lives as long as the loss does, so all that is large is a saved tensor.
        call, inputs, result = arguments[0], Inputs(*arguments[1:]), arguments[0].results[-1]
        ctx.regularised = result.lower_bound is None
        if any((each.lower_bound is None) != ctx.regularised for each in call.results):
            raise Unsupported("Under vmap, `reg` must be zero for all problems or for none.")
        ctx.reg = None if inputs.reg is not None else regularisation(call.constants.reg)
        ctx.compiled, ctx.n_threads = call.task.settings.compiled, call.task.settings.n_threads
        ctx.lazy = result._lazy and dataclasses.replace(result._lazy)  # without its cached kernel
        if ctx.lazy:
            ctx.task = copy.copy(call.task)
            ctx.task.inputs = call.constants
        saved = *inputs._replace(log_u=None, log_v=None), *outputs
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)
        if not ctx.regularised:  # As with ot.emd, only the cost has derivatives.
            plan, f, g, _, _ = outputs
            ctx.mark_non_differentiable(*(x for x in (plan, f, g) if x is not None))

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        return None, *_pull_back(ctx, Outputs(*cotangents))

    @staticmethod
    def jvp(ctx: Any, _call: None, *tangents: Any) -> tuple[Any, ...]:
        if ctx.lazy:
            raise Unsupported("Forward-mode derivatives need a cost that is a dense matrix.")
        with differentiable_tangents(ctx.saved_tensors) as saved:
            inputs, outputs = _unpacked(saved)
            changes = _derivatives(ctx, inputs, outputs).push_forward(
                _variables(Inputs(*tangents), outputs.f)
            )
        return tuple(changes if ctx.regularised else changes._replace(plan=None, f=None, g=None))

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], call: _Call, *tensors: Any) -> tuple[Any, Any]:
        if call.task.geometry or call.constants.M is not None:
            raise Unsupported("Under vmap the cost must be a dense matrix.")
        pairs = list(zip(tensors, axes[1:], strict=True))
        each = [
            _Solve.apply(call, *(x if axis is None else x.select(axis, k) for x, axis in pairs))
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*each, strict=True))), 0


@eager
def _pull_back(ctx: Any, bar: Outputs) -> Inputs:
    inputs, outputs = _unpacked(ctx.saved_tensors)
    needed = Inputs(*ctx.needs_input_grad[1:])
    wanted = Variables(*needed[: len(Variables._fields)])._replace(
        M=needed.M or needed.X or needed.Y
    )
    if ctx.lazy:
        found = lazy_cotangents(ctx.task, inputs, ctx.lazy, outputs, bar, wanted)
    elif (
        ctx.regularised
        and ctx.compiled
        and inputs.rho_a is None
        and inputs.partial is None
        and can_fuse(outputs.plan, bar, wanted)
    ):
        reg = ctx.reg or regularisation(inputs.reg)
        found = Inputs(
            None, None, None, fused_pull_back(inputs.M, reg, outputs.plan, bar, ctx.n_threads)
        )
    else:
        found = Inputs(*_derivatives(ctx, inputs, outputs).pull_back(bar, wanted))
    return Inputs(
        *(
            _like(x, x_bar) if need and x_bar is not None and x.numel() else None
            for x, x_bar, need in zip(inputs, found, needed, strict=True)
        )
    )


def _like(x: torch.Tensor, x_bar: torch.Tensor) -> torch.Tensor:
    """A cotangent in its input's shape and dtype. An input that a batch shares gets the sum."""
    if x_bar.shape != x.shape:
        x_bar = x_bar.reshape(x.shape) if x_bar.numel() == x.numel() else x_bar.sum(0)
    return moved_like(x_bar, x)


def _unpacked(saved: Sequence[Any]) -> tuple[Inputs, Outputs]:
    count = len(Inputs._fields)
    return Inputs(*saved[:count]), Outputs(*saved[count:])


def _variables(inputs: Inputs, like: torch.Tensor) -> Variables:
    """The differentiable inputs, or their tangents, in the dtype of the results."""
    return Variables.of(inputs, partial(moved_like, like=like))


def _derivatives(ctx: Any, inputs: Inputs, outputs: Outputs) -> Derivatives:
    at = _variables(inputs, outputs.f)
    at = at if ctx.reg is None else at._replace(reg=ctx.reg)
    solve = partial(solve_system, ctx.compiled, int(ctx.n_threads or 0))
    rules = BalancedDerivatives if inputs.partial is None else PartialDerivatives
    return (rules if inputs.rho_a is None else UnbalancedDerivatives)(
        torch, at, outputs, solve, ctx.regularised
    )
