"""A sparse graph whose Laplacian stands for the Hessian, and its approximate factor."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..compiled import core
from ..kernels.kernel import Plan
from ..kernels.storage import Draw, Edges
from .cg import Operator
from .hessian import Hessian

ROUNDING = 1e-14  # times a column's sum: the smallest diagonal that cancellation leaves meaningful
# Contracting a graph makes its factor tens of times cheaper, for up to twice the iterations. That
# pays once the factorisation no longer runs in cache.
CONTRACTED_NODES = 2**14
# The range of the share of its line from which an entry is always kept: finer graphs save no
# iterations, and coarser ones disconnect.
_SHARES = (3e-3, 0.1)
# The share for each entry of a line, so that a factor costs about twenty products.
_SHARE_PER_DEGREE = 1e-3
_EDGES_PER_ENTRY = 0.15  # about how many edges the sample has for each entry
_NARROW_COLUMNS = 50.0  # a column with k partners is sampled 1 + this / k**2 times as finely


def sample_size(plan: Plan) -> tuple[float, int]:
    """The share of its line from which an entry is always kept, and about how many edges result.

    The dearer a product is, the more a coarser graph saves on each factorisation.
    """
    nodes, size = sum(plan.shape), plan.storage.size
    share = min(max(_SHARE_PER_DEGREE * size / nodes, _SHARES[0]), _SHARES[1])
    return share, int(min(nodes + _EDGES_PER_ENTRY * size, nodes / share))


class Graph(NamedTuple):
    """Its nodes are the columns and then the rows of a plan, or else groups of those."""

    edges: Edges
    labels: np.ndarray | None = None
    """The group of each column and each row, if the graph is contracted."""

    @classmethod
    def of(cls, hessian: Hessian) -> "Graph":
        """The strong entries of the Hessian's plan, and a sample of its weak ones."""
        plan, columns = hessian.plan, hessian.columns
        (share, _), (n, m) = sample_size(plan), plan.shape
        # The diagonal of both terms together: near a permutation it is far below the column sums.
        squares = plan.storage.column_squares(hessian.row_weights) * plan.v**2
        diagonal = np.maximum(columns - squares, ROUNDING * columns) + hessian.column_extra
        scale = 1 / (share * diagonal)
        if n + m >= CONTRACTED_NODES:
            # Among so many columns with few partners, some would lose their only links.
            scale *= 1 + _NARROW_COLUMNS * (squares / columns) ** 2
        return cls(plan.storage.edges(plan.u, Draw(plan.v, scale, share, m)))

    def contracted(self, hessian: Hessian) -> "Graph":
        """The graph between groups of strongly joined nodes: the coarse level of a multigrid."""
        (ends, weights), nodes = self.edges, sum(hessian.plan.shape)
        labels = np.empty(nodes, np.int32)
        count = core.aggregate(ends, weights, hessian.diagonal, labels)
        i, j = labels[ends[::2]], labels[ends[1::2]]
        i, j, weights = (x[i != j] for x in (np.minimum(i, j), np.maximum(i, j), weights))
        merged = scipy.sparse.csr_array((weights, (i, j)), shape=(count, count)).tocoo()
        ends = np.stack([merged.row, merged.col], 1).astype(np.int32).ravel()
        return Graph(Edges(ends, merged.data), labels)

    def inverse(self, hessian: Hessian) -> Operator:
        """A preconditioner for this Hessian, whose plan must be near the one that was sampled."""
        m, labels = len(hessian.columns), self.labels
        ground = ROUNDING * np.concatenate([hessian.columns, hessian.rows])
        ground[:m] += hessian.column_extra
        ground[m:] += hessian.row_extra
        ground = ground if labels is None else np.bincount(labels, ground)
        factor = core.factorise_laplacian(*self.edges, ground)
        nodes, diagonal = len(ground), hessian.diagonal
        groups = None if labels is None else labels[:m].astype(np.intp)

        def solve(residual: np.ndarray) -> np.ndarray:
            if groups is None:
                padded = np.zeros(nodes)
                padded[:m] = residual
                factor.solve(padded)
                return padded[:m]
            x = np.bincount(groups, residual, nodes)
            factor.solve(x)
            return np.asarray(x[groups] + residual / diagonal)  # The diagonal acts within groups.

        return solve
