"""One call of `pairwise`, from the caller's collections to the answer and its warning."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..compiled import threads
from ..engine.settings import Settings, configure
from ..guards import checks
from ..guards.errors import ConvergenceWarning, InputError, InputTypeError, Unsupported, warn
from ..inputs.scalars import regularisation
from ..inputs.weights import bounds_and_mass, mass_slack
from ..problems.formulations import Partial, take_formulation
from .answers import Nearest, Whole
from .blocks import Bias, Blocks, Entries
from .collections import Reader, Sets
from .grounds import read_transport
from .solvers import GromovPairs, PairSolver, Tally, TransportPairs

_BLOCK_PAIRS = 2**15
_NAMED = 5  # of the pairs that have failed
_OF_THE_LOOP = "progress", "client", "n_threads", "warn"
_OF_ONE_SOLVE = "init", "callback", "verbose", "rounding"


def pairwise(
    A: Any,
    B: Any,
    cost: Any,
    reg: Any,
    debiased: bool,
    nearest: int | None,
    options: dict[str, Any],
) -> Any:
    checks.flag("debiased", debiased)
    own = {name: options.pop(name) for name in _OF_THE_LOOP if name in options}
    settings, reader = Settings(**own), Reader()
    solver = _solver(reader, A, B, cost, reg, options)
    shape = len(solver.first.sizes), len(solver.second.sizes)
    is_entropic = isinstance(solver, TransportPairs) and solver.reg
    if debiased and not (is_entropic and solver.formulation.penalties()):
        raise Unsupported(
            "`debiased` needs balanced or unbalanced transport with a positive `reg`."
        )
    if nearest is not None:
        checks.count("nearest", nearest)
        if (nearest := int(nearest)) > shape[1]:
            raise InputError(
                f"`nearest` is {nearest}, but there are only {shape[1]} to choose from."
            )
    answer = Nearest(shape, nearest) if nearest else Whole(shape)
    failures = _Failures("A" if B is None else "B")
    with threads.limited(settings.n_threads):
        searches = nearest if solver.has_bounds and not debiased else None
        diagonal = None if searches else _first_diagonal(solver, debiased)
        blocks = Blocks(solver, diagonal, searches, _bias(solver, failures) if debiased else None)
        if diagonal:
            answer.add(np.arange(shape[0]), np.arange(shape[0]), np.zeros(shape[0]))
        for rows, columns, values, has_failed in _entries(blocks, settings):
            values[np.isnan(values)] = np.inf
            answer.add(rows, columns, values)
            failures.add(rows[has_failed], columns[has_failed], "A", failures.second)
            if diagonal is not None:
                above = rows < columns
                answer.add(columns[above], rows[above], values[above])
    if failures.count and settings.warn:
        warn(failures.message(), ConvergenceWarning)
    result = answer.finish()
    return result if nearest or reader.kind.name == "numpy" else reader.kind.nx.from_numpy(result)


class _Failures:
    """The pairs that have no certificate."""

    def __init__(self, second: str) -> None:
        self.second, self.count = second, 0
        self._names: list[str] = []

    def add(self, rows: np.ndarray, columns: np.ndarray, first: str, second: str) -> None:
        self.count += len(rows)
        pairs = zip(rows[: _NAMED - len(self._names)], columns, strict=False)
        self._names += [f"{first}[{i}] with {second}[{j}]" for i, j in pairs]

    def message(self) -> str:
        others = f", and {self.count - _NAMED} more" if self.count > _NAMED else ""
        return (
            f"`pairwise` did not converge for {', '.join(self._names)}{others}. "
            "Solve such a pair alone to learn why."
        )


def _solver(
    reader: Reader, A: Any, B: Any, cost: Any, reg: Any, options: dict[str, Any]
) -> PairSolver:
    for option in _OF_ONE_SOLVE:
        if option in options:
            raise InputTypeError(
                f"`{option}` is an option of a single solve, and not of `pairwise`."
            )
    is_gromov = isinstance(cost, str) and cost == "gromov"
    problem = {k: options[k] for k in ("unbalanced", "partial") if options.get(k) is not None}
    problem |= {"loss": options.pop("loss")} if is_gromov and "loss" in options else {}
    name, formulation = options.pop("method", "auto"), take_formulation(options)
    for key, value in {"reg": reg, **vars(formulation)}.items():
        if hasattr(value, "requires_grad"):
            reader.array(key, value)
    reg, (method, settings) = 0.0 if reg is None else regularisation(reg), configure(name, options)
    asked = reg, formulation, name, options
    solver: PairSolver
    if is_gromov:
        first, own = reader.spaces("A", A)
        second, other = (first, own) if B is None else reader.spaces("B", B)
        solver = GromovPairs(first, second, *asked, matrices=(own, other), problem=problem)
        for label, matrices in (("A", own), ("B", other)) if problem.get("loss") == "kl" else ():
            if negative := [k for k, C in enumerate(matrices) if C.min() < 0]:
                raise InputError(
                    f"`{label}[{negative[0]}]` has a negative entry, which the KL loss cannot take."
                )
    else:
        formulation.check(reg, method, settings)
        first, second, ground = read_transport(reader, A, B, cost)
        solver = TransportPairs(first, second, *asked, ground=ground, coarsest=reader.coarsest)
    for label, sets in {"A": first, "B": second}.items():
        if formulation.penalties() == (math.inf, math.inf):
            _require_mass(label, sets, first.masses[0], mass_slack(reader.coarsest, None))
        elif isinstance(formulation, Partial):
            _require_enough(label, sets, formulation.mass)
    if isinstance(solver, GromovPairs):
        # This checks the options.
        solver.task(([[0]], [[0]], None, first.masses[:1], first.masses[:1]))
    return solver


def _require_mass(name: str, sets: Sets, mass: float, slack: float) -> None:
    if (is_off := abs(sets.masses - mass) > slack / 2 * mass).any():
        k = is_off.argmax()
        raise InputError(
            f"`{name}[{k}]` has a mass of {sets.masses[k]:.9g}, and `A[0]` one of {mass:.9g}. "
            "Normalise them, or pass `unbalanced=` or `partial=`."
        )


def _require_enough(name: str, sets: Sets, mass: Any) -> None:
    weights = sets.of(k := int(sets.masses.argmin()))[1]
    try:
        bounds_and_mass(weights, weights, (len(weights),) * 2, mass)
    except InputError as error:
        raise InputError(f"With `{name}[{k}]` as `a`: {error}") from None


def _first_diagonal(solver: PairSolver, debiased: bool) -> int | None:
    """None unless the answer is symmetric, and 1 if its own diagonal is zero."""
    if solver.second is not solver.first or len({*(solver.formulation.penalties() or [0])}) > 1:
        return None
    if isinstance(solver, TransportPairs):
        return int(debiased) if solver.ground.is_symmetric else None
    is_kl = isinstance(solver, GromovPairs) and solver.problem.get("loss") == "kl"
    return None if is_kl else int(not solver.reg)


def _bias(solver: PairSolver, failures: _Failures) -> Bias:
    assert isinstance(solver, TransportPairs)

    def own_values(side: int, sets: Sets, name: str) -> np.ndarray:
        ground = solver.ground.within(side)
        within = dataclasses.replace(solver, first=sets, second=sets, ground=ground)
        every = np.arange(len(sets.sizes))
        values, has_failed = within.solve(every, every)
        failures.add(every[has_failed], every[has_failed], name, name)
        return values[:, 1]

    own = own_values(0, solver.first, "A")
    is_same = solver.second is solver.first and solver.ground.is_symmetric
    other = own if is_same else own_values(1, solver.second, failures.second)
    factor = math.sqrt(solver.reg / 2)
    return Bias((own, other), (factor * solver.first.masses, factor * solver.second.masses))


def _entries(blocks: Blocks, settings: Settings) -> Iterator[Entries]:
    with ExitStack() as stack:
        tally: Tally = int
        counts = blocks.counts()
        if settings.progress:
            from tqdm.auto import tqdm

            bar = tqdm(desc="pot_accel", total=int(counts.sum()), unit=" pairs")
            tally = stack.enter_context(bar).update
        if settings.client is None:
            yield from (blocks.solve(part, tally) for part in blocks.split(_BLOCK_PAIRS))
            return
        from .cluster import solve_blocks

        for part, entries in solve_blocks(blocks, settings.client, _BLOCK_PAIRS):
            tally(int(counts[part].sum()))
            yield entries
