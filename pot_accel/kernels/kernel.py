"""The stabilised kernel: all that a method sees of a problem."""

import math
from collections import Counter
from typing import NamedTuple

from ..backend import Array
from .interface import Anchor, Cost, Potentials, Storage

_STARVED = 0.7  # of the depth: a column this far below its weight is not truly in the storage
_ROUGH = 1e-3  # the accuracy from which float32 sums will do: its square is above their noise
_ROUGH_NOISE = 1e-8  # of the dual objective then, in which the rows' errors average out
_LONGEST_STEP = 100.0  # nats: no line search recovers quickly from more


class Point(NamedTuple):
    """Log-scalings of a kernel, and what one sweep tells of the plan ``exp(f) * K * exp(g)``."""

    f: Array
    """The row potential."""
    g: Array
    """The column potential."""
    rows: Array
    """The plan's row sums."""
    columns: Array
    """The plan's column sums."""
    step: Array
    """``log(b / columns)``: what Sinkhorn's iteration adds to ``g``."""
    l1: float
    """The l1 error of both marginals."""
    l2: float
    """Their l2 error."""
    dual: float
    """The dual objective, up to a constant. The solution maximises it."""
    dual_size: float
    """The size of its terms, by which to judge its rounding."""
    lowest_step: float
    """The least entry of ``step``."""
    highest_step: float
    """The greatest."""


class Plan:
    """The plan at a point, ``diag(u) K diag(v)``, as a linear operator."""

    def __init__(
        self, storage: Storage, u: Array, v: Array, point: Point, tally: Counter[str]
    ) -> None:
        self.storage, self.u, self.v, self.point = storage, u, v, point
        self.row_weights = u * (u / point.rows)
        """What stands between ``K.T`` and ``K`` in `gram`."""
        self._tally = tally

    def dot(self, x: Array) -> Array:
        """``P @ x``."""
        return self.u * self._product(self.v * x, self.u, 0)[0]

    def transposed_dot(self, y: Array) -> Array:
        """``P.T @ y``."""
        return self.v * self._product(self.v, self.u * y, 0)[1]

    def gram(self, x: Array, rough: bool = False) -> Array:
        """``P.T @ (P @ x / rows)``; if ``rough``, to five digits or so."""
        return self.v * self._product(self.v * x, self.row_weights, 1, rough)[1]

    def _product(
        self, x: Array, w: Array, power: float, rough: bool = False
    ) -> tuple[Array, Array]:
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
        self._rough = accuracy >= _ROUGH and xp.on_host
        self._noise = _ROUGH_NOISE if self._rough else 4 * xp.eps
        self._begin(g)
        if self.start.highest_step > (starved := _STARVED * self._storage.depth):
            # Such columns' sums say nothing of how far they have to go, so ask the cost.
            wanted = self.log_b - cost.tops(self._gamma, self.potentials(self.start).whole_f, 0)
            self._begin(xp.where(self.start.step > starved, wanted, g))

    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        """Move ``f`` towards balancing the rows at ``g``, and return the point reached.

        ``relaxation=1`` balances them and needs no ``f``; 0 only measures the plan at ``(f, g)``.
        """
        xp, v = self.xp, self._column_scaling(g)
        if relaxation == 1:
            s, t = self._storage.product(v, self.a, -1, self._rough)
            f, rows = self._f + xp.log(self.a / s), self.a
        elif relaxation == 0:
            u = xp.exp(f - self._f)
            s, t = self._storage.product(v, u, 0, self._rough)
            rows = u * s
        else:
            log_w = (1 - relaxation) * (f - self._f) + relaxation * self.log_a
            s, t = self._storage.product(v, xp.exp(log_w), -relaxation, self._rough)
            log_u = log_w - relaxation * xp.log(s)
            f, rows = self._f + log_u, xp.exp(log_u) * s
        self.tally["n_sweeps"] += 1
        columns, step, numbers = xp.summarise(self.a, self.b, f, g, rows, v * t, self._floor)
        return Point(f, g, rows, columns, step, *numbers)

    @property
    def longest_step(self) -> float:
        """The most that one step should move a potential, lest it leave what is stored."""
        return min(self._storage.reach / 2, _LONGEST_STEP)

    def plan(self, point: Point) -> Plan:
        """The plan at ``point``, as an operator."""
        v = self._column_scaling(point.g)
        return Plan(self._storage, self.xp.exp(point.f - self._f), v, point, self.tally)

    def gain(self, old: Point, new: Point) -> float:
        """The rise of the dual objective between two points, with the benefit of any rounding."""
        return new.dual - old.dual + self._noise * (1 + new.dual_size)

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
        # What is missing from a column could be this much, so a step by it never overshoots.
        self._floor = math.exp(-self._storage.depth)

    def _column_scaling(self, g: Array) -> Array:
        v, drift = self.xp.scaling(g, self._g)
        if not self._storage.reach < drift < math.inf:
            return v
        self._build(self._g_origin + g)
        self._f = -self._storage.top - self._f_origin
        self._g = self._anchor.g - self._g_origin
        return self.xp.scaling(g, self._g)[0]
