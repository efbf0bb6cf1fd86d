"""Gradients in torch for a cost that is not a matrix: the same rules, block by block."""

import dataclasses
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arrays.blocks import ALL, Index, row_blocks
from ...arrays.device import as_float64
from ...arrays.kind import to_host
from ...arrays.ops import dtype_name
from ...costs.device_cloud import DeviceCloud
from ...costs.tensors import distances
from ...geometry import PointCloud
from ...linalg import implicit
from ...plans.lazy import LazyPlan
from ...plans.sparse import SparsePlan
from ...tasks.inputs import Inputs
from ...tasks.task import Task
from ..rules import RULES
from ..rules.common import Block, Blocks, Derivatives, Outputs, Variables
from .graph import FirstOrder, moved_like

_TEMPORARIES = 12  # arrays of a block's size that the rules hold at a time

Plan = LazyPlan | SparsePlan


def lazy_cotangents(
    task: Task, tensors: Inputs, plan: Plan, outputs: Outputs, bar: Outputs, wanted: Variables
) -> Inputs:
    """The cotangents of the ``tensors`` among a task's inputs. Differentiating them raises."""

    def pull_back(*flat: Tensor) -> tuple[Any, ...]:
        k = len(Outputs._fields)
        leaves, outputs, bar = flat[: -2 * k], Outputs(*flat[-2 * k : -k]), flat[-k:]
        with task.running():
            inputs = task.inputs.overlaid(leaves)
            lazy = _block_by_block(RULES[type(inputs.formulation)])
            rules = lazy(task, inputs, dataclasses.replace(plan), outputs)
            found = rules.pull_back(Outputs(*map(rules.tensor, bar)), wanted).as_inputs(inputs)
        X_bar, Y_bar = found.M or (None, None)
        found = found._replace(M=None, X=X_bar, Y=Y_bar)
        return tuple(None if x is None else moved_like(x, outputs.f) for x in found.leaves())

    refusal = "pot_accel has no second derivatives unless the cost is a dense matrix."
    found = FirstOrder.apply(pull_back, refusal, *tensors.leaves(), *outputs, *bar)
    return tensors.with_leaves(found)


@cache
def _block_by_block(rules: type[Derivatives]) -> Any:
    return type(f"Lazy{rules.__name__}", (_LazyDerivatives, rules), {})


class _LazyDerivatives(Derivatives):
    """In float64 where the cost is. Its cotangent is a pair: those of a cloud's points."""

    def __init__(self, task: Task, inputs: Inputs, plan: Plan, outputs: Outputs) -> None:
        problem = task.problem(inputs)
        self._on_host = isinstance(plan, SparsePlan) or plan.cost.xp.on_host
        self._task, self._plan, self._cost = task, plan, problem.whole_cost
        device = "cpu" if self._on_host else outputs.f.device
        self._like = as_float64(torch.zeros(0, dtype=torch.float32, device=device))
        a, b = self.marginals
        if not inputs.formulation.is_balanced:
            given = inputs.a, inputs.b
            a, b = (self.tensor(w) if w is not None and len(w) else None for w in given)
        parameters = tuple(map(self.tensor, inputs.formulation.parameters))
        at = Variables(a, b, problem.reg, None, parameters)
        super().__init__(torch, at, Outputs(*map(self.tensor, outputs)), None, problem.reg > 0)
        if isinstance(task.geometry, PointCloud):
            self._metric = task.geometry.metric
            self._X, self._Y = (self.tensor(x).reshape(len(x), -1) for x in (inputs.X, inputs.Y))
            self._points_bar = torch.zeros_like(self._X), torch.zeros_like(self._Y)

    def tensor(self, array: Any) -> Any:
        """An array as a tensor of the kind that the rules work with."""
        if array is None:
            return None
        if not torch.is_tensor(array):
            array = torch.from_numpy(to_host("array", array).astype(dtype_name(self._like)))
        return moved_like(array.detach(), self._like)

    @cached_property
    def marginals(self) -> tuple[Tensor, Tensor]:
        rows, columns = map(self.tensor, self._plan.marginals)
        return rows, columns

    def blocks(self, bar: Outputs) -> Blocks:
        def each() -> Iterator[Block]:
            for rows in self._parts(*self._plan.shape):
                M = self._costs(rows, ALL).nan_to_num(posinf=0)
                P_bar = None if bar.value_linear is None else bar.value_linear * M
                yield Block(rows, self.tensor(self._plan.block(rows, ALL)), M, P_bar)

        return each

    def cost_cotangent(self, rows: slice, M_bar: Tensor) -> Any:
        cast = self._task.kind.convert if callable(self._metric) else torch.as_tensor
        X, Y = (cast(x).detach().requires_grad_() for x in (self._X[rows], self._Y))
        with torch.enable_grad():
            X_bar, Y_bar = torch.autograd.grad(distances(self._metric, X, Y), (X, Y), cast(M_bar))
        self._points_bar[0][rows] = self.tensor(X_bar)
        self._points_bar[1].add_(self.tensor(Y_bar))
        return self._points_bar

    def plan_times(self, factor: Tensor) -> Any:
        if self._metric != "sqeuclidean" or not self._on_host:
            for rows in self._parts(*self._plan.shape):
                self.cost_cotangent(rows, factor * self.tensor(self._plan.block(rows, ALL)))
            return self._points_bar

        # The common case needs only products with the plan, which skip what is negligible.
        def gradient(side: int, own: Tensor, other: Tensor) -> Tensor:
            centre = other.mean(0)
            pulled = torch.from_numpy(self._plan.apply((other - centre).numpy(), bool(side)))
            return 2 * factor * (self.marginals[side][:, None] * (own - centre) - pulled)

        return gradient(0, self._X, self._Y), gradient(1, self._Y, self._X)

    def at_light_points(self, side: int, bar: Outputs, other: Tensor) -> tuple[Tensor, Tensor]:
        light = np.flatnonzero(self._is_light(self.marginals[side]).cpu())
        limit, softmin = self._like.new_zeros((2, len(self.marginals[side])))
        for part in self._parts(len(light), len(other)):
            M = self._costs(ALL, light[part]).mT if side else self._costs(light[part], ALL)
            P_bar = None if bar.value_linear is None else bar.value_linear * M.nan_to_num(posinf=0)
            points = torch.from_numpy(light[part]).to(M.device)
            limit[points], softmin[points] = self.limit_at_zero(side, M, P_bar, other)
        return limit, softmin

    def solve_system(
        self, p: Tensor, q: Tensor, extras: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        assert isinstance(self._plan, LazyPlan)  # An exact plan has no derivatives.
        xp, a, b, mass = self._plan.cost.xp, self._plan.a, self._plan.b, self._plan.mass
        if self._is_light(self.marginals[0]).all():  # The plan has underflowed.
            return torch.zeros_like(p), torch.zeros_like(q)
        p, q = (xp.asarray(to_host("p", x)[side.support]) for x, side in ((p, a), (q, b)))
        shares = map(float, extras or (0, 0))
        x, y = xp.to_float64(*implicit.solve(xp, self._plan.operator(), p, q, *shares))
        return self.tensor(a.expand(x / mass, 0)), self.tensor(b.expand(y / mass, 0))

    def _parts(self, n: int, m: int) -> list[slice]:
        if not isinstance(cost := self._cost, DeviceCloud):
            return row_blocks((n, m))
        # The backward pass of a distance may hold every difference of coordinates.
        return row_blocks((n, m * (_TEMPORARIES + self._X.shape[1])), int(cost.budget / 8))

    def _costs(self, rows: Index, columns: Index) -> Tensor:
        return self.tensor(self._cost.block(rows, columns))
