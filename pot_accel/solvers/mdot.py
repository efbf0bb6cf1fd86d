"""Mirror descent for optimal transport: Kemertas, Jepson and Farahmand, algorithm 1.

Its outer loop is the annealing that every method shares (their lemma 3.3; see `engine.annealing`).
What is left here is the projection that solves each stage.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

from ..arrays.ops import Array
from ..engine.method import Context, Method
from ..engine.objective import Objective, Point
from ..engine.registry import lookup, methods
from ..engine.sinkhorn import Sinkhorn
from ..guards import checks
from ..guards.errors import InputTypeError, Unsupported
from ..linalg.line_search import approximate_wolfe


@dataclass(frozen=True, kw_only=True)
class MdotPncg(Method):
    """Mirror descent, with each projection by preconditioned nonlinear conjugate gradients.

    Parameters
    ----------
    projection : str, default "pncg"
        ``"pncg"``, the unpreconditioned ``"ncg"``, ``"sinkhorn"``, or a registered method.
    projection_options : dict, optional
        The registered method's own options, such as ``{"order": 4}`` for ``"rna"``.
    semi_dual : bool, default True
        Keep the rows balanced and search over the columns alone, which halves the iterations of
        the first two. False searches over both, as the paper does.
    """

    projection: str = "pncg"
    projection_options: Mapping[str, Any] | None = None
    semi_dual: bool = True

    _needs_smooth_dual: ClassVar[bool] = True
    _inner: ClassVar[Method]
    """The projection, which each instance makes once."""

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("projection", self.projection, ("pncg", "ncg", "sinkhorn", *methods()))
        checks.flag("semi_dual", self.semi_dual)
        object.__setattr__(self, "_inner", self._projection())

    @property
    def _moves_rows(self) -> bool:
        return self._inner._moves_rows

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        context.log["projection"] = self.projection
        return self._inner.iterate(objective, point, context)

    def _projection(self) -> Method:
        options = {} if self.projection_options is None else self.projection_options
        if not isinstance(options, Mapping):
            raise InputTypeError(f"`projection_options` must be a dict, got {options!r}.")
        own = self.projection in ("pncg", "ncg", "sinkhorn")
        method = Sinkhorn if own else lookup(self.projection)
        known = {field.name for field in fields(method)} - {field.name for field in fields(Method)}
        for name in options.keys() - known:
            raise InputTypeError(
                f"`projection_options` has `{name}`, which is no option of the projection "
                f"{self.projection!r} itself.{checks.suggestion(str(name), known)}"
            )
        if own and self.projection != "sinkhorn":
            return Ncg(preconditioned=self.projection == "pncg", semi_dual=self.semi_dual)
        return method(**options)


@dataclass(frozen=True, kw_only=True)
class Ncg(Method):
    """Algorithm 2: Polak-Ribiere directions, from Sinkhorn's step or else from the gradient."""

    preconditioned: bool = True
    semi_dual: bool = True

    @property
    def _moves_rows(self) -> bool:
        return not self.semi_dual

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        if not objective.concave:
            raise Unsupported("A line search needs a concave objective: use 'auto' or 'rna' here.")
        xp = objective.xp
        gradient = previous = self._gradient(objective, point)
        direction, slope, step = xp.zeros(len(gradient)), -1.0, 1.0
        if not self.preconditioned:
            weights = objective.b if self.semi_dual else xp.concatenate([objective.a, objective.b])
            step /= xp.floats(weights.max())[0]
        while True:
            descent = self._sinkhorn(objective, point) if self.preconditioned else -gradient
            beta = xp.dot(gradient - previous, descent) / slope  # eq. 20, its sign corrected
            direction = descent + beta * direction
            slope, size = xp.floats(xp.dot(gradient, direction), abs(direction).max())
            if not slope < 0:
                direction = descent
                slope, size = xp.floats(xp.dot(gradient, direction), abs(direction).max())
            if not slope < 0:
                return
            evaluate, previous = partial(self._evaluate, objective, point, direction), gradient
            step, (point, gradient) = approximate_wolfe(
                evaluate, slope, step, objective.longest_step / size
            )
            yield point

    def _sinkhorn(self, objective: Objective, point: Point) -> Array:
        """Minus eq. 19."""
        if self.semi_dual:
            return point.step
        return objective.xp.concatenate([objective.row_step(point), point.step])

    def _gradient(self, objective: Objective, point: Point) -> Array:
        """Eq. 18."""
        columns = point.columns - point.column_target
        if self.semi_dual:
            return columns
        return objective.xp.concatenate([point.rows - point.row_target, columns])

    def _evaluate(
        self, objective: Objective, point: Point, direction: Array, step: float
    ) -> tuple[float, tuple[Point, Array]]:
        """The slope at a step along the direction (eq. 29), and the point and gradient there."""
        move, n, xp = step * direction, len(point.f), objective.xp
        if self.semi_dual:
            trial = objective.sweep(point.g + move)
        else:
            trial = objective.sweep(point.g + move[n:], point.f + move[:n], relaxation=0)
        gradient = self._gradient(objective, trial)
        return xp.floats(xp.dot(direction, gradient))[0], (trial, gradient)
