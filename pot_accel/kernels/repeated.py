"""The kernels of several problems on one cost, as the blocks of one block-diagonal kernel."""

import math
from itertools import accumulate, pairwise

from ..arrays.blocks import ALL
from ..arrays.ops import Array, Ops
from .storage import Storage

_RANGE = 0.85  # the share of the exponent's range to use, so that no product is subnormal
_DRIFT = 0.2  # and the share of that which is left for the potentials to move in


class Gibbs:
    """``exp(-gamma * M)`` over each row's largest entry, for a sum of a cost for each axis."""

    def __init__(self, xp: Ops, summands: list[Array], gamma: float) -> None:
        self.gamma, self._xp, self._factors = gamma, xp, []
        self.row_max = xp.zeros(1)
        for C in summands:
            logs = xp.asarray(C) * -gamma
            top = xp.max(logs, 1)
            logs -= top[:, None]
            self._factors.append(xp.exp_in_place(logs, -usable_nats(xp)))
            self.row_max = (self.row_max[:, None] + top).reshape(-1)

    def apply(self, lines: Array, transpose: bool = False) -> Array:
        """The product with each row of ``lines``."""
        xp, count = self._xp, len(lines)
        *others, last = (K.T if transpose else K for K in self._factors)
        lines, after = xp.matmul(lines.reshape(-1, last.shape[1]), last.T), len(last)
        for K in reversed(others):
            lines, after = K @ lines.reshape(-1, K.shape[1], after), after * len(K)
        return lines.reshape(count, -1)


def usable_nats(xp: Ops) -> float:
    """How far below one the entries of a `Gibbs` kernel go."""
    return -_RANGE * math.log(xp.tiny)


def widest_shared(xp: Ops, depth: float) -> float:
    """The widest range of a potential for which a `Gibbs` kernel has all entries that matter."""
    return (1 - _DRIFT) * usable_nats(xp) - depth


class SharedStorage(Storage):
    """One matrix for all, with each problem's potential in scalings: a product is a matrix product.

    ``g`` has a row for each problem, and ``rows`` picks the rows that they use from all of theirs.
    """

    def __init__(self, xp: Ops, gibbs: Gibbs, g: Array, rows: Array, depth: float) -> None:
        self._xp, self._gibbs, self._rows = xp, gibbs, rows
        self.depth, self.max_drift = depth, _DRIFT * usable_nats(xp)
        lowest = -xp.max(-g, 1)[:, None]
        self._v = xp.exp(g - lowest)
        sums = gibbs.apply(self._v)
        self._all_rows = xp.zeros(math.prod(sums.shape))
        self._sums = sums.reshape(-1)[rows]
        self.row_max = xp.log(self._sums) + (gibbs.row_max + lowest).reshape(-1)[rows]
        # The transposed product is scaled up as far as it would otherwise underflow.
        self._lift = xp.max(self._v, 1)[:, None]
        self._u = (self._lift / sums).reshape(-1)[rows]
        self._lowered = self._v / self._lift

    def product(
        self, x: Array, w: Array, power: float, in_float32: bool = False
    ) -> tuple[Array, Array]:
        s = self._gibbs.apply(self._v * x.reshape(self._v.shape)).reshape(-1)[self._rows]
        s = s / self._sums
        y = self._u * (w / s if power == -1 else w * s**power)
        if self._rows is not ALL:
            self._all_rows[self._rows], y = y, self._all_rows
        t = self._gibbs.apply(y.reshape(len(self._v), -1), transpose=True)
        return s, (self._lowered * t).reshape(-1)


class SeparateStorage(Storage):
    """A storage for each problem, stabilised at its own potential."""

    def __init__(self, xp: Ops, storages: list[Storage]) -> None:
        self._xp, self._storages = xp, storages
        self._rows = consecutive([len(storage.row_max) for storage in storages])
        self.row_max = xp.concatenate([storage.row_max for storage in storages])
        self.depth = min(storage.depth for storage in storages)
        self.max_drift = min(storage.max_drift for storage in storages)

    def product(
        self, x: Array, w: Array, power: float, in_float32: bool = False
    ) -> tuple[Array, Array]:
        x = x.reshape(len(self._rows), -1)
        each = enumerate(zip(self._storages, self._rows, strict=True))
        s, t = zip(*(storage.product(x[k], w[i], power) for k, (storage, i) in each), strict=True)
        return self._xp.concatenate(s), self._xp.concatenate(t)


def consecutive(lengths: list[int]) -> list[slice]:
    """Slices of these lengths, end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
