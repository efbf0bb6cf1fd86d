"""First derivatives of the exact Gromov-Wasserstein loss in torch.

The plan is stationary, so by the envelope theorem it is held fixed.
"""

from functools import partial
from typing import Any

import numpy as np
import torch

from ...guards.errors import Unsupported
from ...quadratic.spaces import Spaces
from ...quadratic.task import Alignment, GromovTask
from ...result import Result
from .graph import FirstOrder, is_tracked, moved_like, refusing

_NO_SECOND = "pot_accel has no second derivatives of Gromov-Wasserstein."
_NO_PARTS = "Gromov-Wasserstein has no derivatives of `value_linear` or `value_quad`: use `value`."


def gromov_with_derivatives(task: GromovTask, given: tuple[Any, ...], points: list[Any]) -> Result:
    """``given`` is ``Ca, Cb, M, a, b, alpha, reg``, and ``points`` are those of its clouds."""
    *variables, reg = given
    if not is_tracked(*given, *points):
        return task.run()[0]
    if task.reg or is_tracked(reg, *points):
        raise Unsupported(
            "Gromov-Wasserstein has derivatives only with reg=0, and not in the points of a cloud. "
            "Detach the tensors, or use POT's functions."
        )
    result, found = task.run(with_duals=True)
    tensors = (x if torch.is_tensor(x) else None for x in variables)
    value = _Loss.apply(task.spaces, found, result.value, *tensors)
    linear, quad = (refusing(_NO_PARTS, value, x) for x in (result.value_linear, result.value_quad))
    return result._amended(value=value, value_linear=linear, value_quad=quad)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, spaces: Spaces, found: Alignment, value: torch.Tensor, *tensors: Any
    ) -> Any:
        wanted = [k for k, is_wanted in enumerate(ctx.needs_input_grad[3:]) if is_wanted]
        spaces = spaces.as_matrices()
        ctx.slopes = {
            k: moved_like(torch.from_numpy(np.asarray(_slope(k, spaces, found))), tensors[k])
            for k in wanted
        }
        ctx.save_for_backward(*tensors)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, value_bar: torch.Tensor) -> tuple[Any, ...]:
        scaled = partial(_scaled, ctx.slopes)
        return (
            None,
            None,
            None,
            *FirstOrder.apply(scaled, _NO_SECOND, value_bar, *ctx.saved_tensors),
        )


def _scaled(slopes: dict[int, Any], value_bar: torch.Tensor, *tensors: Any) -> tuple[Any, ...]:
    return tuple(
        (value_bar * slopes[k]).reshape(x.shape) if k in slopes else None
        for k, x in enumerate(tensors)
    )


def _slope(position: int, spaces: Spaces, found: Alignment) -> Any:
    """That of the loss in one of ``Ca, Cb, M, a, b, alpha``."""
    Ca, Cb, M, a, b, mass, alpha = spaces
    G = np.asarray(found.plan)
    assert found.duals
    u, v = found.duals
    level = b @ v / mass  # `b` is rescaled to the mass of `a`.

    def in_alpha() -> float:
        quadratic = a @ Ca**2 @ a + b @ Cb**2 @ b - 2 * np.vdot(Ca @ G, G @ Cb)
        return 0.0 if M is None else float(quadratic - np.vdot(M, G))

    return (
        lambda: 2 * alpha * (Ca * np.outer(a, a) - G @ Cb @ G.T),
        lambda: 2 * alpha * (Cb * np.outer(b, b) - G.T @ Ca @ G),
        lambda: (1 - alpha) * G,
        lambda: u + level,
        lambda: v - level,
        in_alpha,
    )[position]()
