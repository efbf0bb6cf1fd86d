"""A way for long loops, deep within an iteration, to reach whoever is watching the solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[], bool]

# Our threads do not inherit it, so a listener runs only in the thread that called `solve`.
_listener: ContextVar[Listener | None] = ContextVar("pot_accel_listener", default=None)


def beat() -> bool:
    """Give the listener a turn. True means that the solve is to end as soon as it can."""
    listener = _listener.get()
    return listener is not None and listener()


@contextmanager
def heard_by(listener: Listener | None) -> Iterator[None]:
    """Within a block, send each `beat` to this listener."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
