"""The kind of problem as a value, made once from the arguments of `solve` and passed whole."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from ..arrays.kind import to_host
from ..compiled import core
from ..costs.cost import Cost
from ..engine.method import Method
from ..engine.problem import Problem
from ..engine.settings import Settings
from ..guards.errors import InputError, Unsupported
from ..inputs.scalars import penalty, penalty_pair
from ..inputs.weights import mass_slack, moved_mass
from .entropic import Entropic
from .exact import Exact
from .partial import PartialProblem, PartialVertex
from .unbalanced import UnbalancedProblem, mass_rounding
from .unbalanced_vertex import UnbalancedVertex
from .vertex import VertexProblem

SmallSolver = Callable[..., core.Reports]


class Formulation(ABC):
    """What is asked of a plan's marginals.

    A subclass is a dataclass, whose fields are its parameters as the caller gave them: numbers, or
    scalars of a framework that has derivatives in them.
    """

    is_balanced: ClassVar[bool] = False
    widens_results: ClassVar[bool] = False
    """Whether its parameters count for the dtype of the results, as arrays do."""

    @classmethod
    def from_argument(cls, *value: Any) -> "Formulation":
        """From the value of its keyword in `FORMULATIONS`."""
        return cls(*value)

    @property
    def parameters(self) -> tuple[Any, ...]:
        return tuple(vars(self).values())

    @abstractmethod
    def problem(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, vertex: bool) -> Problem:
        """That for the engine. With ``vertex``, ``reg`` is zero and the simplex is to finish."""

    def compiled(self, a: Any, b: Any, dtype: str, settings: Settings) -> SmallSolver | None:
        """The entry to the solver of small problems, for a positive ``reg``, if it has one."""
        return None

    def compiled_for_pairs(self) -> Callable[..., int] | None:
        """The same for the exact problems of `pairwise`."""
        return None

    def penalties(self) -> tuple[float, float] | None:
        """Those on the two marginals, if that is all there is to it. An infinite one fixes it."""
        return None

    def check(self, reg: float, method: Method, settings: Settings) -> None:
        """Refuse what `problem` cannot do."""
        if settings.rounding and not self.is_balanced:
            raise Unsupported(
                "`rounding` makes both marginals exact, so it needs balanced transport."
            )

    def missing_value(self, a: Any, reg: float, settings: Settings) -> float:
        """What the value of `problem` lacks, where another formulation's stands in for its own."""
        return 0.0


@dataclass(eq=False)
class Balanced(Formulation):
    """The marginals are the weights."""

    is_balanced = True

    def problem(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, vertex: bool) -> Problem:
        return (Entropic if reg else VertexProblem if vertex else Exact)(cost, a, b, reg, dtype)

    def compiled(self, a: Any, b: Any, dtype: str, settings: Settings) -> SmallSolver:
        return partial(core.solve_balanced, mass_slack(a, b))

    def compiled_for_pairs(self) -> Callable[..., int]:
        return core.solve_balanced_pairs

    def penalties(self) -> tuple[float, float]:
        return math.inf, math.inf


BALANCED = Balanced()


@dataclass(eq=False)
class Unbalanced(Formulation):
    """The marginals are pulled towards the weights. With two infinite penalties it is balanced."""

    rho_a: Any
    rho_b: Any

    @classmethod
    def from_argument(cls, *value: Any) -> Formulation:
        rho_a, rho_b = penalty_pair(*value)
        return BALANCED if rho_a is rho_b is None else cls(rho_a, rho_b)

    def problem(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, vertex: bool) -> Problem:
        if not (rho := self._unless_balanced()):
            return BALANCED.problem(cost, a, b, reg, dtype, vertex)
        return (UnbalancedProblem if reg else UnbalancedVertex)(cost, a, b, reg, dtype, rho)

    def compiled(self, a: Any, b: Any, dtype: str, settings: Settings) -> SmallSolver:
        if not (rho := self._unless_balanced()):
            return BALANCED.compiled(a, b, dtype, settings)
        penalties = core.Penalties(*rho, mass_rounding(a, b, dtype), settings.reference_mass)
        return partial(core.solve_unbalanced, penalties)

    def compiled_for_pairs(self) -> Callable[..., int]:
        rho = self._unless_balanced()
        return partial(core.solve_unbalanced_pairs, *rho) if rho else BALANCED.compiled_for_pairs()

    def check(self, reg: float, method: Method, settings: Settings) -> None:
        if self._unless_balanced():
            super().check(reg, method, settings)
        if not (reg or method._ends_on_a_vertex):
            raise Unsupported("With reg=0, `unbalanced` needs the method 'auto'.")

    def missing_value(self, a: Any, reg: float, settings: Settings) -> float:
        """The KL of balanced transport has no mass terms."""
        if self._unless_balanced():
            return 0.0
        mass = 1.0 if a is None else float(to_host("a", a).sum(dtype=float)) or 1.0
        return reg * mass * (settings.reference_mass * mass - 1)

    def penalties(self) -> tuple[float, float]:
        return penalty(self.rho_a), penalty(self.rho_b)

    def _unless_balanced(self) -> tuple[float, float] | None:
        return rho if min(rho := self.penalties()) < math.inf else None


@dataclass(eq=False)
class Partial(Formulation):
    """The marginals are at most the weights, and the plan has a given mass."""

    mass: Any

    widens_results = True

    def problem(self, cost: Cost, a: Any, b: Any, reg: float, dtype: str, vertex: bool) -> Problem:
        return (PartialVertex if vertex else PartialProblem)(cost, a, b, reg, dtype, self.mass)

    def compiled(self, a: Any, b: Any, dtype: str, settings: Settings) -> SmallSolver:
        return partial(core.solve_partial, moved_mass(self.mass))

    def compiled_for_pairs(self) -> Callable[..., int]:
        return partial(core.solve_partial_pairs, moved_mass(self.mass))

    def check(self, reg: float, method: Method, settings: Settings) -> None:
        if not (reg or method._ends_on_a_vertex):
            raise Unsupported("With reg=0, `partial` needs the method 'auto'.")
        if method._moves_rows or method._needs_smooth_dual:
            raise Unsupported("Partial transport needs the method 'auto', 'newton' or 'rna'.")
        if settings.rounding:
            raise Unsupported("`rounding` makes both marginals exact, so it is not for `partial`.")


FORMULATIONS: dict[str, type[Formulation]] = {"partial": Partial, "unbalanced": Unbalanced}
"""By the keyword of `solve` that asks for each."""


def take_formulation(options: dict[str, Any]) -> Formulation:
    """The one that some keywords ask for. They are removed."""
    given = {key: value for key in FORMULATIONS if (value := options.pop(key, None)) is not None}
    if len(given) > 1:
        first, second, *_ = given
        raise InputError(f"`{first}` and `{second}` are two different problems: give only one.")
    return next((FORMULATIONS[key].from_argument(x) for key, x in given.items()), BALANCED)
