"""Which calls of POT come to us: those that name a method, and those made within `use`."""

import logging
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import autodiff
from ..engine.registry import is_registered
from ..guards.errors import LEDGER, Rejected, Unsupported, warn
from ..result import Result
from ..tasks.task import Task
from .bugs import is_the_programs
from .reasons import COUNTS_ITERATIONS
from .seams import Call

Answer = TypeVar("Answer")

logger = logging.getLogger("pot_accel")

STABILISED = "sinkhorn_stabilized", "sinkhorn_epsilon_scaling"
_REPLACED = None, "sinkhorn", "sinkhorn_log", "log_sinkhorn", *STABILISED


class Route(NamedTuple):
    """A method of ours, with options that override a call's own."""

    method: str
    options: dict[str, Any]
    named: bool
    """Whether the caller asked for it by name. If not, we answer as POT does or not at all."""
    bugs: set[type]
    """The exceptions of ours that the user has been warned of on this route."""
    exact: bool = False
    """Whether it takes ``ot.emd`` too."""
    entropic: bool = True
    """False within a call that was left to POT, whose inner exact solves may still be ours."""

    def solve(
        self, cost: Any, a: Any, b: Any, reg: Any, options: dict[str, Any], **rules: Any
    ) -> Result:
        """A solve by this route. ``rules`` are the keywords of `Task`."""
        return autodiff.solve(Task(cost, a, b, reg, self.method, options | self.options, **rules))


class ActiveRoute:
    """The route of the innermost block in this thread or task, or else that of the process."""

    block: ContextVar[Route | None] = ContextVar("pot_accel_route")
    process: Route | None = None

    @classmethod
    def get(cls) -> Route | None:
        return cls.block.get(cls.process)


@contextmanager
def scope(route: Route | None) -> Iterator[None]:
    """Within this block, calls that name no method of ours take this route."""
    token = ActiveRoute.block.set(route)
    try:
        yield
    finally:
        ActiveRoute.block.reset(token)


def route_for(method: Any) -> Route | None:
    """The route of a call that names this method, or None if it is POT's to solve."""
    active = ActiveRoute.get()
    active = active if active and active.entropic else None
    if is_registered(method):
        same = active and active.method == method.lower()
        options = active.options if active and same else {}
        return Route(method.lower(), options, named=True, bugs=active.bugs if active else set())
    return active if (method.lower() if isinstance(method, str) else method) in _REPLACED else None


def follow(
    call: Call,
    route: Route | None,
    ours: Callable[[Call, Route], Any],
    pots: Callable[[], Any] | None = None,
) -> Any:
    """Answer a call by ``ours`` if it has a route that can serve it, and by POT's code if not.

    ``pots`` runs that code for a call that ``ours`` has turned down, if it needs a precaution.
    """
    if route is None:
        if route_for(None):
            return _leave(call, call.stock, "The call asks for another method. Omit `method`.")
        return call.stock()

    def checked() -> Any:
        if unknown := call.unknown():
            raise Unsupported(
                f"Method {route.method!r} does not know the parameter `{unknown[0]}` of this "
                "version of POT. Omit it, or use one of POT's methods."
            )
        if not route.named and "tol" not in route.options and _counts_iterations(call):
            raise Unsupported(COUNTS_ITERATIONS)
        return ours(call, route)

    return attempt(call, route, checked, pots or call.stock)


def attempt(
    call: Call,
    route: Route,
    ours: Callable[[], Answer],
    pots: Callable[[], Answer],
    is_a_loop: bool = False,
) -> Answer:
    """The answer of ``ours`` to a call, or else that of ``pots``.

    Unless the route is named, POT answers if ``ours`` raises `Rejected`, and also, with a warning,
    if it fails. Exceptions that are the program's own always pass. If POT's code ``is_a_loop``
    over solves, those stay ours, so it may also answer for a named route that is `Unsupported`.
    """
    start, bug = time.perf_counter(), None
    try:
        answer = ours()
    except BaseException as error:
        may_leave = not route.named or (is_a_loop and isinstance(error, Unsupported))
        if not may_leave or is_the_programs(error, route.options.values()):
            if LEDGER:
                LEDGER.tell(f"solved by {route.method!r}, until {type(error).__name__} was raised")
            raise
        reason = str(error)
        if not isinstance(error, Rejected):
            bug = type(error), reason  # Its traceback would keep our arrays alive.
            reason = f"Our code failed.\n{traceback.format_exc()}"
    else:
        if logger.isEnabledFor(logging.INFO):
            _record(call, f"solved by {route.method!r}", start)
        elif LEDGER:
            LEDGER.tell(f"solved by {route.method!r}")
        return answer
    inside = route._replace(entropic=False) if route.exact else None
    with nullcontext() if is_a_loop else scope(inside):
        # If this fails too, the fault is in the call, and POT's error says so.
        answer = _leave(call, pots, reason)
    if bug and bug[0] not in route.bugs:
        warn(
            f"pot_accel failed in {call}, so POT's own code answered. Please report this: "
            f"{bug[0].__name__}: {bug[1]}"
        )
        route.bugs.add(bug[0])
    return answer


def is_tracked(call: Call) -> bool:
    """Whether torch records the gradient of some argument."""
    if (torch := sys.modules.get("torch")) is None or not torch.is_grad_enabled():
        return False
    return any(getattr(x, "requires_grad", False) for x in call.given.values())


def require_untracked(call: Call) -> None:
    if is_tracked(call):
        raise Unsupported("Gradients go through POT's iterations. Detach, if you need none.")


def _leave(call: Call, pots: Callable[[], Answer], reason: str) -> Answer:
    start = time.perf_counter()
    try:
        return pots()
    finally:
        _record(call, f"left to POT. {reason}", start)


def _record(call: Call, outcome: str, start: float) -> None:
    if LEDGER:
        LEDGER.tell(outcome.partition("\n")[0])
    logger.info("%s: %s", str(call), outcome, extra={"seconds": time.perf_counter() - start})


def _counts_iterations(call: Call) -> bool:
    """Whether the call's tolerance is one that POT is meant never to meet, such as zero."""
    if (tol := call.given.get("stopThr" if call.takes("stopThr") else "tol")) is None:
        return False
    return isinstance(tol, float | int | np.number) and not tol >= sys.float_info.epsilon
