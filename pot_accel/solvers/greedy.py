"""Abid and Gower's family of methods.

"Greedy stochastic algorithms for entropy-regularized optimal transport problems".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.ops import Array, Ops
from ..compiled import core, tuning
from ..engine.method import Context, Method
from ..engine.objective import Objective, Point
from ..guards import checks
from ..guards.errors import InputError
from ..kernels.entries import lines
from ..kernels.kernel import Plan

_RULES = ("uniform", "power", "softmax", "greedy")

_BLOCKS = 8  # blocks in an iteration, by default: choosing one then costs less than updating it
_BLOCKS_BY_PRODUCTS = 4  # the same where each block costs whole products with the kernel
# The share of the storage's max_drift by which a scaling may grow in one compiled call.
_DRIFT = 0.3
_MOST_DRIFT = 15.0  # and the most nats, as beyond this the running sums lose half their digits
_LONGEST_CALL = 2**27  # entries touched in one compiled call, so that Ctrl-C is heard


@dataclass(frozen=True, kw_only=True)
class GreedyStochastic(Method):
    """Single rows and columns are balanced, drawn by how far they are off.

    One iteration is ``n + m`` updates.

    Parameters
    ----------
    sampling : {"power", "softmax", "uniform", "greedy"} or callable, default "power"
        The odds of a line with violation ``h``: ``h**alpha``, ``exp(h / temperature)``, or equal.
        ``"greedy"`` takes the largest, as Greenkhorn does. A callable is an increasing function
        from a NumPy vector of violations to non-negative odds.
    alpha : float, default 1
        The exponent of ``"power"``.
    temperature : float, default 1e-6
        That of ``"softmax"``, for weights of mass one.
    block_size : int, optional
        The number of lines drawn, without replacement, from one set of violations. By default an
        eighth of ``n + m``.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, default 0
        The source of the draws. None takes fresh entropy.
    """

    sampling: str | Callable[[np.ndarray], np.ndarray] = "power"
    alpha: float = 1.0
    temperature: float = 1e-6
    block_size: int | None = None
    random_state: Any = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.sampling):
            checks.choice("sampling", self.sampling, _RULES)
        checks.number("alpha", self.alpha)
        checks.number("temperature", self.temperature)
        if self.block_size is not None:
            checks.count("block_size", self.block_size)
        if not isinstance(self.random_state, np.random.Generator | np.random.RandomState | None):
            checks.count("random_state", self.random_state, 0)

    @property
    def _moves_rows(self) -> bool:
        return True

    def iterate(self, objective: Objective, point: Point, context: Context) -> Iterator[Point]:
        if "rng" not in context.memory:
            given = isinstance(self.random_state, np.random.RandomState)
            context.memory["rng"] = (
                self.random_state if given else np.random.default_rng(self.random_state)
            )
        rng, weights = context.memory["rng"], objective.xp.concatenate([objective.a, objective.b])
        context.log.setdefault("n_updates", 0)
        while True:
            if objective.fixed_targets and (plan := _stored_plan(objective, point)):
                point, count = self._by_lines(objective, plan, point, weights, rng)
            else:
                point, count = self._by_products(objective, point, rng)
            context.log["n_updates"] += count
            yield point

    def _by_lines(
        self, objective: Objective, plan: Plan, point: Point, weights: Array, rng: Any
    ) -> tuple[Point, int]:
        """One iteration in compiled code, each update in O(n)."""
        draws, done = rng.random(len(weights)), 0
        objective.counts["n_sweeps"] += 1
        while True:
            f, g, count, drifted = self._update(plan, point, weights, draws[done:])
            point = objective.sweep(g, f, relaxation=0)  # Fresh sums: the running ones lose digits.
            done += count
            if not drifted or done == len(draws) or not (moved := _stored_plan(objective, point)):
                return point, done
            plan = moved

    def _update(
        self, plan: Plan, point: Point, weights: Array, draws: np.ndarray
    ) -> tuple[Array, Array, int, bool]:
        """Updates on one storage, until the draws run out or it has to be checked for drift."""
        n, size = len(plan.u), len(weights)
        scalings = np.concatenate([plan.u, plan.v])
        sums = np.concatenate([point.rows, point.columns]) / scalings
        state = (*lines(plan.storage, size - n), weights, scalings, sums)
        block = self._block(size, _BLOCKS)
        stride = block * max(1, _LONGEST_CALL // (size * block))
        rule = core.Rule["given" if callable(self.sampling) else self.sampling]
        parameter = self.temperature if self.sampling == "softmax" else self.alpha
        tree = core.SumTree(size, rule, float(parameter))
        max_scalings = scalings * math.exp(min(_DRIFT * plan.storage.max_drift, _MOST_DRIFT))
        done, count, drifted = 0, 1, False
        while done < len(draws) and count and not drifted:
            if callable(self.sampling):
                violations = core.violations(weights, scalings, sums)
                tree.enter(_checked_odds(self.sampling, violations))
            count, drifted = core.run_blocks(
                *state, max_scalings, tree, block, draws[done : done + stride]
            )
            done += count
        f, g = point.f + np.log(scalings[:n] / plan.u), point.g + np.log(scalings[n:] / plan.v)
        return f, g, done, drifted

    def _by_products(self, objective: Objective, point: Point, rng: Any) -> tuple[Point, int]:
        """One iteration where lines cannot be read singly: a block's rows, then its columns."""
        xp, n, size = objective.xp, len(point.f), len(point.f) + len(point.g)
        block = self._block(size, _BLOCKS_BY_PRODUCTS)
        for done in range(0, size, block):
            sums = xp.concatenate([point.rows, point.columns])
            targets = xp.concatenate([point.row_target, point.column_target])
            keys = self._keys(xp, _violations(xp, targets, sums), rng)
            chosen = keys >= xp.sort(keys)[-min(block, size - done)]
            f = point.f + chosen[:n] * objective.row_step(point)
            point = objective.sweep(point.g, f, relaxation=0)
            point = objective.sweep(point.g + chosen[n:] * point.step, f, relaxation=0)
        return point, size

    def _keys(self, xp: Ops, violations: Array, rng: Any) -> Array:
        """Numbers whose largest are a draw without replacement: log odds plus Gumbel noise."""
        if self.sampling == "greedy":
            return violations
        noise = xp.asarray(rng.gumbel(size=len(violations)))
        if callable(self.sampling):
            return noise + xp.log(xp.asarray(_checked_odds(self.sampling, xp.to_numpy(violations))))
        if self.sampling == "power":
            return noise + self.alpha * xp.log(violations + xp.tiny)
        return noise + violations / self.temperature if self.sampling == "softmax" else noise

    def _block(self, size: int, blocks: int) -> int:
        return min(int(self.block_size or math.ceil(size / blocks)), size)


def _stored_plan(objective: Objective, point: Point) -> Plan | None:
    """The plan at a point, if its lines can be read one at a time."""
    plan = objective.kernel.plan(point.f, point.g)
    return None if plan.storage.entries() is None else plan


def _violations(xp: Ops, weights: Array, sums: Array) -> Array:
    """Eq. 6, on arrays of any backend."""
    ratio = sums / weights
    z = ratio - 1
    series = z * z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
    return weights * xp.where(abs(z) < tuning.VIOLATION_SERIES_BELOW, series, z - xp.log(ratio))


def _checked_odds(
    function: Callable[[np.ndarray], np.ndarray], violations: np.ndarray
) -> np.ndarray:
    odds = np.array(function(violations), dtype=np.float64)
    if odds.shape != violations.shape or not (odds.min() >= 0 and odds.sum() < np.inf):
        raise InputError(
            "`sampling` must return one finite, non-negative number for each violation."
        )
    return odds
