"""The solve as a node of torch's graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..arrays.kind import to_host
from ..engine.problem import Problem
from ..geometry import PointCloud
from ..inputs.weights import regularisation
from ..plans.lazy import LazyPlan
from ..result import Result
from .backward import MatrixGradient, backward
from .implicit import Adjoint, Outputs
from .task import Task


def solve_with_gradients(task: Task) -> Result:
    """See `autodiff.solve`."""
    extras: list[Any] = []
    outputs = _Solve.apply(task, extras, *task.inputs)
    return Outputs(*outputs).into(extras[0])


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, task: Task, extras: list[Any], *inputs: Any) -> tuple[Any, ...]:
        extras.append(result := task.run(inputs))
        outputs, ctx.coupling = Outputs.of(result), result._lazy
        ctx.task = task
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*(x if torch.is_tensor(x) else None for x in inputs), *outputs)
        if not regularisation(inputs[2]):  # As with ot.emd, only the cost has a gradient.
            ctx.mark_non_differentiable(*(x for x in outputs[:3] if x is not None))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        task, saved, wanted = ctx.task, ctx.saved_tensors, ctx.needs_input_grad[2:]
        inputs = [given if x is None else x for given, x in zip(task.inputs, saved, strict=False)]
        collector: Any = MatrixGradient(task.kind.dtype)
        if isinstance(task.cost, PointCloud):
            collector = _PointGradients(task, inputs[3], inputs[4], ctx.coupling)
        gradients = backward(
            task, inputs, Outputs(*saved[len(inputs) :]), Outputs(*cotangents), ctx.coupling,
            collector if any(wanted[3:]) else lambda *_: None,
        )  # fmt: skip
        gradients += collector.points if isinstance(task.cost, PointCloud) else [collector.matrix]
        results = [
            task.kind.convert(gradient).to(x).reshape(x.shape) if want else None
            for gradient, x, want in zip(gradients, inputs, wanted, strict=False)
        ]
        if torch.is_grad_enabled():
            sources = [x for x in (*inputs, *cotangents) if torch.is_tensor(x)]
            results = [None if x is None else _FirstOrderOnly.apply(x, *sources) for x in results]
        return None, None, *results


class _FirstOrderOnly(torch.autograd.Function):
    """Ties a gradient to all that it depends on, so that differentiating it raises."""

    @staticmethod
    def forward(ctx: Any, gradient: torch.Tensor, *sources: torch.Tensor) -> torch.Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError(
            "pot_accel has no second derivatives. POT's method='sinkhorn_log' has them."
        )


class _PointGradients:
    """Carries the gradient in the cost back to the points, one block of rows at a time."""

    def __init__(self, task: Task, X: Any, Y: Any, coupling: LazyPlan) -> None:
        self._kind, self._metric, self._coupling = task.kind, task.cost.metric, coupling
        self._X, self._Y = (
            to_host("points", x).astype(np.float64).reshape(len(x), -1) for x in (X, Y)
        )
        self.points = [np.zeros_like(self._X), np.zeros_like(self._Y)]

    def __call__(
        self, problem: Problem, adjoint: Adjoint
    ) -> Callable[[slice, np.ndarray], None] | None:
        if not (adjoint.envelope_only and self._metric == "sqeuclidean"):
            return self._add_block
        # The common case needs only products with the plan, which skip what is negligible.
        for side, (own, other) in enumerate([(self._X, self._Y), (self._Y, self._X)]):
            centre = other.mean(0)
            pulled = self._coupling.apply(other - centre, transpose=bool(side))
            self.points[side] = (
                2
                * adjoint.value_bar
                * (self._coupling.marginals[side][:, None] * (own - centre) - pulled)
            )
        return None

    def _add_block(self, rows: slice, gradient: np.ndarray) -> None:
        tensor = self._kind.convert if callable(self._metric) else torch.from_numpy
        X, Y = tensor(self._X[rows]).requires_grad_(), tensor(self._Y).requires_grad_()
        with torch.enable_grad():
            x_bar, y_bar = torch.autograd.grad(self._costs(X, Y), (X, Y), tensor(gradient))
        self.points[0][rows] = to_host("gradient", x_bar)
        self.points[1] += to_host("gradient", y_bar)

    def _costs(self, X: torch.Tensor, Y: torch.Tensor) -> Any:
        if callable(self._metric):
            return self._metric(X, Y)
        if self._metric == "cosine":
            return (
                1
                - torch.nn.functional.normalize(X, eps=0)
                @ torch.nn.functional.normalize(Y, eps=0).T
            )
        power = 1 if self._metric == "cityblock" else 2
        distances = torch.cdist(X, Y, power, compute_mode="donot_use_mm_for_euclid_dist")
        return distances**2 if self._metric == "sqeuclidean" else distances
