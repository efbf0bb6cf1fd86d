"""The costs of `sliced.slices` as one node of torch's graph."""

from collections.abc import Callable
from typing import Any

import torch

from ...sliced.slices import Arguments, Slices


class SliceCosts(torch.autograd.Function):
    """``plain`` gives the same costs by torch's operations, for what we cannot differentiate."""

    @staticmethod
    def forward(
        ctx: Any, slices: Slices, costs: torch.Tensor, plain: Callable[..., Any], *arguments: Any
    ) -> torch.Tensor:
        ctx.slices, ctx.plain = slices, plain
        ctx.save_for_backward(*arguments)
        return costs.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: torch.Tensor) -> tuple[Any, ...]:
        arguments, wanted = ctx.saved_tensors, ctx.needs_input_grad[3:]
        is_higher = torch.is_grad_enabled()
        if not is_higher and torch._C._has_storage(cotangent):  # A batched one has none.
            found = ctx.slices.gradients(cotangent.detach().numpy())
            shaped = (
                None if x is None else torch.from_numpy(x).reshape(like.shape)
                for x, like in zip(found, arguments, strict=True)
            )
            return None, None, None, *shaped
        with torch.enable_grad():
            # Each gets a node of its own, or a tensor that is passed twice would count twice.
            views = [x if x is None else x.view_as(x) for x in arguments]
            costs = ctx.plain(Arguments(*views)).reshape(cotangent.shape)
        inputs = [x for x, own in zip(views, wanted, strict=True) if own]
        gradients = iter(torch.autograd.grad(costs, inputs, cotangent, create_graph=is_higher))
        return None, None, None, *(next(gradients) if own else None for own in wanted)
