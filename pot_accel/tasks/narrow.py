"""Quicker ways for balanced problems with a short side: a single point, or a few rows."""

import dataclasses
import time

import numpy as np

from ..arrays.elementary import log
from ..arrays.kind import to_host
from ..compiled import tuning
from ..inputs.costs import is_dense
from ..inputs.weights import mass_slack, masses_agree
from .inputs import Inputs, plain_weights
from .small import Request, Solved, solve_batch
from .small_reports import AUTO, CONVERGED
from .together import plain_report

_LARGEST = 1e30  # of a cost over reg, for the closed form


def solve_with_one_point(inputs: Inputs, request: Request, count: int) -> Solved | None:
    """With one row or one column, the plan is the other side's weights."""
    shape, began = _shape(inputs), time.perf_counter()
    if 1 not in shape[-2:] or not (usual := _usual(inputs, request, count)):
        return None
    (M, a, b), reg, (n, m) = usual, request.reg, shape[-2:]
    costs = M.reshape(-1, n * m).astype(np.float64, copy=False)
    if not (max(costs.max(), -costs.min()) < _LARGEST * reg and a.all() and b.all()):
        return None
    plans, mass = np.broadcast_to(b if n == 1 else a, (count, n * m)), a.sum(1)
    linear = np.einsum("ki,ki->k", plans, np.broadcast_to(costs, plans.shape))
    f, g = np.zeros((count, n), request.dtype), np.zeros((count, m), request.dtype)
    if request.settings.wants_duals:
        logs = log(plans) + costs / reg
        one = (np.einsum("ki,ki->k", plans, logs) / (2 * mass))[:, None]
        f, g = (one, logs - one) if n == 1 else (logs - one, one)
    return Solved(
        plans[: count * request.keep_plan].reshape(-1, n, m).copy(),
        *(f, g, linear - reg * mass * np.log(mass), linear),
        *(np.full(count, CONVERGED), np.ones(count, np.int64)),
        lambda k, *_: (plain_report([0.0], reg, began, None), float(mass[k % len(mass)])),
    )


def solve_transposed(inputs: Inputs, request: Request, count: int) -> Solved | None:
    """The compiled solver takes Newton's steps in the columns, so few rows become those."""
    shape, settings = _shape(inputs), request.settings
    if len(shape) < 2 or not _is_wide(*shape[-2:]) or not (usual := _usual(inputs, request, count)):
        return None
    if not _is_wide(*(np.count_nonzero(w) / len(w) for w in usual[1:])):  # Empty bins cost nothing.
        return None
    a, b = (w[0] if len(w) == 1 else w for w in usual[1:])
    flipped = inputs._replace(
        M=usual[0].swapaxes(-1, -2), a=b, b=a, log_u=inputs.log_v, log_v=inputs.log_u
    )
    settings = dataclasses.replace(settings, rows_first=not settings.rows_first)
    found = solve_batch(flipped, request._replace(settings=settings), count)
    return found and found._replace(plans=found.plans.swapaxes(1, 2).copy(), f=found.g, g=found.f)


def _is_wide(n: float, m: float) -> bool:
    return n <= tuning.DIRECT_COLUMNS and m > min(2 * n, tuning.DIRECT_COLUMNS)


def _shape(inputs: Inputs) -> tuple[int, ...]:
    return tuple(getattr(inputs.M, "shape", ()))


def _usual(
    inputs: Inputs, request: Request, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The costs, and weights of equal mass as rows; or else None."""
    is_plain = inputs.formulation.is_balanced and request.steps == AUTO and request.settings.limit
    M = to_host("M", inputs.M) if is_plain and is_dense(inputs.M) else None
    if M is None or M.ndim not in (2, 3) or not M.size:
        return None
    if not (weights := plain_weights(inputs, M.shape[-2:], count)):
        return None
    (a, b), slack = weights, mass_slack(inputs.a, inputs.b)
    if not all(w.min() >= 0 and w.max() < _LARGEST and w.any(1).all() for w in weights):
        return None
    mass, other = a.sum(1), b.sum(1)
    return (M, a, b * (mass / other)[:, None]) if masses_agree(mass, other, slack).all() else None
