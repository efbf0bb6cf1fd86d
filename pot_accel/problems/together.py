"""Plain iterations of many histograms on one kernel, as products of matrices.

They cost so little that no other method beats them while the errors fall quickly. Each function
gives up once they do not, or if the kernel underflows. Histograms are columns.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arrays.ops import HOST
from ..guards import heartbeat
from .barycenter_dual import missing_mass

_WIDEST, _WIDEST_FLOAT32 = 600.0, 50.0  # nats: no entry of the kernel is further from one
_NORMAL = 0.8  # the share of the exponent's range that a sum may use
_AFFORDABLE = 100  # further iterations, which take as long as a solve by a better method
_STRAGGLERS = 0.05  # the share of the histograms that is not worth iterating all for
_POTS_PERIOD = 10  # iterations between its tests


def kernel_of(M: np.ndarray, reg: float, single_will_do: bool = False) -> np.ndarray | None:
    """The iterations are in its precision."""
    width = max(-float(M.min()), float(M.max())) / reg
    is_single = single_will_do and M.dtype == np.float32 and width < _WIDEST_FLOAT32
    logs = np.divide(M, -reg, dtype=np.float32 if is_single else np.float64)
    return np.exp(logs, out=logs) if width < _WIDEST else None


def _is_sound(error: Any, *sums: np.ndarray) -> bool:
    """Whether no product with the kernel has lost terms to underflow."""
    least = np.finfo(sums[0].dtype).tiny ** _NORMAL
    return bool(np.isfinite(error).all() and min(x.min() for x in sums) > least)


class Pace:
    """When to look at the errors, and whether they fall quickly enough to go on."""

    def __init__(self, limit: float, first: int, is_final: bool) -> None:
        """POT tests after the ``first`` iteration. With ``is_final``, no other method follows."""
        self.limit, self._first, self._is_final = limit, first, is_final
        self._seen = 0, math.inf

    def looks(self) -> Iterator[tuple[int, bool]]:
        """The count of each iteration, and whether to look after it. POT's own are among those."""
        n_iter = 0
        while n_iter < self.limit:
            n_iter += 1
            heartbeat.beat()
            yield n_iter, n_iter == self.limit or (n_iter - self._first) % (_POTS_PERIOD // 2) == 0

    def is_pots_test(self, n_iter: int) -> bool:
        return (n_iter - self._first) % _POTS_PERIOD == 0

    def is_poor(self, n_iter: int, excess: float) -> bool:
        """``excess`` is the error over its tolerance."""
        (then, earlier), self._seen = self._seen, (n_iter, excess)
        if not excess < math.inf:
            return True
        if excess <= 1 or earlier == math.inf or self._is_final:
            return False
        left = min(self.limit - n_iter, _AFFORDABLE)
        return (n_iter - then) * math.log(excess) > left * math.log(earlier / excess)

    def is_cut_off(self, n_iter: int) -> bool:
        return self._is_final and n_iter == self.limit


class Scalings(NamedTuple):
    """The plans ``u[:, k, None] * K * v[:, k]``, with their sums."""

    u: np.ndarray
    v: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    errors: np.ndarray
    """In l2 and over the mass."""
    history: list[np.ndarray]
    """The errors after each iteration, as of the next look."""


def scale(
    K: np.ndarray, a: np.ndarray, b: np.ndarray, powers: list[float], u: np.ndarray,
    tol: np.ndarray, pace: Pace, as_pot: bool,
) -> Scalings | None:  # fmt: skip
    """Sinkhorn's iteration ``v = b / (K' u)**power``, and the same for ``u``.

    With ``as_pot``, it ends no sooner than POT's would.
    """
    t, history = K.T @ u, list[np.ndarray]()
    for n_iter, looks in pace.looks():
        earlier = t
        v = b / (t if powers[1] == 1 else t ** powers[1])
        s = K @ v
        u = a / (s if powers[0] == 1 else s ** powers[0])
        t = K.T @ u
        if looks:
            excess = v * (t - earlier)  # The targets of the columns are `v * earlier`.
            errors = np.sqrt(np.einsum("jk,jk->k", excess, excess)) / np.einsum("ik,ik->k", u, s)
            history += [errors] * (n_iter - len(history))
            ratios = np.sort(errors / tol)
            is_due = pace.is_pots_test(n_iter) or not as_pot
            if n_iter == pace.limit or (
                is_due and ratios[-1 - int(_STRAGGLERS * len(ratios))] <= 1
            ):
                break
            if pace.is_poor(n_iter, ratios[len(ratios) // 2]):
                return None
            if ratios[len(ratios) // 2] <= 1 and is_due and n_iter > _AFFORDABLE:
                break
    is_sound = _is_sound(errors, s, t, earlier)
    return Scalings(u, v, u * s, v * t, errors, history) if is_sound else None


class Average(NamedTuple):
    """A barycenter of mass one, and the scalings of its plans."""

    barycenter: np.ndarray
    u: np.ndarray
    v: np.ndarray
    error: float
    history: list[float]
    is_solved: bool


def average(
    K: np.ndarray, A: np.ndarray, weights: np.ndarray, tol: float, pace: Pace
) -> Average | None:
    """The iterative Bregman projections of Benamou et al., for histograms of mass one."""
    history: list[float] = []
    u = A / K.sum(1)[:, None]
    t = K.T @ u
    for n_iter, looks in pace.looks():
        v = np.exp(np.log(t) @ weights)[:, None] / t
        u = A / (s := K @ v)
        t = K.T @ u
        if looks or n_iter == 1:
            columns = v * t
            p = np.exp(np.log(columns) @ weights)
            columns -= (p := p / p.sum())[:, None]
            history += [error := float(np.linalg.norm(columns))] * (n_iter - len(history))
            if error <= tol:
                break
            if pace.is_poor(n_iter, error / tol):
                return None
    is_sound = _is_sound(error, s, t)
    return Average(p, u, v, error, history, error <= tol) if is_sound else None


def average_debiased(
    K: np.ndarray, A: np.ndarray, weights: np.ndarray, tol: float, limit: float
) -> Average | None:
    """The iteration of Janati et al., until POT's test passes and no point lacks mass.

    That test is that a step changes no entry by more than ``tol``.
    """
    pace, history, p = Pace(limit, _POTS_PERIOD, is_final=True), list[float](), np.ones_like(K[0])
    v, d = np.ones_like(A), np.ones_like(p)
    for n_iter, _ in pace.looks():
        t = K.T @ (u := A / (s := K @ v))
        earlier, q, own = p, np.exp(np.log(t) @ weights), K @ d
        p = d * q
        if n_iter == limit or pace.is_pots_test(n_iter):
            log_p, log_d = (np.log(x.astype(float) + HOST.tiny) for x in (p, d))
            missing = missing_mass(
                HOST, log_p, log_d + np.log(own), 2 * log_d + np.log(K.diagonal())
            )
            history += [error := float(max(abs(p - earlier).max(), missing))] * (
                n_iter - len(history)
            )
            is_solved = error <= tol and n_iter > 2 * _POTS_PERIOD
            if is_solved or n_iter == limit or not error < math.inf:
                break
        v, d = p[:, None] / t, d * np.sqrt(q / own)
    is_sound = _is_sound(error, s, t)
    return Average(p / p.sum(), u, v, error, history, error <= tol) if is_sound else None
