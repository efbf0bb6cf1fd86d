"""POT's own loops, run on our solvers and then checked as a loop of ours would be."""

import inspect
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ot

from ..arrays.ops import Array, backend_of, dtype_name
from ..engine.settings import Settings
from ..engine.stopping import Stop
from ..linalg.simplex import Flows
from ..quadratic.corrective import MOST_PLAIN_STEPS, PATIENCE, Mixture, descend_to_stationary
from ..quadratic.task import status
from .partial import with_priced_corner
from .routing import Route
from .seams import Call

_ROUNDINGS = 64  # that an entry of a plan may have gathered
_MARGINAL_SLACK = 1e-5  # in l1 and over the mass. POT takes masses that are 1.5e-6 apart.
_INNER_ERRORS = 10  # two plans may differ by this many times the tolerance of their solves
# POT's default `tol_abs` would end a problem with small costs at once. It is cut to this share of
# the loss's scale.
_MOST_ABSOLUTE = 1e-6
_LOOSE = 1e-8  # the loosest of POT's default tolerances
# The loss's curvature, over its size. A step lowers the loss by at least the gap's square over it.
_CURVATURE = 16


class LossTolerance(NamedTuple):
    """POT's two tolerances for conditional gradient. ``scale`` is that of the loss's changes."""

    relative: float
    absolute: float

    def allows_fall(self, scale: float, fall: float, loss: float) -> bool:
        most = _MOST_ABSOLUTE * scale if self.absolute == Settings.tol else math.inf
        return bool(fall < self.relative * abs(loss) or fall < min(self.absolute, most))

    def allows_gap(self, scale: float, gap: float, loss: float) -> bool:
        """A loose tolerance asks POT to stop early, and allows the gap that goes with its fall."""
        relative, absolute = (x if x > _LOOSE else 0 for x in self)
        fall = max(relative * abs(loss), absolute)
        is_early = gap * gap < _CURVATURE * max(scale, abs(loss)) * fall
        return bool(is_early or self.allows_fall(scale, gap, loss))


def settings_of(call: Call, route: Route) -> Settings:
    """Those that decide whether the failure of a loop is worth a warning."""
    return Settings(warn=bool(route.options.get("warn", call.given.get("warn", True))))


def run_descent(call: Call, route: Route, loop_name: str = "cg") -> Any:
    """Run a function that hands a quadratic loss to POT's ``cg`` or ``partial_cg``.

    Those stop at a small fall of the loss. The steps that they leave take it to a stationary plan.
    """
    loop = getattr(ot.optim, loop_name)

    def checked(*args: Any, **kwargs: Any) -> Any:
        bound = inspect.signature(loop).bind(*args, **kwargs)
        given, wants_log = bound.arguments, kwargs.get("log")
        mass = float(given["a"].sum())
        if loop_name == "cg" and call["G0"] is None and abs(mass - 1) > _MARGINAL_SLACK:
            given["G0"] = given["G0"] / mass  # POT's start is a plan only at mass one.
        descent, given["log"] = _Descent(dict(given)), True
        if given["stopThr"] > 0:  # A loss that stays at zero, or a zigzag, would use all the steps.
            given["stopThr2"] = max(given["stopThr2"], sys.float_info.min)
            given["numItermax"] = min(given["numItermax"], MOST_PLAIN_STEPS)
        plan, log = loop(*bound.args, **bound.kwargs)
        with np.errstate(all="ignore"):
            plan, stop = descent.finish(plan, log["loss"])
        status(stop, settings_of(call, route))
        return (plan, log) if wants_log else plan

    return call.stock_with(**{loop_name: checked})


class _Descent:
    """The problem that POT's ``cg`` or ``partial_cg`` was given, from its arguments."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._given, self._a, self._b = given, given["a"], given["b"]
        self._weights = [np.asarray(given.get(f"{x}_extended", given[x]), float) for x in "ab"]
        spare = self._weights[0][len(self._a) :]
        self._moved = self._b.sum(dtype=float) - spare.sum() if len(spare) else None
        tolerance = LossTolerance(given["stopThr"], given["stopThr2"])
        self._tolerance = tolerance if max(tolerance) > 0 else LossTolerance(*[Settings.tol] * 2)

    def finish(self, plan: np.ndarray, losses: list[Any]) -> tuple[np.ndarray, Stop]:
        """The plan after any further steps, whose losses are appended."""
        mixture = Mixture(plan.astype(np.float64), self._gradient)
        if not plan.size:
            return plan, Stop.CONVERGED
        if not (_is_a_plan(plan, self._a, self._b, self._moved) and plan.min() >= 0):
            return plan, Stop.UNSOLVED
        if not np.isfinite(mixture.gradient).all():
            return plan, Stop.STALLED
        # POT's losses are a running sum, in which huge costs of the start leave their rounding.
        given, losses[-1] = self._given, type(losses[-1])(self._loss(mixture.plan))
        scale = abs(given["reg"] * given["f"](given["G0"])) + abs(losses[-1])

        def best_vertex() -> tuple[Flows, bool]:
            vertex = self._vertex(mixture.gradient)
            gap = float(np.vdot(mixture.gradient, mixture.plan - vertex))
            rounding = self._rounding(mixture, vertex, _eps(plan), scale)
            passes = gap <= rounding or self._tolerance.allows_gap(scale, gap, losses[-1])
            rows, columns = vertex.nonzero()
            return Flows(rows, columns, vertex[rows, columns]), passes

        def record() -> bool:
            losses.append(self._loss(mixture.plan))
            return bool(losses[-1] < min(losses[-1 - PATIENCE : -1]))

        steps_left = given["numItermax"] - (len(losses) - 1)
        stop = descend_to_stationary(mixture, best_vertex, record, steps_left)
        return mixture.plan.astype(plan.dtype), stop

    def _loss(self, plan: np.ndarray) -> Any:
        return np.sum(self._given["M"] * plan) + self._given["reg"] * self._given["f"](plan)

    def _gradient(self, plan: np.ndarray) -> np.ndarray:
        return np.asarray(self._given["M"] + self._given["reg"] * self._given["df"](plan))

    def _vertex(self, gradient: np.ndarray) -> np.ndarray:
        (n, m), (a, b) = gradient.shape, self._weights
        if self._moved is not None:
            gradient = with_priced_corner(np.pad(gradient, (0, len(a) - n)), len(a) - n)
        return np.asarray(ot.emd(a, b, gradient, check_marginals=False))[:n, :m]

    def _rounding(self, mixture: Mixture, vertex: np.ndarray, eps: float, scale: float) -> float:
        """The gap that rounding explains: that of the gradient, and that of the marginals."""
        plan, sizes = mixture.plan, abs(mixture.gradient)
        error = abs(plan.sum() - vertex.sum())
        if self._moved is None:
            error += sum(abs((plan - vertex).sum(axis)).sum() for axis in (0, 1))
        both = plan + vertex
        largest = sizes[both > 0].max(initial=0)
        return _ROUNDINGS * eps * (np.vdot(sizes, both) + scale) + error * largest


def run_iteration(call: Call, route: Route, solver: Callable[..., Any], moved: Any = None) -> Any:
    """Run a function that calls ``solver(a, b, cost, ...)`` until its plan stops changing.

    ``moved`` is the mass of that plan, if the weights only bound its marginals.
    """
    steps, limit = _Steps(solver), call["max_iter" if call.takes("max_iter") else "numItermax"]
    answer = call.stock_with(**{solver.__name__: steps})
    if not steps.count:
        return answer
    inner = route.options.get("tol", call.given.get("stopThr", Settings.tol))
    a, b, *_ = steps.arguments
    with np.errstate(all="ignore"):
        if not _is_a_plan(steps.plan, a, b, moved, inner * math.sqrt(len(a) + len(b))):
            status(Stop.UNSOLVED, settings_of(call, route))
        elif steps.count >= limit and not steps.has_settled(call, _INNER_ERRORS * inner):
            status(Stop.BUDGET, settings_of(call, route))
    return answer


class _Steps:
    """A solver that keeps its last arguments and its last two plans."""

    def __init__(self, solver: Callable[..., Any]) -> None:
        self._solver, self.count = solver, 0
        self.arguments: tuple[Any, ...] = ()
        self.plan: Array = None
        self._earlier: Array = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        answer = self._solver(*args, **kwargs)
        plan = answer[0] if isinstance(answer, tuple) else answer
        self._earlier, self.plan = self.plan, backend_of(plan).detach(plan)
        self.count, self.arguments = self.count + 1, args
        return answer

    def has_settled(self, call: Call, noise: float) -> bool:
        """Whether the last step is within the call's ``tol``, or within what its solves blur."""
        plan, earlier, (_, _, cost, *reg) = self.plan, self._earlier, self.arguments
        if earlier is None:
            earlier = call["G0"]
        if earlier is None or earlier.shape != plan.shape:
            earlier = plan.sum(1)[:, None] * (plan.sum(0) / plan.sum())
        exponent = (plan * abs(cost)).sum() / (plan.sum() * reg[0]) if reg else 0
        noise = noise * plan.sum() + _ROUNDINGS * _eps(plan) * (1 + exponent) * _norm(plan)
        return bool(_norm(plan - earlier) <= max(call["tol"], 0) + noise)


def _is_a_plan(plan: Array, a: Array, b: Array, moved: Any, slack: float = 0.0) -> bool:
    """Whether it has these marginals, or stays within them and has the mass ``moved``."""
    excesses = plan.sum(1) - a, plan.sum(0) - b
    if moved is None:
        error = sum(abs(x).sum() for x in excesses)
    else:
        error = sum((abs(x) + x).sum() / 2 for x in excesses) + abs(plan.sum() - moved)
    return bool(error <= slack + (_MARGINAL_SLACK + _ROUNDINGS * _eps(plan)) * a.sum())


def _norm(matrix: Array) -> Array:
    return (matrix * matrix).sum() ** 0.5


def _eps(plan: Array) -> float:
    bits = {"bfloat16": 7, "float16": 10, "float32": 23}.get(dtype_name(plan), 52)
    return 2.0**-bits
