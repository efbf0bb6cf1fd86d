"""The best translation ``(f - t, g + t)`` of each cluster of an unbalanced plan.

Séjourné, Vialard and Peyré ("Faster unbalanced optimal transport: translation invariant Sinkhorn
and 1-D Frank-Wolfe") translate the whole plan. A cluster that exchanges little mass with the rest
has the same slow mode: its best ``t`` is of the order of ``rho / reg``, and a sweep moves it by
about one. Here each such ``t`` is found from one equation, which raises the dual objective.

Masses are given by their logarithms. The nodes of the plan's graph are its rows, then its columns.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import minimum_spanning_tree

_STRONG_LINK = 0.03  # of the lighter cluster's mass: sweeps soon balance two that exchange this
_MOST_CLUSTERS = 200  # the work grows with the cube of their number
_PASSES = 2  # over the clusters, because each translation disturbs those of its neighbours
_ROUNDING = 1e-14  # a relative imbalance that the rounding of the sums explains


def column_translations(
    log_plan: np.ndarray, log_targets: np.ndarray, ks: tuple[float, float], tol: float
) -> np.ndarray | None:
    """What to add to ``g``, or None if no cluster is out of balance by more than ``tol``.

    ``log_targets`` has an entry for each node, and ``ks`` is ``rho / reg`` for rows and columns.
    """
    n, links = len(log_plan), _heaviest_tree(log_plan)
    log_sums = np.concatenate([np.logaddexp.reduce(log_plan, axis) for axis in (1, 0)])
    labels = _clusters(links, log_sums)
    if not 1 < (count := labels.max() + 1) <= _MOST_CLUSTERS:
        return None
    rows, columns = labels[:n], labels[n:]
    flows = _totals(_totals(log_plan, rows, count).T, columns, count).T
    supply, demand = _totals(log_targets[:n], rows, count), _totals(log_targets[n:], columns, count)
    translations = np.zeros(count)
    for inside in _PASSES * list(_unions(links, labels)):
        leaving, entering = np.ix_(inside, ~inside), np.ix_(~inside, inside)
        parts = supply[inside], demand[inside], flows[leaving], flows[entering]
        if t := _balancing([float(np.logaddexp.reduce(x, None)) for x in parts], ks, tol):
            flows[leaving] -= t
            flows[entering] += t
            supply[inside] += t / ks[0]
            demand[inside] -= t / ks[1]
            translations[inside] += t
    return translations[columns] if translations.any() else None


def _balancing(masses: list[float], ks: tuple[float, float], tol: float) -> float:
    """The ``t`` at which supply and inflow equal demand and outflow, or 0 if they do already."""
    supply, demand, outflow, inflow = masses

    def sides(t: float) -> tuple[float, float]:
        available = np.logaddexp(supply + t / ks[0], inflow + t)
        return available, np.logaddexp(demand - t / ks[1], outflow - t)

    def excess(t: float) -> float:
        available, needed = sides(t)
        return available - needed

    first = excess(0)
    if not (abs(first) > _ROUNDING and abs(np.subtract(*np.exp(sides(0)))) > tol):
        return 0.0
    near, far = 0.0, -math.copysign(1, first)
    while excess(far) * first > 0 and math.isfinite(far):
        near, far = far, 8 * far
    return float(brentq(excess, near, far, disp=False)) if math.isfinite(far) else 0.0


def _heaviest_tree(log_plan: np.ndarray) -> list[tuple[float, int, int]]:
    """The mass and the two nodes of each link in a maximum spanning forest, the heaviest first."""
    (n, m), (i, j) = log_plan.shape, np.nonzero(log_plan > -math.inf)
    lengths = 1 + log_plan.max() - log_plan[i, j]
    graph = scipy.sparse.csr_matrix((lengths, (i, n + j)), (n + m, n + m))
    i, j = np.sort(minimum_spanning_tree(graph).nonzero(), axis=0)
    return sorted(zip(log_plan[i, j - n].tolist(), i.tolist(), j.tolist(), strict=True))[::-1]


def _clusters(links: list[tuple[float, int, int]], log_sums: np.ndarray) -> np.ndarray:
    """The number of each node's cluster, once the strong links have joined them."""
    labels, masses = np.arange(len(log_sums)), log_sums.copy()
    for link, i, j in links:
        one, other = labels[i], labels[j]
        if link >= math.log(_STRONG_LINK) + min(masses[one], masses[other]):
            labels[labels == other], masses[one] = one, np.logaddexp(masses[one], masses[other])
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _unions(links: list[tuple[float, int, int]], labels: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of each cluster, and of each union that the weak links make in their order."""
    groups = np.arange(labels.max() + 1)
    yield from np.eye(len(groups), dtype=bool)
    for _, i, j in links:
        if (one := groups[labels[i]]) != (other := groups[labels[j]]):
            groups[groups == other] = one
            if not (inside := groups == one).all():
                yield inside


def _totals(logs: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The logarithm of the sum over each cluster, along the first axis."""
    totals = np.full((count, *logs.shape[1:]), -math.inf)
    np.logaddexp.at(totals, labels, logs)
    return totals
