"""What torch is recording, and a node of its graph for gradients that have no derivative."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def is_tracked(*arrays: Any) -> bool:
    """Whether a backward pass may reach one of these."""
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in arrays)


def tensors_among(values: Iterable[Any]) -> list[Tensor | None]:
    """With None for the others."""
    return [x if torch.is_tensor(x) else None for x in values]


def moved_like(tensor: Tensor, like: Tensor) -> Tensor:
    """In the dtype and on the device of ``like``. Only one of the two devices may have float64."""
    if like.dtype == torch.float64:
        return tensor.to(like.device).to(like.dtype)
    return tensor.to(like.dtype).to(like.device)


def is_vectorised(*tensors: Tensor | None) -> bool:
    """Whether one of these is under the older vmap, which vectorised Jacobians use."""
    return any(x is not None and torch._C._functorch.is_legacy_batchedtensor(x) for x in tensors)


class FirstOrder(torch.autograd.Function):
    """``gradients(*tensors)``, whose own backward pass raises an error with the text ``refusal``.

    Without this node torch would take those gradients for constants.
    """

    @staticmethod
    def forward(gradients: Callable[..., Any], refusal: str, *tensors: Tensor) -> Any:
        return gradients(*tensors)

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], outputs: Any) -> None:
        ctx.refusal = arguments[1]

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError(ctx.refusal)


def refusing(refusal: str, source: Tensor, tensor: Tensor) -> Any:
    """``tensor``, which depends on ``source``. A backward pass through it raises ``refusal``."""
    return FirstOrder.apply(lambda _: tensor, refusal, source)
