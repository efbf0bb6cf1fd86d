"""One cost for several problems."""

import math
from functools import cached_property

import numpy as np

from ..arrays.blocks import ALL, Index
from ..arrays.ops import Array
from ..kernels.repeated import Gibbs, SeparateStorage, SharedStorage, consecutive, widest_shared
from ..kernels.storage import Anchor, Potentials, Storage
from .cost import Cost, Measurement
from .grid import GridCost
from .matrix import MatrixCost

# Copies that use no more than this share of their rows are faster apart. They stay so if together
# they have no more than this many times the rows of the cost.
_SPARSE_SHARE, _MOST_APART = 1 / 3, 4
_DENSE_UP_TO = 2**21  # entries of all plans, for which a Hessian may be factorised
_GRID_AS_MATRIX = 2**16  # pairs: a grid this small is quicker whole than axis by axis
_CHECK_DEPTH = 1.2  # times the digits of the working precision: what a measurement must not miss


class RepeatedCost(Cost):
    """The cost with ``count`` copies of ``base`` on its diagonal, which forbids all other pairs.

    It has the given ``rows`` of that, in ascending order. The copies share one kernel as long as
    that has every entry that matters to any of them, and otherwise each builds its own.
    """

    def __init__(self, base: Cost, count: int, rows: Index = ALL) -> None:
        self.base, self.count, self.xp, self._rows = base, count, base.xp, rows
        self._numbers = np.arange(count * base.shape[0])[rows]
        self._copies, self._base_rows = np.divmod(self._numbers, base.shape[0])
        self._parts = consecutive(np.bincount(self._copies, minlength=count).tolist())
        self.shape = (len(self._copies), count * base.shape[1])
        self._gibbs: Gibbs | None = None

    def block(self, rows: Index, columns: Index) -> Array:
        xp, (copies, j) = self.xp, np.divmod(np.arange(self.shape[1])[columns], self.base.shape[1])
        within = xp.index(self._copies[rows, None] == copies)
        return xp.where(within, self.base.block(self._base_rows[rows], j), xp.zeros(1) + math.inf)

    def restrict(self, rows: Index, columns: Index) -> "RepeatedCost":
        """All columns stay, as the copies must keep them in common."""
        assert columns is ALL
        return RepeatedCost(self.base, self.count, self._numbers[rows])

    def validate(self) -> bool:
        return self.base.validate()

    def sample(self) -> np.ndarray:
        return self.base.sample()

    def widest_row(self) -> float:
        return self.base.widest_row()

    def build(self, anchor: Anchor) -> Storage:
        if shared := self._shared(anchor.gamma, anchor.g, anchor.depth):
            return shared
        g, log_b = (x.reshape(self.count, -1) for x in (anchor.g, anchor.log_b))
        storages = [
            cost.build(anchor._replace(g=g[k], log_a=anchor.log_a[i], log_b=log_b[k]))
            for k, (cost, i) in enumerate(zip(self._each, self._parts, strict=True))
        ]
        return SeparateStorage(self.xp, storages)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        """The linear cost is not computed."""
        xp, (f, g, df, dg) = self.xp, potentials
        if shared := self._shared(gamma, g, -_CHECK_DEPTH * math.log(xp.eps)):
            u, v = xp.exp(f + shared.row_max) * xp.exp(df), xp.exp(dg)
            s, t = shared.product(v, u, 0)
            return Measurement(u * s, v * t, math.nan)
        g, dg, rows, columns = g.reshape(self.count, -1), dg.reshape(self.count, -1), [], []
        for k, (cost, i) in enumerate(zip(self._each, self._parts, strict=True)):
            sums = cost.measure(gamma, Potentials(f[i], g[k], df[i], dg[k]))
            rows.append(sums.rows)
            columns.append(sums.columns)
        return Measurement(xp.concatenate(rows), xp.concatenate(columns), math.nan)

    def max_logits(self, gamma: float, potential: Array, axis: int) -> Array:
        parts = consecutive([self.base.shape[1]] * self.count) if axis else self._parts
        each = zip(self._each, parts, strict=True)
        return self.xp.concatenate([cost.max_logits(gamma, potential[k], axis) for cost, k in each])

    @property
    def has_dense_plans(self) -> bool:
        """Whether `dense_plans`, and a square matrix for each, fit well in the host's memory."""
        small = max(self.shape) * self.base.shape[1] <= _DENSE_UP_TO
        return small and self.xp.on_host and self._matrix is not None

    def dense_plans(self, gamma: float, potentials: Potentials) -> list[np.ndarray]:
        """Each copy's plan, between the rows that it has and all columns."""
        assert self._matrix is not None
        f, g, df, dg = potentials
        logs = g.reshape(self.count, -1)[self._copies] - gamma * self._matrix[self._base_rows]
        logs += f[:, None]
        logs += df[:, None] + dg.reshape(self.count, -1)[self._copies]
        plans = self.xp.exp_in_place(logs, math.log(self.xp.tiny) / 2)
        return [plans[i] for i in self._parts]

    @cached_property
    def _matrix(self) -> np.ndarray | None:
        return self.xp.asarray(self.base.block(ALL, ALL)) if self.base.summands() else None

    def _shared(self, gamma: float, g: Array, depth: float) -> SharedStorage | None:
        xp, g = self.xp, g.reshape(self.count, -1)
        (width,) = xp.floats((xp.max(g, 1) + xp.max(-g, 1)).max())
        # Many entries that are missing from the kernel may add up.
        if not (width <= widest_shared(xp, depth + math.log(self.shape[1])) and self._summands):
            return None
        if self._gibbs is None or self._gibbs.gamma != gamma:
            self._gibbs = None  # Two of them might not fit in memory.
            self._gibbs = Gibbs(xp, self._summands, gamma)
        return SharedStorage(xp, self._gibbs, g, xp.index(self._rows), depth)

    @cached_property
    def _summands(self) -> list[Array] | None:
        """What a shared kernel is made from, unless the copies' own are much smaller."""
        summands, n = self.base.summands(), self.base.shape[0]
        is_sparse = self.shape[0] <= n * min(_SPARSE_SHARE * self.count, _MOST_APART)
        return None if is_sparse and summands and len(summands) == 1 else summands

    @cached_property
    def _each(self) -> list[Cost]:
        base, rows = self.base.shared_by(self.count), (self._base_rows[i] for i in self._parts)
        if isinstance(base, GridCost) and math.prod(base.shape) <= _GRID_AS_MATRIX:
            base = MatrixCost(base.block(ALL, ALL), "float64")
        return [base if len(i) == base.shape[0] else base.restrict(i, ALL) for i in rows]
