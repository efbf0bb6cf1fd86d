"""POT's own iteration for debiased barycenters, which goes on while some point lacks mass.

The problem is a deconvolution, so where an iteration stops decides how sharp its answer is. A
program that was written for POT expects the answer of POT's iteration and POT's test.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays.elementary import log
from ..arrays.ops import HOST
from .barycenter_dual import missing_mass
from .together import POTS_PERIOD, Average, Pace, is_sound, kernel_of, misses_nothing

_MOST_MISSING = 1e-4  # or a looser tolerance: a search for less sharpens far beyond POT's answer
_INNER_STEPS = 10  # that POT takes in the symmetric scaling, where it tests the marginals
_UNTESTED = 2 * POTS_PERIOD  # iterations, after which POT first believes its test
_FEW_ROWS = 3  # which BLAS multiplies sooner one by one
_THIN = 16  # bins for each row, from which BLAS is quicker with the kernel on the left


class Blur(NamedTuple):
    """A symmetric kernel, as one factor for each axis of a grid or as a single one."""

    factors: list[np.ndarray]

    @classmethod
    def of(cls, costs: list[np.ndarray], reg: float, dtype: str) -> "Blur | None":
        factors = [K for M in costs if (K := kernel_of(M, reg, dtype)) is not None]
        return cls(factors) if len(factors) == len(costs) else None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Its product with a vector, or with the rows of a matrix."""
        if len(self.factors) == 1:
            return _symmetric_product(self.factors[0], x)
        *others, last = self.factors
        y, after = x.reshape(-1, len(last)) @ last, len(last)
        for K in reversed(others):
            y, after = K @ y.reshape(-1, len(K), after), after * len(K)
        return np.asarray(y.reshape(x.shape))

    def log_diagonal(self) -> np.ndarray:
        return np.asarray(sum(np.ix_(*(np.log(K.diagonal()) for K in self.factors)))).ravel()


def _symmetric_product(K: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``x @ K``, in the form that BLAS is quickest with."""
    if x.ndim == 2 and len(x) <= _FEW_ROWS:
        return np.array([K.dot(row) for row in x])
    return np.ascontiguousarray(K.dot(x.T).T) if _THIN * len(x) < len(K) else x.dot(K)


def believable(tol: float, limit: float) -> float:
    """The tolerance for so many iterations. The first can pass a loose one far from the answer."""
    return tol if limit > _UNTESTED else min(tol, _MOST_MISSING)


def average_debiased(
    blur: Blur, A: np.ndarray, weights: np.ndarray, tol: float, pace: Pace, mass: float | None
) -> Average | None:
    """The iteration of Janati et al., for the rows of ``A``.

    With a ``mass``, POT's test is on the largest change of an entry, and else on the spread of the
    marginals. Points gain mass slowly, so from when it first passes, the symmetric scaling ``d``
    moves with Nesterov's momentum.
    """
    A, weights = (x.astype(blur.factors[0].dtype, copy=False) for x in (A, weights))
    scalings = np.ones((len(A) + 1, A.shape[1]), A.dtype)  # One product serves v and d.
    v, (p, d, boost), pushes = scalings[:-1], np.ones((3, A.shape[1]), A.dtype), 0
    log_diagonal, is_whole = blur.log_diagonal(), all(K.all() for K in blur.factors)
    least = np.finfo(A.dtype).tiny ** (1 / 3)  # of a scaling, which could never grow from zero
    for n_iter, looks in pace.looks():
        blurred = blur(scalings)
        s, own = blurred[:-1], blurred[-1]
        t = blur(u := A / s)
        earlier, q = p, np.exp(weights.dot(log(t)))
        p = d * q
        if n_iter == pace.limit or pace.is_pots_test(n_iter) or (pushes and looks):
            if mass:
                error = float(abs(p - earlier).max() / max(mass * p.max(), 1))
            else:
                error = float((v * t).std(0).sum() * len(A) / math.sqrt(A.size))
            if not (is_sound(error, s, t) and (is_whole or misses_nothing((v, s), (u, t)))):
                return None
            has_passed = error <= tol and n_iter > _UNTESTED
            is_last = n_iter == pace.limit
            missing = _missing(q, own, log_diagonal) if has_passed or is_last else 0.0
            is_solved = error <= tol and missing <= max(tol, _MOST_MISSING)
            pace.note(n_iter, error if is_solved else max(error, missing))
            if (has_passed and is_solved) or is_last:
                break
            pushes = pushes or int(has_passed)
        step = np.sqrt(q / own)
        if pushes:
            pushes = pushes + 1 if (p * (step - 1)) @ (boost - 1) >= 0 else 1
            boost = np.maximum(boost * step, least) ** (pushes / (pushes + 3))
            p, d = p * boost, d * boost
        np.divide(p, t, out=v)
        d = d * step
        for _ in range(0 if mass or pushes else _INNER_STEPS - 1):
            d = np.sqrt(d * p / blur(d))
        d = np.maximum(d, least, out=scalings[-1])
    return Average(p / p.sum(), u.T, v.T, is_solved)


def _missing(q: np.ndarray, own: np.ndarray, log_diagonal: np.ndarray) -> float:
    """A point's own scaling cancels in `missing_mass`. Left in, it could underflow."""
    log_q, log_own = (np.log(x.astype(float)) for x in (q, own))
    return float(missing_mass(HOST, log_q, log_own, log_diagonal))
