"""The square loss of Gromov-Wasserstein, as a quadratic function of the plan.

For a plan ``G`` with the marginals ``a`` and ``b``, the loss is

    (1 - alpha) <M, G> + alpha sum over i, j, k, l of (Ca[i, k] - Cb[j, l])**2 G[i, j] G[k, l]
        = constant + <L0, G> + <A(G), G> / 2.

Let ``Da`` be ``Ca`` doubly centred by its weights, and ``r`` the centred means of its rows; and
``Db`` and ``s`` the same for ``Cb``. For symmetric matrices

    L0 = (1 - alpha) M - 4 alpha mass r s'        A(G) = -4 alpha Da' G Db,

and the skew parts of asymmetric ones add a second such term to each. The gradient is ``L0 + A(G)``,
but for offsets of rows and columns, which change no plan. ``A`` is zero at ``a b' / mass``.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import core
from .spaces import LARGEST, Spaces

# The skew parts are left out if their term is below this share of the other, squared.
_NEGLIGIBLE = 1e-26


class Structure(NamedTuple):
    """The costs within one space: their symmetric part, and their skew part if that matters."""

    parts: np.ndarray
    """A stack of ``D``."""
    means: np.ndarray
    """A stack of ``r``."""
    mean: float
    variance: float
    skew: float
    """The mean square of the skew part, which is included in the variance."""

    @classmethod
    def of(cls, C: np.ndarray, weights: np.ndarray, count: int = 1) -> "Structure":
        """With ``count`` parts, for weights of mass one."""
        parts, means = np.empty((count, *C.shape)), np.empty((count, len(C)))
        mean, variance, skew = core.centre(C, weights, 1.0, parts[0], means[0])
        if count == 2:
            core.centre(C, weights, -1.0, parts[1], means[1])
        return cls(parts, means, mean, variance + skew, skew)


class Loss:
    """The terms above, for matrices and positive weights."""

    def __init__(self, spaces: Spaces) -> None:
        Ca, Cb, M, a, b, mass, alpha, squares = self.spaces = spaces
        a, b = (a, b) if mass == 1 else (a / mass, b / mass)
        first, second = Structure.of(Ca, a), Structure.of(Cb, b)
        variance = first.variance + second.variance
        size = variance + abs(first.mean) + abs(second.mean)
        if not (size <= LARGEST and (M is None or abs(M).max() <= LARGEST)):
            spaces.require_finite()
        if variance < LARGEST**-2:
            spaces.require_resolvable()
        if first.skew and second.skew and _share(first) * _share(second) > _NEGLIGIBLE:
            first, second = Structure.of(Ca, a, 2), Structure.of(Cb, b, 2)
        self.first, self.second, self.weight = first, second, -4 * alpha
        self.scale = alpha * mass * mass * variance
        """The size of the loss's changes. Offsets of the costs do not enlarge it."""
        self.constant = self.scale + alpha * (mass * (first.mean - second.mean)) ** 2
        for C, own, w in zip((Ca, Cb), squares or (), (a, b), strict=False):
            self.constant += alpha * mass * mass * float(w @ (own - C * C) @ w)
        self.linear = np.dot(first.means.T, self.weight * mass * second.means)
        """``L0``."""
        if M is not None:
            self.linear += (1 - alpha) * M

    def gradient(self, G: np.ndarray) -> np.ndarray:
        """``L0 + A(G)``."""
        product = self.first.parts[0].T @ G @ self.second.parts[0]
        if len(self.first.parts) == 2:
            product += self.first.parts[1].T @ G @ self.second.parts[1]
        product *= self.weight
        product += self.linear
        return product

    def value(self, G: np.ndarray, gradient: np.ndarray) -> float:
        """The loss of a plan, from its gradient."""
        return self.constant + float(np.vdot(self.linear, G) + np.vdot(gradient, G)) / 2


def _share(structure: Structure) -> float:
    return structure.skew / structure.variance
