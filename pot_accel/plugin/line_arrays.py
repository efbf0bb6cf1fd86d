"""The arrays of POT's sliced and one-dimensional calls, on their way to `sliced` and back."""

from typing import Any

import numpy as np
import ot

from ..arrays.eager import is_plain, is_transformed
from ..arrays.kind import HOST_FLOATS
from ..arrays.ops import Array
from ..guards.errors import Unsupported
from ..sliced.slices import Arguments, Slices
from .routing import scope


def on_host(*arrays: Any) -> list[Any]:
    """Views in NumPy, with None kept. It refuses all but plain floats of one library on the CPU."""
    torch, given = ot.backend.torch, [x for x in arrays if x is not None]
    if all(type(x) is np.ndarray and x.dtype in HOST_FLOATS for x in given):
        return list(arrays)
    if not (torch and all(type(x) in (torch.Tensor, torch.nn.Parameter) for x in given)):
        raise Unsupported("Its arrays are unusual. Pass float32 or float64, all of NumPy or torch.")
    if is_transformed() or torch.is_autocast_enabled("cpu"):
        raise Unsupported("It is under torch.func, forward mode or autocast. Use plain autograd.")
    if not all(map(is_plain, given)):
        raise Unsupported(
            "Its tensors are not all plain. Pass dense float32 or float64 on the CPU."
        )
    return [x if x is None else x.detach().numpy() for x in arrays]


def checked_power(p: Any) -> float:
    if not (isinstance(p, int | float) and 1 <= p < np.inf):
        raise Unsupported("Its `p` is unusual. Pass a plain number of at least 1.")
    return float(p)


def checked_weights(
    weights: np.ndarray | None, shape: tuple[int, ...], is_tracked: bool = False
) -> np.ndarray | None:
    """None if they are uniform, and need no gradient."""
    if weights is None:
        return None
    if weights.shape not in (shape, shape[:1]) or not (least := weights.min()) >= 0:
        raise Unsupported("Its weights are negative, or do not fit the samples.")
    is_uniform = least == weights.dtype.type(1 / len(weights)) and least == weights.max()
    return None if is_uniform and not is_tracked else weights


def slices_of(
    given: Arguments, p: Any, is_sorted: bool = False
) -> tuple[Slices, Arguments, np.dtype]:
    """With which arguments need a gradient, and the dtype of POT's costs."""
    X, Y, a, b, projections = arrays = on_host(*given)
    if not (X.size and Y.size and X.shape[1:] == Y.shape[1:] and 1 <= X.ndim == Y.ndim <= 2):
        raise Unsupported("Its samples are empty, or not vectors or matrices that go together.")
    is_tracking = type(given.X) is not np.ndarray and ot.backend.torch.is_grad_enabled()
    wanted = Arguments(*(is_tracking and x is not None and x.requires_grad for x in given))
    dtype = np.result_type(*(x for x in (X, Y, projections) if x is not None))
    if projections is not None:
        is_mixed = type(given.X) is not np.ndarray and not X.dtype == Y.dtype == projections.dtype
        fits = projections.ndim == 2 and projections.shape[:1] == X.shape[1:]
        if is_mixed or not (fits and projections.size):
            raise Unsupported("Its projections do not fit the points.")
        projections = projections.astype(dtype, copy=False)
    columns = X.shape[1:] if projections is None else projections.shape[1:]
    a = checked_weights(a, (len(X), *columns), wanted.a)
    b = checked_weights(b, (len(Y), *columns), wanted.b)
    X, Y = (x.astype(dtype, copy=False).reshape(len(x), -1) for x in (X, Y))
    slices = Slices(Arguments(X, Y, a, b, projections), checked_power(p), wanted, is_sorted)
    return slices, wanted, np.result_type(*(x for x in arrays if x is not None))


def slice_costs(given: Arguments, p: Any, is_sorted: bool = False) -> Array:
    """What ``ot.wasserstein_1d`` gives for the slices, as a vector, with its gradients."""
    if any(getattr(x, "requires_grad", False) for x in given):
        on_host(*given)  # As with POT, the caller may change these before the backward pass.
        X, Y, a, b = (x if x is None else x.clone() for x in given[:4])
        given = Arguments(X, Y, a, b, given.projections)
    slices, wanted, dtype = slices_of(given, p, is_sorted)
    if not (costs := slices.costs()).max() < np.finfo(dtype).max:
        raise Unsupported("Its costs are not finite. Pass finite samples, or scale them down.")
    costs = costs.astype(dtype, copy=False)
    if type(given.X) is np.ndarray:
        return costs
    if not any(wanted):
        return ot.backend.torch.from_numpy(costs)
    from ..autodiff.torch.sliced import SliceCosts

    def by_pot(own: Arguments) -> Array:
        u, v = own[:2] if own.projections is None else (x @ own.projections for x in own[:2])
        with scope(None):
            return ot.wasserstein_1d(u, v, own.a, own.b, p, not is_sorted)

    return SliceCosts.apply(slices, ot.backend.torch.from_numpy(costs), by_pot, *given)
