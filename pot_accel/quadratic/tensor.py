"""The quadratic term of Gromov-Wasserstein, for plans whose marginals are not fixed."""

from typing import Any

import numpy as np
import scipy.sparse

from ..compiled import core
from .matrices import FLOAT32_ERROR
from .spaces import Spaces

_SPARSE_FROM = 2**14  # entries of a plan, below which SciPy's calls cost more than they save
_HARMLESS = 0.1  # the most that rounding may move the next plan, as a share of the last change


class Tensor:
    """``T(G)[i, j]`` is the sum over ``k, l`` of ``loss(Ca[i, k], Cb[j, l]) G[k, l]``."""

    def __init__(self, spaces: Spaces) -> None:
        spaces.require_finite()
        self._Ca, self._Cb = spaces.Ca, spaces.Cb
        self._squares = spaces.square(0), spaces.square(1)
        self.is_symmetric = all(abs(C - C.T).max() <= 1e-14 * abs(C).max() for C in spaces[:2])

    def product(self, G: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``T(G)``, or the same for the transposes of ``Ca`` and ``Cb``."""
        return self.with_squares(self.cross_term(G, transpose), G, transpose)

    def gradient(self, G: np.ndarray) -> np.ndarray:
        """That of ``<T(G), G>``."""
        product = self.product(G)
        product += product if self.is_symmetric else self.product(G, transpose=True)
        return product

    def cross_term(self, G: np.ndarray, transpose: bool) -> np.ndarray:
        """The part of `product` that takes two products of matrices."""
        Ca, Cb = (C.T if transpose else C for C in (self._Ca, self._Cb))
        is_sparse = G.size >= _SPARSE_FROM and 32 * np.count_nonzero(G[0]) < G.shape[1]
        is_sparse = is_sparse and 32 * np.count_nonzero(G) < G.size
        plan: Any = scipy.sparse.csr_array(G) if is_sparse else G
        return np.ascontiguousarray(Ca @ (-2 * plan @ Cb.T))

    def with_squares(self, term: np.ndarray, G: np.ndarray, transpose: bool) -> np.ndarray:
        """It adds the rest to a `cross_term`."""
        own, other = (C.T if transpose else C for C in self._squares)
        term += (own @ G.sum(1))[:, None]
        term += other @ G.sum(0)
        return term


class RoundedProducts:
    """Those of a symmetric `Tensor` with a sequence of dense plans, which must not be changed.

    It multiplies only each plan's change, in float32, for as long as the rounding is harmless.
    """

    def __init__(self, tensor: Tensor, spaces: Spaces, reg: float) -> None:
        """The sequence begins with the product of the weights."""
        self._tensor, (Ca, Cb), a, b = tensor, spaces[:2], spaces.a, spaces.b
        sizes = [max(C.max(), -C.min()) or 1.0 for C in (Ca, Cb)]
        self._Ca, self._Cb = (
            np.divide(C, size, out=np.empty(C.shape, np.float32))
            for C, size in zip((Ca, Cb), sizes, strict=True)
        )
        self._factor, self._drift = -2 * sizes[0] * sizes[1], 0.0
        self._sharpness = max(-2 * self._factor / reg, 1.0)
        self._plan, self._term = np.outer(a, b), np.outer(Ca @ a, -2 * (Cb @ b))
        self._difference = np.empty(self._plan.shape, np.float32)

    def product(self, G: np.ndarray) -> np.ndarray:
        mass, difference = float(G.sum()), self._difference
        change = core.write_difference(G.ravel(), self._plan.ravel(), 1 / mass, difference.ravel())
        self._plan, self._drift = G, self._drift + FLOAT32_ERROR * change
        if self._drift * self._sharpness > _HARMLESS * change:
            self._term, self._drift = self._tensor.cross_term(G, False), 0.0
        elif change:
            step = self._Ca @ difference @ self._Cb
            core.add_multiple(self._factor * mass, step.ravel(), self._term.ravel())
        return self._tensor.with_squares(self._term.copy(), G, False)
