"""Which calls of POT come to us: those that name a method, and those made within `use`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from .. import autodiff
from ..engine.registry import is_registered
from ..guards.errors import Rejected, Unsupported
from ..result import Result
from ..tasks.task import Task
from .seams import Call

logger = logging.getLogger("pot_accel")

_REPLACED = (
    None,
    "sinkhorn",
    "sinkhorn_log",
    "log_sinkhorn",
    "sinkhorn_stabilized",
    "sinkhorn_epsilon_scaling",
)


class Route(NamedTuple):
    """A method of ours, with options that override a call's own."""

    method: str
    options: dict[str, Any]
    named: bool
    """Whether the caller asked for it by name. If not, we answer as POT does or not at all."""
    exact: bool = False
    """Whether it takes ``ot.emd`` too."""
    entropic: bool = True
    """False within a call that was left to POT, whose inner exact solves may still be ours."""

    def solve(
        self, cost: Any, a: Any, b: Any, reg: Any, options: dict[str, Any], **rules: Any
    ) -> Result:
        """A solve by this route. ``rules`` are the keywords of `Task`."""
        return autodiff.solve(Task(cost, a, b, reg, self.method, options | self.options, **rules))


class Standing:
    """The route of the innermost block in this thread or task, or else that of the process."""

    block: ContextVar[Route | None] = ContextVar("pot_accel_route")
    process: Route | None = None

    @classmethod
    def get(cls) -> Route | None:
        return cls.block.get(cls.process)


@contextmanager
def scope(route: Route | None) -> Iterator[None]:
    """Within this block, calls that name no method of ours take this route."""
    token = Standing.block.set(route)
    try:
        yield
    finally:
        Standing.block.reset(token)


def route_for(method: Any) -> Route | None:
    """The route of a call that names this method, or None if it is POT's to solve."""
    standing = Standing.get()
    standing = standing if standing and standing.entropic else None
    if is_registered(method):
        same = standing and standing.method == method.lower()
        return Route(method.lower(), standing.options if standing and same else {}, named=True)
    return (
        standing if (method.lower() if isinstance(method, str) else method) in _REPLACED else None
    )


def follow(call: Call, route: Route | None, ours: Callable[[Call, Route], Any]) -> Any:
    """Answer a call by ``ours`` if it has a route that can serve it, and by POT's code if not."""
    if route is None:
        if route_for(None):
            logger.info("%s: left to POT, as the call asks for another method", call.name)
        return call.stock()
    try:
        if unknown := call.unknown():
            raise Unsupported(
                f"Method {route.method!r} does not know the parameter `{unknown[0]}` of this "
                "version of POT. Omit it, or use one of POT's methods."
            )
        answer = ours(call, route)
    except Rejected as error:
        if route.named:
            raise
        logger.info("%s: left to POT. %s", call.name, error)
    else:
        logger.info("%s: solved by %r", call.name, route.method)
        return answer
    with scope(route._replace(entropic=False) if route.exact else None):
        return call.stock()
