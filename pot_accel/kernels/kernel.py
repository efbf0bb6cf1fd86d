"""The stabilised kernel: a storage that is built again whenever its scalings grow too large."""

import math
from collections import Counter
from collections.abc import Callable

from ..arrays.ops import Array, Ops
from .storage import Anchor, Potentials, Storage


class Plan:
    """The plan ``diag(u) K diag(v)`` as a linear operator. Each product counts as a sweep."""

    def __init__(self, storage: Storage, u: Array, v: Array, counts: Counter[str]) -> None:
        self.storage, self.u, self.v, self._counts = storage, u, v, counts
        self.shape = (len(u), len(v))

    def dot(self, x: Array) -> Array:
        """``P @ x``."""
        return self.u * self.product(self.v * x, self.u, 0)[0]

    def transposed_dot(self, y: Array) -> Array:
        """``P.T @ y``."""
        return self.v * self.product(self.v, self.u * y, 0)[1]

    def product(
        self, x: Array, w: Array, power: float, in_float32: bool = False
    ) -> tuple[Array, Array]:
        """See `Storage.product`."""
        self._counts["n_sweeps"] += 1
        return self.storage.product(x, w, power, in_float32)


class Kernel:
    """``exp(f_origin + g_origin - M / reg)``, for a first guess of the potentials.

    The potentials ``f`` and ``g`` that its methods take are relative to that guess, so they stay
    small. The storage has absorbed part of them: the plan is ``diag(u) K diag(v)`` with
    ``u = exp(f - f_absorbed)`` and ``v = exp(g - g_absorbed)``.
    """

    def __init__(
        self, xp: Ops, build: Callable[[Anchor], Storage], anchor: Anchor, counts: Counter[str]
    ) -> None:
        self.xp, self.anchor, self.counts, self._build = xp, anchor, counts, build
        self.storage = build(anchor)
        counts["n_builds"] += 1
        self.f_origin, self.g_origin = -self.storage.row_max, anchor.g
        self.f_absorbed, self.g_absorbed = xp.zeros(len(anchor.log_a)), xp.zeros(len(anchor.g))

    def column_scaling(self, g: Array) -> Array:
        """``v``. If it has drifted too far, ``g`` is absorbed, which changes ``f_absorbed`` too."""
        v, drift = self.xp.scaling(g, self.g_absorbed)
        if not self.storage.max_drift < drift < math.inf:
            return v
        self.anchor = self.anchor._replace(g=self.g_origin + g)
        del self.storage  # Two of them might not fit in memory.
        self.storage = self._build(self.anchor)
        self.counts["n_builds"] += 1
        self.f_absorbed = -self.storage.row_max - self.f_origin
        self.g_absorbed = self.anchor.g - self.g_origin
        return self.xp.scaling(g, self.g_absorbed)[0]

    def plan(self, f: Array, g: Array) -> Plan:
        """The plan at these potentials, as an operator."""
        v = self.column_scaling(g)
        return Plan(self.storage, self.xp.exp(f - self.f_absorbed), v, self.counts)

    def potentials(self, f: Array, g: Array) -> Potentials:
        """The same potentials for ``exp(-M / reg)`` itself."""
        corrections = f - self.f_absorbed, g - self.g_absorbed
        return Potentials(-self.storage.row_max, self.anchor.g, *corrections)
