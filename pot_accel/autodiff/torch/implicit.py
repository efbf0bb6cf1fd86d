"""The linear system of `linalg.implicit` as a torch function, itself differentiable."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...arrays.eager import eager
from ...arrays.kind import ArrayKind, to_host
from ...compiled import threads
from ...linalg import implicit
from .graph import is_vectorised


def solve_system(
    compiled: bool, n_threads: int, P: Tensor, p: Tensor, q: Tensor
) -> tuple[Tensor, Tensor]:
    """The change of the potentials that changes the sums of ``P`` by ``p`` and ``q``."""
    # The older vmap loops over operators, but not over functions.
    apply = torch.ops.pot_accel.solve_system if is_vectorised(p, q) else _System.apply
    x, y = apply(compiled, n_threads, P, p, q)
    return x, y


@contextmanager
def differentiable_tangents(saved: Sequence[Any]) -> Iterator[list[Any]]:
    """The saved tensors for a ``jvp`` rule that an outer forward mode can differentiate.

    By default torch hides such a rule from it, and ``jacfwd(jacfwd(f))`` is silently zero.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [None if x is None else forward_ad.unpack_dual(x).primal for x in saved]


class _System(torch.autograd.Function):
    @staticmethod
    def forward(compiled: bool, n_threads: int, P: Tensor, p: Tensor, q: Tensor) -> Any:
        return _solve_each(compiled, n_threads, P, p, q)

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        *ctx.options, P, _, _ = arguments
        ctx.save_for_backward(P, *outputs)
        ctx.save_for_forward(P, *outputs)

    @staticmethod
    def backward(ctx: Any, x_bar: Tensor, y_bar: Tensor) -> tuple[Any, ...]:
        (compiled, n_threads), (P, x, y) = ctx.options, ctx.saved_tensors
        p_bar, q_bar = solve_system(compiled, n_threads, P, x_bar, y_bar)  # It is symmetric.
        return None, None, -_outer_sum(p_bar, q_bar) * _outer_sum(x, y), p_bar, q_bar

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, dP: Tensor, dp: Tensor, dq: Tensor) -> Any:
        compiled, n_threads = ctx.options
        with differentiable_tangents(ctx.saved_tensors) as (P, x, y):
            moved = dP * _outer_sum(x, y)
            return solve_system(compiled, n_threads, P, dp - moved.sum(-1), dq - moved.sum(-2))

    @staticmethod
    def vmap(info: Any, axes: Any, compiled: bool, n_threads: int, *tensors: Tensor) -> Any:
        batched = (
            x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes[2:], strict=True)
        )
        return _System.apply(compiled, n_threads, *batched), 0


def _outer_sum(x: Tensor, y: Tensor) -> Tensor:
    return x[..., None] + y[..., None, :]


@eager
def _solve_each(compiled: bool, n_threads: int, P: Tensor, p: Tensor, q: Tensor) -> Any:
    kind = ArrayKind.of(P)
    xp, system = kind.ops(compiled), [P.reshape(-1, *P.shape[-2:])]
    system += (v.reshape(-1, v.shape[-1]) for v in (p, q))
    with kind.plain_arithmetic(), threads.limited(n_threads):
        if xp.on_host:
            system = [to_host("P", system[0]), *(xp.asarray(to_host("p", v)) for v in system[1:])]
        x, y = implicit.solve_for_matrices(xp, *system)
    return kind.convert(x.reshape(p.shape)), kind.convert(y.reshape(q.shape))


_library = torch.library.Library("pot_accel", "FRAGMENT")
_library.define(
    "solve_system(bool compiled, int n_threads, Tensor P, Tensor p, Tensor q) -> (Tensor, Tensor)"
)
_library.impl("solve_system", _System.apply, "CompositeImplicitAutograd")
