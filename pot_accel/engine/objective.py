"""All that a method sees of a problem: a smooth concave function of the column potential."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import ClassVar, NamedTuple

from ..arrays.ops import Array
from ..compiled import tuning
from ..costs.cost import Cost
from ..kernels.kernel import Kernel
from ..kernels.storage import Anchor, Potentials
from ..linalg.hessian import Hessian, LinearSolver
from ..linalg.solver import HessianSolver

TRUNCATED = 0.7  # a column whose step is this share of the depth has lost most of its entries
_FLOAT32_FROM = 1e-3  # the accuracy from which products are summed in float32
_FLOAT32_NOISE = 1e-8  # the relative rounding error of the dual objective then
_LONGEST_STEP = 100.0  # nats: a line search takes too long to come back from further


class Point(NamedTuple):
    """Two potentials, and what one sweep tells of their plan."""

    f: Array
    """The row potential."""
    g: Array
    """The column potential."""
    rows: Array
    """The plan's row sums."""
    columns: Array
    """The plan's column sums."""
    row_target: Array
    """The row sums that the optimality conditions call for: ``a`` in balanced transport."""
    column_target: Array
    """The same for the columns. The objective's gradient is ``column_target - columns``."""
    step: Array
    """What Sinkhorn's iteration adds to ``g``: ``log(b / columns)`` in balanced transport."""
    l1: float
    """The l1 distance of both marginals from their targets."""
    l2: float
    """Their l2 distance."""
    dual: float
    """The dual objective, up to a constant. The solution maximises it."""
    dual_size: float
    """The sum of the magnitudes of its terms, by which to judge its rounding error."""
    lowest_step: float
    """The least entry of ``log(column_target / columns)``."""
    highest_step: float
    """The greatest."""


class Objective(ABC):
    """The dual of a problem at one ``reg``, with the potentials measured from a first guess.

    Attributes
    ----------
    a, b, log_a, log_b : array
        The weights, positive and of mass one, and their logarithms.
    xp : Ops
        Array functions (``exp``, ``log``, ``dot``, ...) for the arrays of this objective.
    start : Point
        The first guess, with the best row potential for it.
    """

    fixed_targets: ClassVar[bool] = False
    """Whether the marginals' targets are ``a`` and ``b`` at every point."""
    concave = True
    """False if the solution is a saddle point. `gain` then judges a step by its error."""
    backtracks: ClassVar[int] = tuning.BACKTRACKS
    """The shorter steps that a line search tries before a plain sweep."""

    def __init__(
        self,
        cost: Cost,
        a: Array,
        b: Array,
        reg: float,
        g: Array,
        accuracy: float,
        counts: Counter[str],
    ) -> None:
        self.xp = xp = cost.xp
        self.a, self.b, self.log_a, self.log_b = a, b, xp.log(a), xp.log(b)
        self.reg = reg
        self.counts, self._cost, self._gamma, self._accuracy = counts, cost, 1 / reg, accuracy
        self._in_float32 = accuracy >= _FLOAT32_FROM and xp.on_host
        self._noise = _FLOAT32_NOISE if self._in_float32 else 4 * xp.eps
        self._start_from(g)

    @abstractmethod
    def sweep(self, g: Array, f: Array | None = None, relaxation: float = 1.0) -> Point:
        """Move ``f`` towards its optimum for ``g``, and return the point reached.

        ``relaxation=1`` goes all the way and needs no ``f``; 0 only measures the plan of the two.
        """

    @abstractmethod
    def row_step(self, point: Point) -> Array:
        """What Sinkhorn's iteration adds to ``f``."""

    @abstractmethod
    def hessian(self, point: Point, damping: Array = 0.0) -> Hessian:
        """Minus the Hessian at ``point``, with ``damping`` added to its diagonal."""

    def column_weights(self, point: Point) -> Array:
        """How much each column counts near ``point``."""
        return self.b

    def linear_solver(self, preconditioner: str = "auto", in_float32: bool = False) -> LinearSolver:
        """What solves systems in `hessian`. It may be kept for later stages."""
        return HessianSolver(self.xp, preconditioner, in_float32)

    def stride(self, point: Point) -> Array:
        """What some plain sweeps add to ``g``: up to ``xp.stride``, if they need no look."""
        return point.step

    def moved(self, point: Point, step: Array) -> Point:
        """The point after a step of Newton's method, which may follow a curve."""
        return self.sweep(point.g + step)

    def translated(self, point: Point, tol: float) -> Point | None:
        """The point after the best translations of its clusters, if the problem knows them.

        Imbalances below ``tol`` are left. Earlier points are no longer valid if it returns one.
        """
        return None

    @property
    def longest_step(self) -> float:
        """The most that one step should move a potential, so that the stored kernel stays valid."""
        return min(self.kernel.storage.max_drift / 2, _LONGEST_STEP)

    def gain(self, old: Point, new: Point) -> float:
        """The rise of the dual objective between two points, plus its rounding error."""
        return new.dual - old.dual + self._noise * (1 + new.dual_size)

    def potentials(self, point: Point) -> Potentials:
        """The potentials of ``exp(-M / reg)`` at ``point``."""
        return self.kernel.potentials(point.f, point.g)

    def at_ones(self, balance_rows: bool) -> Point:
        """The point where ``v`` is one, and ``u`` too unless the rows are to be balanced."""
        f, g = -self.kernel.f_origin, -self.kernel.g_origin
        return self.sweep(g, f, relaxation=int(balance_rows))

    def _overshoots(self, point: Point, g: Array) -> bool:
        """Whether ``g`` is so far beyond any solution that it is not worth a sweep."""
        return False

    def _start_from(self, g: Array, log_columns: Array | None = None) -> None:
        """Build the kernel at ``g``, for a plan with these column sums: by default, ``b``."""
        vars(self).pop("kernel", None)  # Two of them might not fit in memory.
        log_b = self.log_b if log_columns is None else log_columns
        anchor = Anchor(self._gamma, g, self.log_a, log_b, self._accuracy)
        self.kernel = Kernel(self.xp, self._cost.build, anchor, self.counts)
        self.start = self.sweep(self.kernel.g_absorbed)
