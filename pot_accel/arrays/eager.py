"""Code that torch cannot trace: keeping its compiler out, and telling when it is transformed."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def eager(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """``torch.compiler.disable``, but without importing torch or its compiler."""
    disabled: Callable[Arguments, Value] | None = None

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        nonlocal disabled
        if disabled is None:
            if not hasattr(sys.modules.get("torch._dynamo"), "disable"):
                return function(*args, **kwargs)
            disabled = sys.modules["torch"].compiler.disable(function)
        return disabled(*args, **kwargs)

    return wrapper


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work. Torch must have been imported."""
    torch = sys.modules["torch"]
    is_forward = torch.autograd.forward_ad._current_level >= 0
    return bool(is_forward or torch._C._are_functorch_transforms_active())


def is_plain(tensor: Any) -> bool:
    """Whether it is dense, on the CPU, and of float32 or float64, so that NumPy can view it."""
    torch = sys.modules["torch"]
    is_float = tensor.dtype in (torch.float32, torch.float64)
    return bool(is_float and tensor.is_cpu and tensor.layout == torch.strided)
