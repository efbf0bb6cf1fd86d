"""A barycenter as one node of torch's graph."""

import dataclasses
from functools import partial
from typing import Any

import torch

from ...arrays.eager import eager
from ...arrays.kind import to_host
from ...guards.errors import Unsupported
from ...result import BarycenterResult
from ...tasks.barycenter import BarycenterTask
from .graph import FirstOrder, is_tracked, moved_like, tensors_among


def barycenter_with_derivatives(task: BarycenterTask) -> BarycenterResult:
    """See `autodiff.barycenter`."""
    if is_tracked(*task.constants):
        raise Unsupported(
            "A barycenter has derivatives only in `A` and `weights`. Detach the cost and `reg`."
        )
    if not is_tracked(task.A, task.weights):
        return task.run()
    result = task.run(for_derivatives=True)
    attached = _Barycenter.apply(task, result, task.A, task.weights)
    return dataclasses.replace(result, barycenter=attached)


class _Barycenter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, task: BarycenterTask, result: BarycenterResult, *inputs: Any) -> Any:
        ctx.task = task
        # The cost is saved so that torch notices if it is changed in place.
        ctx.save_for_backward(*tensors_among((*inputs, *task.constants)))
        return result.barycenter

    @staticmethod
    def backward(ctx: Any, p_bar: torch.Tensor) -> Any:
        refusal = "pot_accel has no second derivatives of a barycenter."
        gradients = partial(_gradients, ctx.task)
        return None, None, *FirstOrder.apply(gradients, refusal, p_bar, *ctx.saved_tensors[:2])


@eager
def _gradients(task: BarycenterTask, p_bar: torch.Tensor, *inputs: Any) -> tuple[Any, ...]:
    in_A = getattr(inputs[0], "requires_grad", False)
    found = task.pull_back(to_host("the gradient", p_bar), in_A)
    return tuple(
        moved_like(torch.from_numpy(x_bar), x) if getattr(x, "requires_grad", 0) else None
        for x, x_bar in zip(inputs, found, strict=True)
    )
