"""The compiled network simplex, and what its duals prove. See ``compiled/src/exact``."""

import math
import sys
from operator import attrgetter
from types import SimpleNamespace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..arrays.blocks import contiguous
from ..compiled import core, tuning
from ..costs.cost import Priced
from ..guards import heartbeat
from ..kernels.storage import Potentials

_LONGEST_CALL = 2**25  # steps of the simplex, a tenth of a second or so: Ctrl-C is heard between
_HUGE = 1e-8  # of the largest cost that a plan pays: the others are chosen by a second solve
_MOST_GAP = 1e-6  # of that solve, relative to its own costs
_MODERATE = 1e280
_DENSE_FROM, _FEW_ENTRIES = 8, 10_000  # one pair in so many makes a larger matrix the quicker
_TIE = 1e-12  # of that cost: huge ones that differ by less count as equal


class Flows(NamedTuple):
    """The positive entries of a plan."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray

    def as_matrix(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        plan = np.zeros(shape, dtype)
        plan[self.rows, self.columns] = self.masses
        return plan


class Vertex(NamedTuple):
    """A plan at the caller's mass, with duals that are feasible for every pair."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray
    f: np.ndarray
    g: np.ndarray
    cost: float
    gap: float
    """No plan with the same marginals costs less by more than this."""
    scale: float
    """The size of the cost's terms, or the spread of the costs if offsets make those larger."""
    rounding: float
    """How much the rounding of the costs may change the cost."""
    error: float
    """The l2 distance of the marginals from the weights, relative to the mass."""
    stranded: float
    """The share of the mass that forbidden pairs leave with nowhere to go."""
    rounds: int
    """How often the duals were checked against every pair."""
    hides_costs: bool
    """Whether it pays costs so large that the smaller ones were lost on it."""

    @classmethod
    def of(cls, found: core.Vertex) -> "Vertex":
        return cls._make(_FIELDS_OF(found))

    @property
    def flows(self) -> Flows:
        return Flows(self.rows, self.columns, self.masses)

    @property
    def lower_bound(self) -> float:
        return self.cost - self.gap - self.rounding

    @property
    def relative_gap(self) -> float:
        """The gap that the rounding of the costs does not explain, over the scale."""
        excess = 0.0 if self.gap <= self.rounding else self.gap
        return excess and excess / (self.scale or excess)

    @property
    def log(self) -> dict[str, float]:
        return {"gap": self.relative_gap, "n_simplex": self.rounds}

    def is_closed(self, rtol: float) -> bool:
        """Whether the plan is feasible, and proved to be optimal to within ``rtol``."""
        is_feasible = self.error <= tuning.MOST_VERTEX_ERROR and not self.stranded
        return is_feasible and self.relative_gap <= rtol


_FIELDS_OF = attrgetter(*Vertex._fields)


class Priceable(Protocol):
    """What the simplex needs of a `costs.cost.HostCost`."""

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray: ...
    def price(self, duals: Potentials, tolerance: float) -> Priced: ...


def solve_matrix(M: np.ndarray, a: np.ndarray, b: np.ndarray, mass_slack: float) -> Vertex | None:
    """Solve for float64 arrays in one call.

    Returns None unless the weights are positive, their masses agree but for ``mass_slack`` of
    themselves, no cost is NaN or ``-inf``, and each line has a finite one.
    """
    found = core.solve_exactly(contiguous(M), contiguous(a), contiguous(b), mass_slack)
    if found is None:
        return None
    return with_small_costs(Vertex.of(found), M, a, b) if found.hides_costs else Vertex.of(found)


def with_small_costs(found: Vertex, M: np.ndarray, a: np.ndarray, b: np.ndarray) -> Vertex:
    """Among the plans that pay as little in huge costs as this one, the best in the others.

    The duals of the huge costs alone are subtracted from them. That changes no optimum, and leaves
    zeros wherever one has to be paid. The certificate stays, as it holds only up to `_TIE`.
    """
    unit = float(abs(M[found.rows, found.columns]).max(initial=0))
    is_huge = abs(M) >= _HUGE * unit
    if found.stranded or is_huge.all():
        return found
    with np.errstate(over="ignore", invalid="ignore"):
        huge = np.where(is_huge, M / unit, 0)
        first = core.solve_exactly(huge, contiguous(a), contiguous(b), np.inf)
        assert first
        reduced = huge - first.f[:, None] - first.g
        reduced = np.where(reduced <= _TIE, 0, np.minimum(unit * reduced, sys.float_info.max))
    costs = np.where(np.inf > M, reduced + np.where(is_huge, 0, M), np.inf)
    best = solve_matrix(costs, a, b, np.inf)
    assert best  # It has the same forbidden pairs.
    cost = unit * math.fsum((best.masses * (M[best.rows, best.columns] / unit)).tolist())
    return found._replace(
        **best.flows._asdict(),
        cost=cost,
        gap=max(found.gap + cost - found.cost, 0) if best.is_closed(_MOST_GAP) else math.inf,
        rounding=found.rounding + _TIE * unit * float(found.masses.sum()),
        error=best.error,
        hides_costs=False,
    )


def optimise(simplex: core.Simplex | core.Forest) -> None:
    """Find the best plan among the pairs that it has, unless a callback stops it."""
    while not (simplex.optimise(_LONGEST_CALL) or heartbeat.beat()):
        pass


def solve_in_rounds(simplex: core.Simplex | core.Forest, cost: Priceable) -> Vertex:
    """From the pairs that it has, adding those that the duals violate.

    If a callback stops it, the vertex is the latest, and its certificate shows that.
    """
    goes_on = True
    while goes_on:
        optimise(simplex)
        least, rows, columns = cost.price(Potentials(*simplex.duals()), simplex.tolerance())
        has_violated = simplex.add(rows, columns, cost.pairs(rows, columns))
        goes_on = not heartbeat.beat() and simplex.extend(has_violated)
    return Vertex.of(simplex.finish(least))


def solve_pairs(
    rows: np.ndarray, columns: np.ndarray, costs: np.ndarray, a: np.ndarray, b: np.ndarray
) -> Vertex | None:
    """Solve among the given pairs alone, for positive weights of equal mass.

    A pair may be given twice. Returns None unless each line has a pair and all costs are moderate.
    """
    shape = len(a), len(b)
    is_dense = _DENSE_FROM * len(costs) >= len(a) * len(b) > _FEW_ENTRIES
    if core.is_thin(*shape) or (is_dense and not _are_mostly_equal(costs)):
        M = np.full(len(a) * len(b), np.inf)
        np.minimum.at(M, rows * len(b) + columns, costs)
        return solve_matrix(M.reshape(shape), a, b, np.inf)
    f = least_of(rows, costs, len(a))
    g = least_of(columns, above := costs - f[rows], len(b))
    if not abs(f).max() + g.max() + (widest := above.max(initial=0)) < _MODERATE:
        return None
    spread = 3 * float((above - g[columns]).mean()) or widest or 1.0
    simplex, none = core.Simplex(a, b, f, g, spread, spread / 4, widest), rows[:0]
    simplex.add(rows, columns, costs)

    def price(duals: Potentials, tolerance: float) -> Priced:
        reduced = core.reduced_costs(rows, columns, costs, duals)
        return Priced(least_of(rows, reduced, len(a)), none, none)

    return solve_in_rounds(simplex, SimpleNamespace(price=price, pairs=lambda *_: costs[:0]))


def _are_mostly_equal(costs: np.ndarray) -> bool:
    """The annealing from which a matrix starts could not tell such pairs apart."""
    sample = np.sort(costs[:: len(costs) // 100 | 1])
    return bool(2 * np.count_nonzero(sample == sample[len(sample) // 2]) > len(sample))


def least_of(lines: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The least value on each line."""
    least = np.full(size, np.inf)
    np.minimum.at(least, lines, values)
    return least
