"""The options of a solve that do not depend on the method."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..compiled import tuning
from ..guards import checks
from ..guards.errors import InputTypeError
from .method import Method
from .registry import lookup

# A better method costs as much as so many plain iterations of all the histograms on a kernel: the
# first for each of those, and up to the second.
_FEW_ITERATIONS, _MOST_SHARED_ITERATIONS = 5, 100


class Progress(NamedTuple):
    """What a ``callback`` is told after each iteration.

    During a long iteration it is told the same about once a second, with `n_sweeps` up to date.
    Before the first has ended, `n_iter` is 0 and `error` is infinite.
    """

    n_iter: int
    """The iterations so far, over all stages."""
    n_sweeps: int
    """The work so far, in pairs of products with the kernel."""
    reg: float
    """The regularisation of the current stage."""
    error: float
    """The marginal error of the current iterate: l1 in an early stage, l2 in the last."""
    target: float
    """The error at which this stage ends."""


@dataclass(frozen=True)
class Settings:
    """See :func:`pot_accel.solve`."""

    tol: float = tuning.TIGHT
    max_iter: int | None = None
    callback: Callable[[Progress], Any] | None = None
    progress: bool = False
    verbose: bool = False
    warn: bool = True
    rounding: bool = False
    rtol: float = 1e-6
    n_threads: int | None = None
    compiled: bool = True
    max_memory: float | None = None
    client: Any = None

    # The rest are not options. They hold a solve to the conventions of POT's function.
    absolute_tol: bool = False
    """Whether ``tol`` must also hold for the marginals at the caller's mass."""
    rows_first: bool = False
    """Whether POT's iteration, which a solve must not fall behind, starts with the rows."""
    overshoot: int = 0
    """The iterations between POT's tests, by which it may be better than a loose ``tol`` asks."""
    is_unasked: bool = False
    """Whether the call was written for POT. With a very low limit it then gets POT's iterations."""
    tests_steps: bool = False
    """Whether ``tol`` may bound the steps of a debiased barycenter, in place of its marginals."""
    wants_duals: bool = True
    """Whether anything will read the potentials, or the value with its regulariser."""
    least_dtype: str = "float32"
    """The results have at least this precision."""
    reference_mass: bool = True
    """Whether an unbalanced value has the term ``reg * sum(a x b)``, or the caller adds its own."""
    warning_source: str | None = None
    """The module of POT whose warning ours replaces, so that filters for that one apply."""

    def __post_init__(self) -> None:
        checks.number("tol", self.tol, closed=True)
        checks.number("rtol", self.rtol)
        for name in ("progress", "rounding", "compiled"):
            checks.flag(name, getattr(self, name))
        if self.max_iter is not None and self.max_iter != math.inf:
            checks.count("max_iter", self.max_iter, 0)
        if self.n_threads is not None:
            checks.count("n_threads", self.n_threads)
        if self.max_memory is not None:
            checks.budget("max_memory", self.max_memory)
        if self.callback is not None and not callable(self.callback):
            raise InputTypeError(f"`callback` must be callable, got {self.callback!r}.")

    @property
    def extra_iterations(self) -> int:
        """Those to make once ``tol`` is met, unless they reach the default tolerance in l1."""
        return self.overshoot if self.tol > tuning.TIGHT else 0

    @property
    def limit(self) -> float:
        return math.inf if self.max_iter is None else self.max_iter

    def is_cut_short(self, histograms: int = 1) -> bool:
        """Whether POT's caller allows so few iterations that only plain ones pay."""
        few = min(_FEW_ITERATIONS * histograms, _MOST_SHARED_ITERATIONS)
        return self.is_unasked and 0 < self.limit <= few

    @property
    def is_watched(self) -> bool:
        """Whether the caller wants to hear of each iteration."""
        return bool(self.callback or self.progress or self.verbose)


_PLAIN = {bool, int, float, str, type(None), np.float64}
# The papers' symbols, and the options that each may mean.
_SYMBOLS = {
    **dict.fromkeys(("omega", "theta", "w"), ("relaxation",)),
    **dict.fromkeys(("lambda", "lam", "lmbda"), ("ridge",)),
    **dict.fromkeys(("n", "m", "depth", "memory"), ("order",)),
    "delta": ("security",),
    "t": ("temperature",),
    "d": ("block_size",),
    "q": ("ratio",),
    "seed": ("random_state",),
}
_NOT_OPTIONS = {
    "absolute_tol", "rows_first", "overshoot", "is_unasked", "tests_steps", "wants_duals",
    "least_dtype", "reference_mass", "warning_source",
}  # fmt: skip


@cache
def _fields(cls: type) -> frozenset[str]:
    names = frozenset(field.name for field in dataclasses.fields(cls))
    return names - _NOT_OPTIONS if cls is Settings else names


def option_names(method: str) -> frozenset[str]:
    """Every option that goes with this method."""
    return _fields(Settings) | _fields(lookup(method)) | {"init"}


def option_hint(method: str, name: str, known: Iterable[str]) -> str:
    """What an unknown option may stand for, and the options that this method has of its own."""
    known, own = set(known), sorted(_fields(lookup(method)) - _fields(Method))
    meant = [option for option in _SYMBOLS.get(name.lower().rstrip("_0"), ()) if option in known]
    hint = f" The paper's {name} is `{meant[0]}`." if meant else checks.suggestion(name, known)
    listed = ", ".join(f"`{x}`" for x in own or sorted(_fields(Method)))
    shared = ", beside those that all methods share" if own else ""
    return f"{hint} Its options are {listed}{shared}."


def configure(method: str, options: dict[str, Any], **conventions: Any) -> tuple[Method, Settings]:
    """Check the options, and divide them between the method and the solve."""
    if all(type(value) in _PLAIN for value in options.values()):  # Loops repeat their options.
        typed: Any = tuple([(name, type(value), value) for name, value in options.items()])
        return _configure_once(method, lookup(method), typed, tuple(conventions.items()))
    return _configure(method, options, conventions)


@lru_cache(maxsize=256)
def _configure_once(
    method: str, _class: type, options: Any, conventions: Any
) -> tuple[Method, Settings]:
    return _configure(method, {name: value for name, _, value in options}, dict(conventions))


def _configure(
    method: str, options: dict[str, Any], conventions: dict[str, Any]
) -> tuple[Method, Settings]:
    known, general = option_names(method), _fields(Settings)
    for name in options:
        if name not in known:
            hint = option_hint(method, name, known)
            raise InputTypeError(f"Method {method!r} has no option `{name}`.{hint}")
    shared = {name: value for name, value in options.items() if name in general}
    own = {name: value for name, value in options.items() if name not in shared and name != "init"}
    return lookup(method)(**own), Settings(**shared, **conventions)
