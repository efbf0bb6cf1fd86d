"""The stabilised kernel: all that a method sees of a problem."""

import math
from collections import Counter
from typing import NamedTuple

from ..backend import Array
from .interface import Anchor, Cost, Potentials, Storage

_STARVED = 0.7  # of the depth: a column this far below its weight is not truly in the storage
_REACH = 2.0  # depths of drift before a rebuild: neighbours drift together, so few entries feel it
_MOST_REACH = 40.0  # nats: scalings must stay well within float32


class Point(NamedTuple):
    """Log-scalings of the kernel, and the marginals of the plan ``exp(f) * K * exp(g)``."""

    f: Array
    g: Array
    rows: Array
    columns: Array


class Plan:
    """The plan at a point, ``diag(u) K diag(v)``, as a linear operator."""

    def __init__(self, storage: Storage, u: Array, v: Array, point: Point, tally: Counter[str]) -> None:
        self.storage, self.u, self.v, self.point = storage, u, v, point
        self._weights = u * u / point.rows
        self._tally = tally

    def dot(self, x: Array) -> Array:
        """``P @ x``."""
        return self.u * self._product(self.v * x, self.u, 0)[0]

    def transposed_dot(self, y: Array) -> Array:
        """``P.T @ y``."""
        return self.v * self._product(self.v, self.u * y, 0)[1]

    def gram(self, x: Array, rough: bool = False) -> Array:
        """``P.T @ (P @ x / rows)``; if ``rough``, to five digits or so."""
        return self.v * self._product(self.v * x, self._weights, 1, rough)[1]

    def _product(self, x: Array, w: Array, power: float, rough: bool = False) -> tuple[Array, Array]:
        self._tally["n_sweeps"] += 1
        return self.storage.product(x, w, power, rough)


class Kernel:
    """The Gibbs kernel of one cost at one ``reg``, scaled to a first guess of the potentials.

    Potentials are relative to that guess and in units of ``reg``, so they stay small. The kernel
    stores a matrix built at some potential, multiplies by scalings, and builds again when they
    drift.

    Attributes
    ----------
    a, b, log_a, log_b : array
        The weights, positive and of mass one, and their logarithms.
    xp : Ops
        Array functions (``exp``, ``log``, ``dot``, ...) for the arrays of this kernel.
    start : Point
        The first guess, with its rows balanced.
    """

    def __init__(
        self,
        cost: Cost,
        a: Array,
        b: Array,
        reg: float,
        g: Array,
        accuracy: float,
        tally: Counter[str] | None = None,
    ) -> None:
        self.xp = xp = cost.xp
        self.a, self.b, self.log_a, self.log_b = a, b, xp.log(a), xp.log(b)
        self.tally: Counter[str] = Counter() if tally is None else tally
        self._cost, self._gamma, self._accuracy = cost, 1 / reg, accuracy
        self._begin(g)
        starved = self.start.columns < b * math.exp(-_STARVED * self._storage.depth)
        if starved.any():
            # Their sums say nothing of how far they have to go, so ask the cost.
            wanted = self.log_b - cost.tops(self._gamma, self.potentials(self.start).whole_f, 0)
            self._begin(xp.where(starved, wanted, g))

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        """Move ``f`` towards balancing the rows at ``g``, and return the point reached.

        ``relaxation=1`` balances them and needs no ``f``; 0 only measures the plan at ``(f, g)``.
        """
        xp, v = self.xp, self._column_scaling(g)
        if relaxation == 1:
            s, t = self._storage.product(v, self.a, -1)
            f, rows = self._f + xp.log(self.a / s), self.a
        elif relaxation == 0:
            u = xp.exp(f - self._f)
            s, t = self._storage.product(v, u, 0)
            rows = u * s
        else:
            log_u = f - self._f
            w = xp.exp(log_u + relaxation * (self.log_a - log_u))
            s, t = self._storage.product(v, w, -relaxation)
            u = w * s**-relaxation
            f, rows = self._f + xp.log(u), u * s
        self.tally["n_sweeps"] += 1
        return Point(f, g, rows, xp.maximum(v * t, self._least_column))

    def sinkhorn(self, point: Point) -> Array:
        """The column potential that balances the columns at ``point``."""
        return point.g + self.xp.log(self.b / point.columns)

    def plan(self, point: Point) -> Plan:
        """The plan at ``point``, as an operator."""
        v = self._column_scaling(point.g)
        return Plan(self._storage, self.xp.exp(point.f - self._f), v, point, self.tally)

    def gain(self, old: Point, new: Point) -> tuple[Array, Array]:
        """The rise of the dual objective between two points with balanced rows, and its noise."""
        dot = self.xp.dot
        size = 1 + dot(self.a, abs(new.f)) + dot(self.b, abs(new.g))
        return dot(self.a, new.f - old.f) + dot(self.b, new.g - old.g), 4 * self.xp.eps * size

    def potentials(self, point: Point) -> Potentials:
        """The potentials of ``exp(-M / reg)`` at ``point``."""
        return Potentials(-self._storage.top, self._anchor.g, point.f - self._f, point.g - self._g)

    def _begin(self, g: Array) -> None:
        self._g_origin = g
        self._build(g)
        self._f_origin = -self._storage.top
        self._f, self._g = self.xp.zeros(len(self.a)), self.xp.zeros(len(self.b))
        self.start = self.sweep(self._g)

    def _build(self, g: Array) -> None:
        self._anchor = Anchor(self._gamma, g, self.log_a, self.log_b, self._accuracy)
        self.__dict__.pop("_storage", None)  # Two of them might not fit in memory.
        self._storage: Storage = self._cost.build(self._anchor)
        self.tally["n_builds"] += 1
        self._reach = min(_REACH * self._storage.depth, _MOST_REACH)
        # What is missing from a column could be this much, so a step by it never overshoots.
        self._least_column = self.b * math.exp(-self._storage.depth)

    def _column_scaling(self, g: Array) -> Array:
        drift = g - self._g
        low, high = self.xp.floats(drift.min(), drift.max())
        if self._reach < max(high, 0) - min(low, 0) < math.inf:
            self._build(self._g_origin + g)
            self._f = -self._storage.top - self._f_origin
            self._g = self._anchor.g - self._g_origin
            drift = g - self._g
        return self.xp.exp(drift)
