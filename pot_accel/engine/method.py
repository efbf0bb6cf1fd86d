"""What a method is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar

from ..compiled import tuning
from ..guards import checks
from ..guards.errors import InputError
from .objective import Objective, Point

EXTRAPOLATIONS = ("linear", "quadratic", "scaling")


@dataclass
class Context:
    """What a method may know of the solve around it."""

    norm: str = "l2"
    """The field of a point by which this stage is judged: ``"l1"`` or ``"l2"``."""
    target: float = 0.0
    """The error at which this stage ends."""
    warm: bool = False
    """Whether this stage sets out from the caller's potentials, in place of annealing."""
    log: dict[str, Any] = field(default_factory=dict)
    """Entries for the result's log."""
    memory: dict[str, Any] = field(default_factory=dict)
    """Whatever the method wants to keep from one stage of annealing to the next."""

    def error(self, point: Point) -> float:
        """The error of a point, in this stage's norm."""
        return point.l1 if self.norm == "l1" else point.l2


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to maximise a dual objective. The fields of a subclass are the method's options.

    Every method has the options below, which concern annealing: solving at a falling sequence of
    ``reg``, each stage from a guess extrapolated from the stages before.

    Parameters
    ----------
    anneal : bool, default True
        False solves at the given ``reg`` alone.
    first_reg : float, optional
        The ``reg`` of the first stage. By default it follows from the spread of the costs.
    ratio : float, default 4
        The factor between the ``reg`` of one stage and the next.
    schedule : sequence of float, optional
        The falling values of ``reg`` before the last stage, in place of the two options above.
    extrapolation : {"linear", "quadratic", "scaling"}, default "linear"
        The guess: eq. 14 or eq. 15 of Kemertas et al., or plain epsilon-scaling.
    tau : float, default 0.15
        An early stage ends at an l1 error of ``tau * H_min * reg / spread``, their eq. 16.
    start : {"weights", "ones"}, default "weights"
        The scalings from which the first stage sets out: ``v = b`` with the rows balanced, or the
        papers' ``u = v = 1``. A method that keeps the rows balanced takes only ``v`` from it.
    """

    anneal: bool = True
    first_reg: float | None = None
    ratio: float = tuning.RATIO
    schedule: Sequence[float] | None = None
    extrapolation: str = "linear"
    tau: float = tuning.TAU
    start: str = "weights"

    budget: ClassVar[int] = 200_000
    """The number of iterations allowed if the caller sets none."""
    patience: ClassVar[int] = 2_000
    """The number of iterations without progress after which the method has stalled."""
    _needs_smooth_dual: ClassVar[bool] = False
    """Whether its line search fails where the dual's curvature jumps."""
    _ends_on_a_vertex: ClassVar[bool] = False
    """Whether it hands a problem without ``reg`` over to the simplex."""

    def __post_init__(self) -> None:
        checks.flag("anneal", self.anneal)
        checks.number("ratio", self.ratio, 1)
        checks.choice("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        checks.choice("start", self.start, ("weights", "ones"))
        if self.first_reg is not None:
            checks.number("first_reg", self.first_reg)
        checks.number("tau", self.tau)
        if self.schedule is not None:
            for reg in self.schedule:
                checks.number("schedule", reg)
            if any(later >= earlier for earlier, later in pairwise(self.schedule)):
                raise InputError(f"`schedule` must be decreasing, got {self.schedule!r}.")

    @property
    def _moves_rows(self) -> bool:
        """Whether it takes steps in the row potential, in place of keeping the rows balanced."""
        return False

    @abstractmethod
    def iterate(self, objective: Objective, point: Point, context: Context, /) -> Iterator[Point]:
        """Yield the point after each iteration from ``point`` on, until the engine stops."""
