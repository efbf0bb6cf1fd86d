"""The compiled network simplex, and what its duals prove. See ``compiled/src/exact``."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..arrays.blocks import contiguous
from ..compiled import core
from ..costs.cost import Priced
from ..guards import heartbeat
from ..kernels.storage import Potentials

_LONGEST_CALL = 2**25  # steps of the simplex, a tenth of a second or so: Ctrl-C is heard between
_MOST_ERROR = 1e-12  # of the marginals, relative to the mass; rounding explains far less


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
        return self.error <= _MOST_ERROR and not self.stranded and self.relative_gap <= rtol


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
    return found and Vertex(*found)


def solve_in_rounds(
    simplex: core.Simplex, cost: Priceable, rows: np.ndarray, columns: np.ndarray
) -> Vertex:
    """From some pairs, adding those that the duals violate.

    If a callback stops it, the vertex is the latest, and its certificate shows that.
    """
    simplex.add(rows, columns, cost.pairs(rows, columns))
    goes_on = True
    while goes_on:
        while not (simplex.optimise(_LONGEST_CALL) or heartbeat.beat()):
            pass
        least, rows, columns = cost.price(Potentials(*simplex.duals()), simplex.tolerance())
        has_violated = simplex.add(rows, columns, cost.pairs(rows, columns))
        goes_on = not heartbeat.beat() and simplex.extend(has_violated)
    return Vertex(*simplex.finish(least))
