"""POT's network simplex, on weights that are whole numbers so that its flows are exact."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from ot.lp import emd_wrap

OPTIMAL = 1  # POT's result code
_NO_LIMIT = 2**62  # on the pivots
_UNITS = 2**52  # in the whole mass, at most: twice this is the largest exact sum


class Flows(NamedTuple):
    """The positive entries of a plan."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray


class Counts(NamedTuple):
    """Weights as whole numbers with equal sums."""

    a: np.ndarray
    b: np.ndarray
    unit: float
    """The mass that 1 stands for."""

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray) -> "Counts":
        """For positive weights of mass one. Uniform ones stay uniform."""
        common = math.lcm(len(a), len(b))
        total = float((_UNITS // 2) // common * common)
        a, b = np.maximum(np.rint(total * a), 1), np.maximum(np.rint(total * b), 1)
        if excess := int(a.sum() - b.sum()):
            short = b if excess > 0 else a
            each, rest = divmod(abs(excess), len(short))
            short += each
            short[:rest] += 1
        return cls(a, b, 1 / total)


@cache
def is_available() -> bool:
    """Whether POT has a simplex for sparse costs, and both of its solvers answer as expected."""
    counts, ends = Counts(np.ones(1), np.ones(1), 1.0), np.zeros(1, np.int64)
    try:
        dense = solve_dense(counts, np.ones((1, 1)))
        sparse = solve_elastic(counts, ends, ends, np.zeros(1))
    except (AttributeError, TypeError, ValueError):
        return False
    return dense[0].tolist() == [[1.0]] and sparse[0].masses.tolist() == [1.0]


def solve_dense(counts: Counts, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An optimal plan in counts, and its column duals, for costs in [0, 1]."""
    plan, _, _, g, code = emd_wrap.emd_c(counts.a, counts.b, costs, _NO_LIMIT, 1)
    _require_optimal(code)
    return plan, g


def solve_elastic(
    counts: Counts, rows: np.ndarray, columns: np.ndarray, costs: np.ndarray
) -> tuple[Flows, np.ndarray, float]:
    """Transport along some pairs, where mass may also stay behind or be missing, at a cost of 1.

    This is always feasible, and its duals stay within 1 of zero. Returns the flows, the column
    duals, and the mass that stays behind.
    """
    n, m, total = len(counts.a), len(counts.b), counts.a.sum()
    # An extra row supplies what is missing, and an extra column takes what stays behind.
    sources = np.concatenate([rows, np.arange(n), np.full(m + 1, n)]).astype(np.uint64)
    targets = np.concatenate([columns, np.full(n, m), np.arange(m + 1)]).astype(np.uint64)
    a, b = np.append(counts.a, total), np.append(counts.b, total)
    i, j, flow, _, _, g, code = emd_wrap.emd_c_sparse(
        a, b, sources, targets, np.concatenate([costs, np.ones(n + m), [0.0]]), _NO_LIMIT
    )
    _require_optimal(code)
    real = (i < n) & (j < m) & (flow > 0)
    flows = Flows(i[real].astype(np.int64), j[real].astype(np.int64), counts.unit * flow[real])
    return flows, g[:m] - g[m], float(counts.unit * (total - flow[real].sum()))


def _require_optimal(code: int) -> None:
    if code != OPTIMAL:
        raise RuntimeError(
            f"POT's network simplex ended with the code {code} on a feasible problem."
        )
