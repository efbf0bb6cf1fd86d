"""Plain iterations of many histograms on one kernel, as products of matrices.

They cost so little that no other method beats them while the errors fall quickly. Each function
gives up once they do not, or if the kernel underflows. Histograms are columns.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays.elementary import exp_in_place, log
from ..guards import heartbeat

_WIDEST = {"float64": 600.0, "float32": 70.0}  # nats: no entry of the kernel is further from one
_NORMAL = 0.8  # the share of the exponent's range that a sum may use
# Errors, over the weights' norm: the least that float32 is trusted to measure, and to reach.
_TRUSTED, _REACHED = 1e-4, 1e-5
_FEWEST_AFFORDABLE = 100  # For few histograms, Python's time for these is that of a better method.
_FINISHING = 3  # iterations in float64 that may be all that those in float32 have left to do
_FLAT = 1.0  # nats: a kernel within this range needs only a few iterations
_STRAGGLERS = 0.05  # the share of the histograms that is not worth iterating all for
POTS_PERIOD = 10  # iterations between its tests

Found = TypeVar("Found")


def kernel_of(M: np.ndarray, reg: float, dtype: str) -> np.ndarray | None:
    """The iterations are in its precision. Tiny entries are dropped, and a huge one gives None."""
    if not -float(M.min()) / reg < _WIDEST[dtype]:
        return None
    logs = np.divide(M, -reg, dtype=dtype, order="C")
    if float(M.max()) / reg >= _WIDEST[dtype]:
        logs[logs <= -_WIDEST[dtype]] = -np.inf
    return exp_in_place(logs)


def is_sound(error: Any, *sums: np.ndarray) -> bool:
    """Whether no product with the kernel has lost terms to underflow."""
    least = np.finfo(sums[0].dtype).tiny ** _NORMAL
    return bool(np.isfinite(error).all() and min(x.min() for x in sums) > least)


def misses_nothing(*products: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether dropped entries are too small to matter, given each factor and its product."""
    dtype = products[0][0].dtype
    least = math.exp(-_WIDEST[dtype.name]) / np.finfo(dtype).eps
    return all((y.min(0) > least * x.sum(0)).all() for x, y in products)


class Pace:
    """When to look at the errors, and whether they fall quickly enough to go on."""

    def __init__(self, limit: float, first: int, is_final: bool, worth: int = 0) -> None:
        """POT tests after the ``first`` iteration. With ``is_final``, no other method follows.

        Otherwise that takes as long as ``worth`` iterations.
        """
        self.limit, self._first, self.is_final = limit, first, is_final
        self._affordable = max(worth, _FEWEST_AFFORDABLE)
        # An error may rest for a while and then drop, so some of those are risked in any case.
        self._patience = max(POTS_PERIOD, worth // 4)
        self.history: list[Any] = []
        """The errors after each iteration, as of the next look."""
        self.has_given_up = False

    def looks(self) -> Iterator[tuple[int, bool]]:
        """The count of each iteration, and whether to look after it. POT's own are among those."""
        n_iter = self._resumed = len(self.history)
        self._seen = n_iter, math.inf
        while n_iter < self.limit:
            n_iter += 1
            heartbeat.beat()
            is_due = (n_iter - self._first) % (POTS_PERIOD // 2) == 0
            is_early = n_iter <= self._resumed + (_FINISHING if self._resumed else 1)
            yield n_iter, is_due or is_early or n_iter == self.limit

    def note(self, n_iter: int, errors: Any) -> None:
        self.history += [errors] * (n_iter - len(self.history))

    def is_pots_test(self, n_iter: int) -> bool:
        """One that has passed in float32 is made again in float64."""
        return (n_iter - self._first) % POTS_PERIOD == 0 or self._resumed > 0

    def is_poor(self, n_iter: int, excess: float) -> bool:
        """``excess`` is the error over its tolerance."""
        (then, earlier), self._seen = self._seen, (n_iter, excess)
        is_early = n_iter <= max(self._patience, self._resumed + _FINISHING)
        if excess <= 1 or is_early or self.is_final:
            return not excess < math.inf
        left = min(self.limit - n_iter, self._affordable)
        self.has_given_up = (n_iter - then) * math.log(excess) > left * math.log(earlier / excess)
        return self.has_given_up or not excess < math.inf

    def is_long(self, n_iter: int) -> bool:
        return n_iter > self._affordable and not self.is_final

    @property
    def is_cut_off(self) -> bool:
        return self.is_final and len(self.history) == self.limit


def in_rising_precision(
    iterate: Callable[[np.ndarray, Any, Found | None], Found | None],
    M: np.ndarray, reg: float, tol: Any, norm: Any, pace: Pace, begins_in_float32: bool,
    may_drop: bool = False,
) -> tuple[np.ndarray, Found] | None:  # fmt: skip
    """The kernel, and what ``iterate`` finds from that, a tolerance and an earlier find.

    Iterations in float32 take half the time. Some in float64 then reach and check a tight ``tol``.
    Only if it ``may_drop`` entries can the costs be beyond the range of float64 too.
    """
    found, top = None, float(M.max()) / reg
    if not (may_drop or top < _WIDEST["float64"]):
        return None
    spared = int(begins_in_float32 and np.any(tol < _TRUSTED * norm))  # iterations, for float64
    begins_in_float32 &= not (spared and top - float(M.min()) / reg <= _FLAT)
    if begins_in_float32 and (K := kernel_of(M, reg, "float32")) is not None:
        if pace.limit > spared:
            pace.limit -= spared
            found = iterate(K, np.maximum(tol, _REACHED * norm), None)
            pace.limit += spared
        if found is not None and not spared:
            return K, found
        if pace.has_given_up:
            return None
        if found is None:  # The scalings have left the range of float32.
            pace.history.clear()
    K = kernel_of(M, reg, "float64")
    if K is None or (found := iterate(K, tol, found)) is None:
        return None
    return K, found


class Scalings(NamedTuple):
    """The plans ``u[:, k, None] * K * v[:, k]``, with their sums."""

    u: np.ndarray
    v: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    errors: np.ndarray
    """In l2 and over the mass."""


def scale(
    K: np.ndarray, a: np.ndarray, b: np.ndarray, powers: list[float], u: np.ndarray,
    tol: np.ndarray, pace: Pace, as_pot: bool,
) -> Scalings | None:  # fmt: skip
    """Sinkhorn's iteration ``v = b / (K' u)**power``, and the same for ``u``.

    With ``as_pot``, it ends no sooner than POT's would. An unbalanced problem's slowest mode moves
    its potentials in opposite directions, and each look removes that.
    """
    a, b, u = (x.astype(K.dtype, copy=False) for x in (a, b, u))
    t, u, softness = K.T.dot(u), np.empty(u.shape, K.dtype), sum(1 / x - 1 for x in powers)
    s, (earlier, v) = np.empty_like(u), np.empty((2, *t.shape), K.dtype)
    for n_iter, looks in pace.looks():
        earlier, t = t, earlier
        np.divide(b, _raised(earlier, powers[1], v), out=v)
        K.dot(v, out=s)
        np.divide(a, _raised(s, powers[0], u), out=u)
        K.T.dot(u, out=t)
        if looks:
            excess, masses = t - earlier, column_dots(u, s)
            excess *= v  # The targets of the columns are `v * earlier`.
            pace.note(n_iter, errors := np.sqrt(column_dots(excess, excess)) / masses)
            ratios = np.sort(errors / tol)
            typical, worst = ratios[len(ratios) // 2], ratios[-1 - int(_STRAGGLERS * len(ratios))]
            is_met = worst <= 1 or (typical <= 1 and pace.is_long(n_iter))
            if n_iter == pace.limit or (is_met and (pace.is_pots_test(n_iter) or not as_pot)):
                break
            if pace.is_poor(n_iter, typical):
                return None
            if softness:
                t *= (masses / column_dots(v, earlier)) ** (1 / softness)
    is_whole = K.all() or misses_nothing((v, s), (u, t))
    if not (is_whole and is_sound(errors + masses, s, t, earlier)):
        return None
    return Scalings(u, v, np.multiply(u, s, out=s), np.multiply(v, t, out=t), errors)


def _raised(x: np.ndarray, power: float, out: np.ndarray) -> np.ndarray:
    if power in (1, 0.5):
        return x if power == 1 else np.sqrt(x, out=out)
    return exp_in_place(np.multiply(log(x, out), power, out=out))


def column_dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ik,ik->k", x, y))


class Average(NamedTuple):
    """A barycenter of mass one, and the scalings of its plans."""

    barycenter: np.ndarray
    u: np.ndarray
    v: np.ndarray
    is_solved: bool


def average(
    K: np.ndarray, A: np.ndarray, weights: np.ndarray, start: Average | None, tol: float,
    pace: Pace,
) -> Average | None:  # fmt: skip
    """The iterative Bregman projections of Benamou et al., for histograms of mass one."""
    A, weights = A.astype(K.dtype, "C", copy=False), weights.astype(K.dtype)
    u = A / K.sum(1)[:, None] if start is None else start.u.astype(K.dtype)
    s, logs, v = np.empty_like(u), log(t := K.T @ u), np.empty_like(t)
    mean = np.exp(logs @ weights)
    for n_iter, looks in pace.looks():
        np.divide(mean[:, None], t, out=v)
        np.divide(A, K.dot(v, out=s), out=u)
        K.T.dot(u, out=t)
        # It is also the geometric mean of the plans' columns, because that of `v` is one.
        mean = np.exp(log(t, logs) @ weights)
        if looks:
            excess = np.multiply(v, t, out=logs)
            excess -= (p := mean / mean.sum())[:, None]
            pace.note(n_iter, error := float(np.linalg.norm(excess)))
            if error <= tol:
                break
            if pace.is_poor(n_iter, error / tol):
                return None
    is_right = is_sound(error, s, t) and (K.all() or misses_nothing((v, s), (u, t)))
    return Average(p, u, v, error <= tol) if is_right else None
