"""Gradients in torch for a cost that is not a matrix: the same rules, block by block."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.blocks import ALL, Index, row_blocks
from ..arrays.kind import to_host
from ..arrays.ops import HOST
from ..geometry import PointCloud
from ..linalg import implicit
from ..plans.lazy import LazyPlan
from ..tasks.inputs import Inputs
from ..tasks.task import Task
from .balanced import BalancedDerivatives
from .rules import Block, Blocks, Derivatives, Outputs, Variables
from .unbalanced import UnbalancedDerivatives


def lazy_cotangents(
    task: Task, tensors: Inputs, plan: LazyPlan, outputs: Outputs, bar: Outputs, wanted: Variables
) -> Inputs:
    """The cotangents of the ``tensors`` among a task's inputs. Differentiating them raises."""

    def pull_back(tensors: Inputs, outputs: Outputs, bar: Outputs) -> tuple[Any, ...]:
        with task.running():
            inputs = task.inputs.overlaid(tensors)
            lazy = _LazyBalanced if inputs.rho_a is None else _LazyUnbalanced
            rules = lazy(task, inputs, dataclasses.replace(plan), outputs)
            a_bar, b_bar, reg_bar, points, *rho_bar = rules.pull_back(
                Outputs(*map(_on_host, bar)), wanted
            )
        found = Inputs(a_bar, b_bar, reg_bar, None, *rho_bar, *points or ())
        return tuple(None if x is None else x.to(outputs.f.device) for x in found)

    return Inputs(*_FirstOrder.apply(pull_back, *tensors, *outputs, *bar))


def _on_host(array: Any) -> Any:
    return None if array is None else torch.from_numpy(to_host("array", array).astype(np.float64))


class _FirstOrder(torch.autograd.Function):
    """Computes gradients as a node that depends on all its tensors, and has no derivative."""

    @staticmethod
    def forward(pull_back: Callable[..., Any], *tensors: Tensor) -> Any:
        n, k = len(Inputs._fields), len(Outputs._fields)
        return pull_back(Inputs(*tensors[:n]), Outputs(*tensors[n:-k]), Outputs(*tensors[-k:]))

    @staticmethod
    def setup_context(ctx: Any, arguments: Any, output: Any) -> None:
        """Nothing is kept."""

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError("pot_accel has no second derivatives unless the cost is a dense matrix.")


class _LazyDerivatives(Derivatives):
    """In float64 on the host. The cost's cotangent is a pair: those of a cloud's points."""

    def __init__(self, task: Task, inputs: Inputs, plan: LazyPlan, outputs: Outputs) -> None:
        problem = task.problem(inputs)
        self._task, self._plan, self._cost = task, plan, problem.whole_cost
        a, b = self.marginals
        if inputs.rho_a is not None:
            a, b = (_on_host(w) if w is not None and len(w) else None for w in (inputs.a, inputs.b))
        at = Variables(a, b, problem.reg, None, _on_host(inputs.rho_a), _on_host(inputs.rho_b))
        super().__init__(torch, at, Outputs(*map(_on_host, outputs)), None, problem.reg > 0)
        if isinstance(task.geometry, PointCloud):
            self._metric = task.geometry.metric
            self._X, self._Y = (_on_host(x).reshape(len(x), -1) for x in (inputs.X, inputs.Y))
            self._points_bar = torch.zeros_like(self._X), torch.zeros_like(self._Y)

    @cached_property
    def marginals(self) -> tuple[Tensor, Tensor]:
        rows, columns = map(torch.from_numpy, self._plan.marginals)
        return rows, columns

    def blocks(self, bar: Outputs) -> Blocks:
        def each() -> Iterator[Block]:
            for rows in row_blocks(self._plan.shape):
                M = self._costs(rows, ALL).nan_to_num(posinf=0)
                P_bar = None if bar.value_linear is None else bar.value_linear * M
                yield Block(rows, torch.from_numpy(self._plan.block(rows, ALL)), M, P_bar)

        return each

    def cost_cotangent(self, rows: slice, M_bar: Tensor) -> Any:
        cast = self._task.kind.convert if callable(self._metric) else torch.as_tensor
        X, Y = (cast(x).detach().requires_grad_() for x in (self._X[rows], self._Y))
        with torch.enable_grad():
            X_bar, Y_bar = torch.autograd.grad(self._distances(X, Y), (X, Y), cast(M_bar))
        self._points_bar[0][rows] = _on_host(X_bar)
        self._points_bar[1].add_(_on_host(Y_bar))
        return self._points_bar

    def plan_times(self, factor: Tensor) -> Any:
        if self._metric != "sqeuclidean":
            for rows in row_blocks(self._plan.shape):
                self.cost_cotangent(rows, factor * torch.from_numpy(self._plan.block(rows, ALL)))
            return self._points_bar

        # The common case needs only products with the plan, which skip what is negligible.
        def gradient(side: int, own: Tensor, other: Tensor) -> Tensor:
            centre = other.mean(0)
            pulled = torch.from_numpy(self._plan.apply((other - centre).numpy(), bool(side)))
            return 2 * factor * (self.marginals[side][:, None] * (own - centre) - pulled)

        return gradient(0, self._X, self._Y), gradient(1, self._Y, self._X)

    def at_light_points(self, side: int, bar: Outputs, other: Tensor) -> tuple[Tensor, Tensor]:
        light = np.flatnonzero(self._is_light(self.marginals[side]))
        limit, softmin = torch.zeros((2, len(self.marginals[side])), dtype=torch.float64)
        for part in row_blocks((len(light), len(other))):
            M = self._costs(ALL, light[part]).mT if side else self._costs(light[part], ALL)
            P_bar = None if bar.value_linear is None else bar.value_linear * M.nan_to_num(posinf=0)
            limit[light[part]], softmin[light[part]] = self.limit_at_zero(side, M, P_bar, other)
        return limit, softmin

    def solve_system(
        self, p: Tensor, q: Tensor, extras: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        a, b, mass = self._plan.a, self._plan.b, self._plan.mass
        sides, shares = (p.numpy()[a.support], q.numpy()[b.support]), map(float, extras or (0, 0))
        x, y = implicit.solve(HOST, self._plan.operator(), *sides, *shares)
        return torch.from_numpy(a.expand(x / mass, 0)), torch.from_numpy(b.expand(y / mass, 0))

    def _costs(self, rows: Index, columns: Index) -> Tensor:
        return _on_host(self._cost.block(rows, columns))

    def _distances(self, X: Tensor, Y: Tensor) -> Any:
        if callable(self._metric):
            return self._metric(X, Y)
        if self._metric == "cosine":
            X, Y = (torch.nn.functional.normalize(x, eps=0) for x in (X, Y))
            return 1 - X @ Y.T
        power = 1 if self._metric == "cityblock" else 2
        distances = torch.cdist(X, Y, power, compute_mode="donot_use_mm_for_euclid_dist")
        return distances**2 if self._metric == "sqeuclidean" else distances


class _LazyBalanced(_LazyDerivatives, BalancedDerivatives):
    """The rules of balanced transport, block by block."""


class _LazyUnbalanced(_LazyDerivatives, UnbalancedDerivatives):
    """The rules of unbalanced transport, block by block."""
