"""First derivatives of the exact Gromov-Wasserstein loss in torch.

The plan is stationary, so by the envelope theorem it is held fixed.
"""

from functools import partial
from typing import Any

import numpy as np
import torch

from ...guards.errors import Unsupported
from ...quadratic.spaces import KL_FLOOR, Spaces
from ...quadratic.task import Alignment, GromovTask
from ...quadratic.tensor import Tensor
from ...result import Result
from .graph import FirstOrder, is_tracked, moved_like, refusing, tensors_among

_NO_SECOND = "pot_accel has no second derivatives of Gromov-Wasserstein."
_NO_PARTS = "Gromov-Wasserstein has no derivatives of `value_linear` or `value_quad`: use `value`."


def gromov_with_derivatives(task: GromovTask, given: tuple[Any, ...], points: list[Any]) -> Result:
    """``given`` is ``Ca, Cb, M, a, b, alpha, reg``, and ``points`` are those of its clouds."""
    *variables, reg = given
    if is_tracked(*task.formulation.parameters):
        raise Unsupported("Gromov-Wasserstein has no derivatives in `unbalanced` or `partial`.")
    if not is_tracked(*given, *points):
        return task.run()[0]
    if task.reg or is_tracked(reg, *points):
        raise Unsupported(
            "Gromov-Wasserstein has derivatives only with reg=0, and not in the points of a cloud. "
            "Detach the tensors, or use POT's functions."
        )
    if not task.formulation.is_balanced and is_tracked(*variables[3:5]):
        raise Unsupported(
            "Unbalanced and partial Gromov-Wasserstein have no derivatives in the weights."
        )
    result, found = task.run(with_duals=task.formulation.is_balanced)
    value = _Loss.apply(task, found, result.value, *tensors_among(variables))
    linear, quad = (refusing(_NO_PARTS, value, x) for x in (result.value_linear, result.value_quad))
    return result._amended(value=value, value_linear=linear, value_quad=quad)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, task: GromovTask, found: Alignment, value: torch.Tensor, *tensors: Any
    ) -> Any:
        wanted = [k for k, is_wanted in enumerate(ctx.needs_input_grad[3:]) if is_wanted]
        spaces = task.spaces.as_matrices()
        slopes = {k: np.asarray(_slope(k, spaces, found, task.kl_scale)) for k in wanted}
        ctx.slopes = {k: moved_like(torch.from_numpy(x), tensors[k]) for k, x in slopes.items()}
        ctx.save_for_backward(*tensors)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, value_bar: torch.Tensor) -> tuple[Any, ...]:
        scaled = partial(_scaled, ctx.slopes)
        gradients = FirstOrder.apply(scaled, _NO_SECOND, value_bar, *ctx.saved_tensors)
        return None, None, None, *gradients


def _scaled(slopes: dict[int, Any], value_bar: torch.Tensor, *tensors: Any) -> tuple[Any, ...]:
    return tuple(
        (value_bar * slopes[k]).reshape(x.shape) if k in slopes else None
        for k, x in enumerate(tensors)
    )


def _slope(position: int, spaces: Spaces, found: Alignment, kl_scale: float | None) -> Any:
    """That of the loss in one of ``Ca, Cb, M, a, b, alpha``. See `Spaces.with_kl_loss`."""
    Ca, Cb, M, _, b, mass, alpha, squares = spaces
    G = np.asarray(found.plan)
    rows, columns = G.sum(1), G.sum(0)

    def in_first() -> np.ndarray:
        own = 2 * Ca if kl_scale is None else np.log(Ca / kl_scale + KL_FLOOR)
        return alpha * (own * np.outer(rows, rows) - 2 * (kl_scale or 1) * G @ Cb @ G.T)

    def in_second() -> np.ndarray:
        cross, own = G.T @ Ca @ G, np.outer(columns, columns)
        if squares and kl_scale:
            return alpha * (own - cross / (kl_scale * (squares[1] + KL_FLOOR)))
        return 2 * alpha * (Cb * own - cross)

    def in_weights(side: int) -> np.ndarray:
        assert found.duals
        return found.duals[side] + (1 - 2 * side) * (b @ found.duals[1] / mass)  # `b` is rescaled.

    def in_alpha() -> float:
        return 0.0 if M is None else float(np.vdot(Tensor(spaces).product(G) - M, G))

    in_a, in_b = partial(in_weights, 0), partial(in_weights, 1)
    return (in_first, in_second, lambda: (1 - alpha) * G, in_a, in_b, in_alpha)[position]()
