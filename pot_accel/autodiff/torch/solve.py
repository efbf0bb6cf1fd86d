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
from ..rules import RULES
from ..rules.common import Derivatives, Outputs, Variables
from .fused import can_fuse, fused_pull_back
from .graph import is_tracked, moved_like, refusing, tensors_among
from .implicit import differentiable_tangents, solve_system
from .lazy import lazy_cotangents


def solve_with_derivatives(task: Task) -> Result:
    """See `autodiff.solve`."""
    # A warm start often comes from the last step of training, whose graph must not be linked in.
    start = task.inputs.log_u, task.inputs.log_v
    log_u, log_v = (x.detach() if torch.is_tensor(x) else x for x in start)
    inputs = task.inputs._replace(log_u=log_u, log_v=log_v)
    if not (is_tracked(*inputs.leaves()) or is_transformed()):
        return task.run(inputs, keep_plan=task.wants_plan)
    inputs = _with_tensors_for_the_rules(task, inputs)
    call = _Call(task, inputs)
    outputs = _Solve.apply(call, *tensors_among(inputs.leaves()))
    # The node keeps its outputs, so the caller gets copies and may change them in place.
    kept = outputs if task.wants_plan else (None, *outputs[1:])
    copies = Outputs(*(None if x is None else x.clone() for x in kept))
    result = copies.into(max(call.results, key=lambda found: (not found.converged, found.error)))
    if result._map:
        tracked = {"Y": inputs.Y, "reg": inputs.reg, "g": outputs[2]}
        own = {k: x.clone() for k, x in tracked.items() if is_tracked(x)}
        result._map = result._map._replace(**own)
    rules = RULES[type(inputs.formulation)]
    if result.lower_bound is not None and (refusal := rules.exact_linear_refusal):
        linear = refusing(refusal, copies.value, copies.value_linear.detach())
        return result._amended(value_linear=linear)
    if isinstance(result._lazy, LazyPlan) and (refusal := rules.lazy_refusal):
        return result._amended(attach=partial(refusing, refusal, copies.value))
    return result


def _with_tensors_for_the_rules(task: Task, inputs: Inputs) -> Inputs:
    """They read a matrix, the parameters, and weights that are not the plan's marginals."""

    def tensor(name: str, x: Any) -> Any:
        if x is None or torch.is_tensor(x):
            return x
        array = to_host(name, x).copy()
        return torch.from_numpy(array) if array.ndim == 0 else task.kind.convert(array)

    if task.geometry is None and is_matrix(inputs.M):
        inputs = inputs._replace(M=tensor("M", inputs.M))
    if (formulation := inputs.formulation).is_balanced:
        return inputs
    name = type(formulation).__name__.lower()
    formulation = type(formulation)(*(tensor(name, x) for x in formulation.parameters))
    a, b = tensor("a", inputs.a), tensor("b", inputs.b)
    return inputs._replace(a=a, b=b, formulation=formulation)


class _Call:
    """What `_Solve` needs beside tensors, and the results that it finds: several under vmap."""

    def __init__(self, task: Task, inputs: Inputs) -> None:
        self.task, self.results = task, list[Result]()
        constants = (None if torch.is_tensor(x) else x for x in inputs.leaves())
        self.constants = inputs.with_leaves(constants)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Any) -> tuple[Any, ...]:
        call.results.append(call.task.run(call.constants.overlaid(tensors)))
        return tuple(Outputs.of(call.results[-1]))

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        # The context lives as long as the loss does, so all that is large is a saved tensor.
        call, *tensors = arguments
        inputs, result = call.constants.with_leaves(tensors), call.results[-1]
        ctx.blank = inputs.with_leaves([None] * len(tensors))
        ctx.regularised = result.lower_bound is None
        if any((each.lower_bound is None) != ctx.regularised for each in call.results):
            raise Unsupported("Under vmap, `reg` must be zero for all problems or for none.")
        ctx.reg = None if inputs.reg is not None else regularisation(call.constants.reg)
        ctx.compiled, ctx.n_threads = call.task.settings.compiled, call.task.settings.n_threads
        ctx.lazy = result._lazy and dataclasses.replace(result._lazy)  # without its cached kernel
        if ctx.lazy:
            ctx.task = copy.copy(call.task)
            ctx.task.inputs = call.constants
        saved = *inputs._replace(log_u=None, log_v=None).leaves(), *outputs
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)
        if not ctx.regularised:  # As with ot.emd, only the cost has derivatives.
            plan, f, g, _, _ = outputs
            ctx.mark_non_differentiable(*(x for x in (plan, f, g) if x is not None))

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        return _pull_back(ctx, cotangents)

    @staticmethod
    def jvp(ctx: Any, _call: None, *tangents: Any) -> tuple[Any, ...]:
        if ctx.lazy:
            raise Unsupported("Forward-mode derivatives need a cost that is a dense matrix.")
        with differentiable_tangents(ctx.saved_tensors) as saved:
            inputs, outputs = _unpacked(ctx, saved)
            moving = _variables(inputs.with_leaves(tangents), outputs.f)
            changes = _derivatives(ctx, inputs, outputs).push_forward(moving)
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
def _pull_back(ctx: Any, cotangents: tuple[Any, ...]) -> tuple[Any, ...]:
    bar = Outputs(*cotangents)
    inputs, outputs = _unpacked(ctx, ctx.saved_tensors)
    needed = inputs.with_leaves(needs := ctx.needs_input_grad[1:])
    wanted = Variables(needed.a, needed.b, needed.reg, needed.M or needed.X or needed.Y)
    is_usual = ctx.regularised and ctx.compiled and inputs.formulation.is_balanced
    if ctx.lazy:
        found = lazy_cotangents(ctx.task, inputs, ctx.lazy, outputs, bar, wanted)
    elif is_usual and can_fuse(outputs.plan, bar, wanted):
        reg = ctx.reg or regularisation(inputs.reg)
        found = Inputs(M=fused_pull_back(inputs.M, reg, outputs.plan, bar, ctx.n_threads))
    else:
        found = _derivatives(ctx, inputs, outputs).pull_back(bar, wanted).as_inputs(inputs)
    return None, *[
        _like(x, x_bar) if need and x_bar is not None and x.numel() else None
        for x, x_bar, need in zip(inputs.leaves(), found.leaves(), needs, strict=True)
    ]


def _like(x: torch.Tensor, x_bar: torch.Tensor) -> torch.Tensor:
    """A cotangent in its input's shape and dtype. An input that a batch shares gets the sum."""
    if x_bar.shape != x.shape:
        x_bar = x_bar.reshape(x.shape) if x_bar.numel() == x.numel() else x_bar.sum(0)
    return moved_like(x_bar, x)


def _unpacked(ctx: Any, saved: Sequence[Any]) -> tuple[Inputs, Outputs]:
    count = len(Outputs._fields)
    return ctx.blank.with_leaves(saved[:-count]), Outputs(*saved[-count:])


def _variables(inputs: Inputs, like: torch.Tensor) -> Variables:
    """The differentiable inputs, or their tangents, in the dtype of the results."""
    return Variables.of(inputs, partial(moved_like, like=like))


def _derivatives(ctx: Any, inputs: Inputs, outputs: Outputs) -> Derivatives:
    at = _variables(inputs, outputs.f)
    at = at if ctx.reg is None else at._replace(reg=ctx.reg)
    solve = partial(solve_system, ctx.compiled, int(ctx.n_threads or 0))
    return RULES[type(inputs.formulation)](torch, at, outputs, solve, ctx.regularised)
