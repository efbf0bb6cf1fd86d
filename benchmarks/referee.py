"""Whether a plan is the entropic optimum, judged from the plan alone."""

import numpy as np

_GIBBS = 1e-7  # the l1 distance allowed from the Gibbs form, beside the rounding of the exponents
_LINK = 1e-30  # smaller entries may have underflowed, and tell nothing of the potentials


def certify(P, a, b, M, reg, tol):
    """Whether P has both marginals and the Gibbs form, which only the optimum has."""
    P = np.asarray(P, dtype=float)
    error = np.hypot(np.linalg.norm(P.sum(1) - a), np.linalg.norm(P.sum(0) - b))
    if not (error <= tol and P.min() >= 0):
        return False
    f, g, row_part, column_part = _potentials(P, M, reg)
    logs = (f[:, None] + g - M / np.longdouble(reg)).astype(float)
    joined = row_part[:, None] == column_part
    rounding = 8 * np.finfo(float).eps * (P * abs(np.where(P > 0, M, 0))).sum() / reg
    with np.errstate(over="ignore"):
        if not abs(np.exp(logs[joined]) - P[joined]).sum() <= _GIBBS + rounding:
            return False
    # Each part's potentials have a free constant. Some choice must leave the rest of P negligible,
    # which is so unless these bounds on their differences have a negative cycle.
    room = np.full((max(row_part.max(), column_part.max()) + 1,) * 2, np.inf)
    i, j = np.nonzero(~joined)
    np.minimum.at(room, (row_part[i], column_part[j]), np.log(_GIBBS / P.size) - logs[i, j])
    for k in range(len(room)):
        room = np.minimum(room, room[:, k, None] + room[k])
    return bool(room.diagonal().min() >= 0)


def _potentials(P, M, reg):
    """Potentials read off a spanning forest of the largest entries, and the tree of each line."""
    n, m = P.shape
    potential, offer = np.zeros((2, n + m), np.longdouble)
    link, part, count = np.full(n + m, _LINK), np.zeros(n + m, int), -1
    for _ in range(n + m):  # Prim's algorithm. The rows are the first nodes.
        k = link.argmax()
        count += link[k] == _LINK
        potential[k], part[k], link[k] = offer[k], count, -1
        others, line = (np.s_[n:], np.s_[k]) if k < n else (np.s_[:n], np.s_[:, k - n])
        better = (link[others] >= 0) & (P[line] > link[others])
        link[others][better] = P[line][better]
        costs = M[line][better] / np.longdouble(reg)
        offer[others][better] = np.log(P[line][better]) + costs - potential[k]
    return potential[:n], potential[n:], part[:n], part[n:]
