"""The quadratic term of Gromov-Wasserstein, for plans whose marginals are not fixed."""

from typing import Any

import numpy as np
import scipy.sparse

from .spaces import Spaces

_SPARSE_FROM = 2**14  # entries of a plan, below which SciPy's calls cost more than they save


class Tensor:
    """``T(G)[i, j]`` is the sum over ``k, l`` of ``loss(Ca[i, k], Cb[j, l]) G[k, l]``."""

    def __init__(self, spaces: Spaces) -> None:
        spaces.require_finite()
        self._Ca, self._Cb, self._squares = (
            spaces.Ca,
            spaces.Cb,
            (spaces.square(0), spaces.square(1)),
        )
        self.is_symmetric = all(abs(C - C.T).max() <= 1e-14 * abs(C).max() for C in spaces[:2])

    def product(self, G: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``T(G)``, or the same for the transposes of ``Ca`` and ``Cb``."""
        Ca, Cb, own, other = (C.T if transpose else C for C in (self._Ca, self._Cb, *self._squares))
        is_sparse = G.size >= _SPARSE_FROM and 32 * np.count_nonzero(G[0]) < G.shape[1]
        plan: Any = (
            scipy.sparse.csr_array(G) if is_sparse and 32 * np.count_nonzero(G) < G.size else G
        )
        product = Ca @ (-2 * plan @ Cb.T)
        product += (own @ G.sum(1))[:, None]
        product += other @ G.sum(0)
        return np.asarray(product)

    def gradient(self, G: np.ndarray) -> np.ndarray:
        """That of ``<T(G), G>``."""
        product = self.product(G)
        product += product if self.is_symmetric else self.product(G, transpose=True)
        return product
