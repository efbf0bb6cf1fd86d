"""Which calls of POT come to us: those that name a method, and those made within `use`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

from .. import api
from ..engine.registry import is_registered
from ..engine.settings import configure
from ..result import Result
from .joint import Triple, solve_together
from .seams import Call

logger = logging.getLogger("pot_accel")

_REPLACED = (None, "sinkhorn", "sinkhorn_log", "log_sinkhorn")


class Route(NamedTuple):
    """A method of ours, with options that override a call's own."""

    method: str
    options: dict[str, Any]
    named: bool
    """Whether the caller asked for it by name. If not, what we cannot solve goes to POT."""

    def solve(self, cost: Any, a: Any, b: Any, reg: Any, **options: Any) -> Result:
        return api.solve(cost, a, b, reg, self.method, **options | self.options)

    def solve_each(
        self,
        solve: Callable[..., Result],
        problems: list[Triple],
        reg: Any,
        options: dict[str, Any],
    ) -> Iterator[Result]:
        """``solve(route, M, a, b, **options)`` for many problems, together where that pays."""
        bare = partial(solve, self._replace(options={}))
        return solve_together(bare, problems, reg, self.method, options | self.options)


class _Scopes:
    """The route of the innermost block in this thread or task, or else that of the process."""

    current: ContextVar[Route | None] = ContextVar("pot_accel_route")
    process: Route | None = None


@contextmanager
def scope(route: Route | None) -> Iterator[None]:
    """Within this block, calls that name no method of ours take this route."""
    token = _Scopes.current.set(route)
    try:
        yield
    finally:
        _Scopes.current.reset(token)


@contextmanager
def use(method: str = "auto", **options: Any) -> Iterator[None]:
    """Within a ``with`` block, solve by our method what POT would solve by plain Sinkhorn.

    This covers every balanced solve that would reach ``sinkhorn`` or ``sinkhorn_log``, from
    any caller. What we cannot solve goes to POT as before. The logger ``"pot_accel"`` tells, at
    level INFO, which way each call went. Blocks nest, and hold for the current thread or asyncio
    task alone.

    Parameters
    ----------
    method : str, default "auto"
        One of :func:`methods`.
    **options
        Options of :func:`solve`. They take precedence over those of the calls.

    Examples
    --------
    >>> import ot
    >>> with pot_accel.use("newton"):
    ...     plan, log = ot.sinkhorn([], [], [[0.0, 1.0], [1.0, 0.0]], 1e-4, log=True)
    >>> log["method"]
    'newton'
    """
    with scope(_standing_route(method, options)):
        yield


def use_everywhere(method: str) -> None:
    """As `use`, for the rest of this process and in all its threads."""
    _Scopes.process = _standing_route(method, {})


def _standing_route(method: str, options: dict[str, Any]) -> Route:
    configure(method, options)
    return Route(method.lower(), options, named=False)


def route_for(method: Any) -> Route | None:
    """The route of a call that names this method, or None if it is POT's to solve."""
    standing = _Scopes.current.get(_Scopes.process)
    if is_registered(method):
        same = standing and standing.method == method.lower()
        return Route(method.lower(), standing.options if standing and same else {}, named=True)
    return (
        standing if (method.lower() if isinstance(method, str) else method) in _REPLACED else None
    )


def follow(call: Call, route: Route | None, ours: Callable[[Call, Route], Any]) -> Any:
    """Answer a call by ``ours`` if it has a route that can serve it, and by POT's code if not."""
    if route is None:
        if _Scopes.current.get(_Scopes.process):
            logger.info("%s: left to POT, as the call asks for another method", call.name)
        return call.stock()
    try:
        answer = ours(call, route)
    except (TypeError, ValueError) as error:
        if route.named:
            raise
        logger.info("%s: left to POT. %s", call.name, error)
    else:
        logger.info("%s: solved by %r", call.name, route.method)
        return answer
    with scope(None):
        return call.stock()
