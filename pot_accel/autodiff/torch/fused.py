"""The usual backward pass of training, in compiled code: the cost's cotangent, on the CPU."""

import numpy as np
import torch
from torch import Tensor

from ...arrays.blocks import contiguous
from ...arrays.eager import is_transformed
from ...arrays.kind import to_host
from ...arrays.ops import HOST
from ...compiled import core, threads
from ...linalg import implicit
from ..rules.common import Outputs, Variables
from .graph import is_vectorised


def can_fuse(plan: Tensor, bar: Outputs, wanted: Variables) -> bool:
    """Whether `fused_pull_back` is all that is needed, and nothing will differentiate it."""
    return (
        plan.is_cpu
        and bar.f is bar.g is None
        and not (bar.plan is bar.value_linear is None)
        and not (wanted.a or wanted.b or wanted.reg or torch.is_grad_enabled() or is_transformed())
        and not is_vectorised(*bar)
    )


def fused_pull_back(
    M: Tensor, reg: float, plan: Tensor, bar: Outputs, n_threads: int | None
) -> Tensor:
    """`Derivatives.pull_back` for the cost alone."""
    n, m = plan.shape[-2:]
    P = contiguous(to_host("plan", plan).reshape(-1, n, m))
    costs = contiguous(to_host("M", M).astype(P.dtype, copy=False).reshape(-1, n, m))
    none = np.empty((len(P), n, 0), P.dtype)
    plan_bar = none if bar.plan is None else to_host("bar", bar.plan).reshape(P.shape)
    linear_bar, value_bar = (
        np.zeros(len(P)) if x is None else to_host("bar", x).astype(np.float64).reshape(-1)
        for x in (bar.value_linear, bar.value)
    )
    given = P, costs, contiguous(plan_bar), linear_bar
    p, q, M_bar = np.empty((len(P), n)), np.empty((len(P), m)), np.empty_like(P)
    with np.errstate(all="ignore"), threads.limited(n_threads):
        core.potential_cotangents(*given, p, q)
        x, y = implicit.solve_for_matrices(HOST, P, p, q)
        core.cost_cotangents(*given, value_bar, x, y, reg, M_bar)
    return torch.from_numpy(M_bar.reshape(plan.shape))
