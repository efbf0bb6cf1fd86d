"""Approximate Cholesky factors of a graph Laplacian plus a diagonal.

The method is that of Gao, Kyng and Spielman, "Robust and Practical Solution of Laplacian Equations
by Approximate Elimination": eliminating a node joins its neighbours by a random tree, whose
expectation is the clique that exact elimination would leave.
"""

import numpy as np

from .edges import GOLDEN
from .jit import jit


@jit
def _sort(keys: np.ndarray, items: np.ndarray, sorted_keys: np.ndarray, out: np.ndarray) -> None:
    """Sort by counting ranks. The lists are short, and mispredicted branches would cost more."""
    for k in range(len(keys)):
        key, rank = keys[k], 0
        for j in range(len(keys)):
            rank += (keys[j] < key) | ((keys[j] == key) & (j < k))
        sorted_keys[rank], out[rank] = key, items[k]


@jit
def factorise(
    ends: np.ndarray,
    weights: np.ndarray,
    ground: np.ndarray,
    order: np.ndarray,
    pivots: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Factorise ``Laplacian + diag(ground)``, or return False if ``values`` is too short.

    Edge ``e`` joins ``ends[2e]`` and ``ends[2e + 1]``; half-edge ``h`` leads to ``ends[h]`` and
    lies in the list of ``ends[h ^ 1]``. The first three arrays are used up. Step ``k`` eliminates
    ``order[k]`` with ``pivots[k]``, and its multipliers form row ``k`` of the last three.
    """
    n = len(ground)
    head, degree = np.full(n, -1, np.int32), np.zeros(n, np.int32)
    following = np.empty(len(ends), np.int32)
    for h in range(len(ends)):
        node = ends[h ^ 1]
        following[h], head[node] = head[node], h
        degree[node] += 1
    slot = np.full(n, -1, np.int32)
    found, found_weights = np.empty(n, np.int32), np.empty(n)
    star, star_weights, cumulative = np.empty(n, np.int32), np.empty(n), np.empty(n)
    for node in range(n):
        order[node] = node
    done, size, chance = 0, 0, 0.0
    while done < n:
        # A round takes the nodes of low degree: leaves and chains go first, and exactly.
        least, total = n + len(ends), 0
        for k in range(done, n):
            least, total = min(least, degree[order[k]]), total + degree[order[k]]
        limit = (least + total // (n - done) + 1) // 2
        for position in range(done, n):
            node = order[position]
            if degree[node] > limit:
                continue
            order[position], order[done] = order[done], node
            count, h = 0, head[node]
            while h >= 0:
                other, weight = ends[h], weights[h >> 1]
                if weight > 0 and slot[other] < 0:
                    slot[other], found[count], found_weights[count] = count, h, weight
                    count += 1
                elif weight > 0:
                    found_weights[slot[other]] += weight
                    degree[other] -= 1
                weights[h >> 1], h = 0.0, following[h]
            if size + count > len(values):
                return False
            _sort(found_weights[:count], found, star_weights, star)
            heavier = 0.0
            for k in range(count - 1, -1, -1):
                cumulative[k] = heavier
                heavier += star_weights[k]
            pivot = heavier + ground[node]
            for k in range(count):
                h, multiplier = star[k], star_weights[k] / pivot
                other = ends[h]
                slot[other], indices[size + k], values[size + k] = -1, other, multiplier
                ground[other] += multiplier * ground[node]
                if k == count - 1:
                    degree[other] -= 1
                    break
                # The edge to this node is bent to a heavier neighbour, drawn by its weight.
                chance += GOLDEN
                chance -= int(chance)
                drawn, goal = 0, chance * cumulative[k]
                for j in range(count):
                    drawn += cumulative[j] > goal
                partner = ends[star[max(drawn, k + 1)]]
                ends[h ^ 1], weights[h >> 1] = partner, multiplier * cumulative[k]
                following[h], head[partner] = head[partner], h
                degree[partner] += 1
            size += count
            pivots[done], indptr[done + 1] = pivot, size
            done += 1
    return True


@jit
def solve(
    order: np.ndarray,
    pivots: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
) -> None:
    """Overwrite the right-hand side ``x`` with the solution that the factors give."""
    for step in range(len(order)):
        nodes = indices[indptr[step] : indptr[step + 1]]
        row = values[indptr[step] : indptr[step + 1]]
        source = x[order[step]]
        for k in range(len(row)):
            x[nodes[k]] += row[k] * source
    for step in range(len(order) - 1, -1, -1):
        nodes = indices[indptr[step] : indptr[step + 1]]
        row = values[indptr[step] : indptr[step + 1]]
        total = x[order[step]] / pivots[step]
        for k in range(len(row)):
            total += row[k] * x[nodes[k]]
        x[order[step]] = total
