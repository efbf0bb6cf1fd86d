"""The duals of the last linear problem of conditional gradient, for the gradient as POT has it.

They are the slopes of the loss in the weights. The gradient of `quadratic.loss` lacks offsets of
rows and columns, which are put back here.
"""

import numpy as np

from .spaces import Spaces

Pair = tuple[np.ndarray, np.ndarray]


def duals(spaces: Spaces, plan: np.ndarray, f: np.ndarray, g: np.ndarray, total: float) -> Pair:
    """From ``f`` and ``g`` on the supports, with ``<a, u> = <b, v> = total / 2``."""
    Ca, Cb, _, a, b, mass, alpha = spaces
    u = alpha * _row_offsets(Ca, Cb, a, b / mass, plan)
    v = alpha * _row_offsets(Cb, Ca, b, a / mass, plan.T)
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
    Ca: np.ndarray, Cb: np.ndarray, a: np.ndarray, shares: np.ndarray, plan: np.ndarray
) -> np.ndarray:
    """The means of the rows of the quadratic term's gradient, up to a constant."""
    return _squares(Ca, a) - 2 * (Ca @ (plan @ (shares @ Cb)) + (plan @ (Cb @ shares)) @ Ca)


def _gradient(spaces: Spaces, plan: np.ndarray) -> np.ndarray:
    Ca, Cb, M, a, b, _, alpha = spaces
    cross = Ca @ plan @ Cb.T + Ca.T @ plan @ Cb
    quadratic = _squares(Ca, a)[:, None] + _squares(Cb, b) - 2 * cross
    return alpha * quadratic + (0 if M is None else (1 - alpha) * M)


def _squares(C: np.ndarray, weights: np.ndarray) -> np.ndarray:
    squares = C * C
    return squares @ weights + weights @ squares
