"""The duals of the last linear problem of conditional gradient, for the gradient as POT has it.

They are the slopes of the loss in the weights. The gradient of `quadratic.loss` lacks offsets of
rows and columns, which are put back here.
"""

import numpy as np

from .spaces import Spaces
from .tensor import Tensor

Pair = tuple[np.ndarray, np.ndarray]


def duals(spaces: Spaces, plan: np.ndarray, f: np.ndarray, g: np.ndarray, total: float) -> Pair:
    """From ``f`` and ``g`` on the supports, with ``<a, u> = <b, v> = total / 2``."""
    Ca, Cb, _, a, b, mass, alpha, _ = spaces
    u = alpha * (_squares(spaces, 0) - _row_offsets(Ca, Cb, b / mass, plan))
    v = alpha * (_squares(spaces, 1) - _row_offsets(Cb, Ca, a / mass, plan.T))
    u[a > 0] += f
    v[b > 0] += g
    u += (total / 2 - a @ u) / mass
    v += (total / 2 - b @ v) / mass
    if len(f) + len(g) < len(a) + len(b):
        gradient = _gradient(spaces, plan)
        u[a == 0] = (gradient - v)[a == 0][:, b > 0].min(1)
        v[b == 0] = (gradient - u[:, None])[:, b == 0].min(0)
    return u, v


def _row_offsets(
    Ca: np.ndarray, Cb: np.ndarray, shares: np.ndarray, plan: np.ndarray
) -> np.ndarray:
    """The means of the rows of the gradient's cross term."""
    return 2 * (Ca @ (plan @ (shares @ Cb)) + (plan @ (Cb @ shares)) @ Ca)


def _gradient(spaces: Spaces, plan: np.ndarray) -> np.ndarray:
    gradient = spaces.alpha * Tensor(spaces).gradient(plan)
    return gradient if spaces.M is None else gradient + (1 - spaces.alpha) * spaces.M


def _squares(spaces: Spaces, side: int) -> np.ndarray:
    squares, weights = spaces.square(side), (spaces.a, spaces.b)[side]
    return squares @ weights + weights @ squares


def with_spares(spaces: Spaces, plan: np.ndarray, f: np.ndarray, g: np.ndarray) -> Pair:
    """Those of a partial plan, from the supports and any spares to all points and both spares."""
    gradient = np.pad(_gradient(spaces, plan), (0, 1))
    gradient[-1, -1] = np.inf
    u, v = np.full(len(gradient), -np.inf), np.full(gradient.shape[1], -np.inf)
    u[np.append(spaces.a, 1).nonzero()[0][: len(f)]] = f
    v[np.append(spaces.b, 1).nonzero()[0][: len(g)]] = g
    u = np.where(u > -np.inf, u, (gradient - v).min(1))
    return u, np.where(v > -np.inf, v, (gradient - u[:, None]).min(0))
