"""Switching on and off: for a block, for a process and its children, and altogether."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ot

from .. import solvers  # noqa: F401  A worker may come here first, and needs the methods' names.
from ..engine.registry import lookup, register, require_registered
from ..engine.settings import configure
from ..guards import checks
from ..guards.errors import InputError, warn
from . import children
from .bugs import with_a_frame
from .routing import ActiveRoute, Route, scope
from .table import SEAMS


def install() -> None:
    """Make POT know our methods. Importing ``pot_accel`` does this, and doing it again is harmless.

    A function of POT that does not look as expected is left alone, with a warning.
    """
    for seam in SEAMS:
        if seam.is_expected() and (fault := seam.open()):
            warn(
                f"pot_accel leaves {seam.path.replace(':', '.')} of POT {ot.__version__} as it "
                f"is, because {fault}. Our methods may not work there; "
                "pot_accel.solve is not affected."
            )
    if (inherited := children.worker_config()) is None:
        _set_process_route(ActiveRoute.process)
    elif inherited.is_pending:
        _inherit(inherited)


def uninstall() -> None:
    """Restore POT as it was before ``import pot_accel``. :func:`solve` still works."""
    for seam in SEAMS:
        seam.close()
    children.withdraw()


@contextmanager
def use(method: str = "auto", *, exact: bool = False, **options: Any) -> Iterator[None]:
    """Within a ``with`` block, solve by our method what POT would solve by Sinkhorn's.

    This covers every solve that would reach ``sinkhorn``, ``sinkhorn_log`` or their stabilised or
    unbalanced forms, from any caller, and barycenters. Answers have POT's types, shapes, dtypes and
    log keys, and what we cannot solve so goes to POT. So does a call in which our own code fails,
    with a warning. The logger ``"pot_accel"`` tells, at level INFO, which way each call went.
    Blocks nest, and hold for the current thread or asyncio task.

    Parameters
    ----------
    method : str, default "auto"
        One of :func:`methods`.
    exact : bool, default False
        Take ``ot.emd`` and ``ot.emd2`` too. Among plans of equal cost we may return another than
        POT does. It needs the method ``"auto"``.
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
    with scope(_checked_route(method, exact, options)):
        yield


def enable(method: str = "auto", *, exact: bool = False, **options: Any) -> None:
    """As :func:`use`, until :func:`disable`: in all threads, and in workers that start later.

    Workers are the processes of ``multiprocessing``, ``concurrent.futures`` and joblib. They get
    the method and its options, except for a ``callback``. A block of :func:`use` takes precedence.
    In IPython, ``%load_ext pot_accel`` calls this.

    Examples
    --------
    >>> import ot
    >>> pot_accel.enable("newton")
    >>> ot.sinkhorn([], [], [[0.0, 1.0], [1.0, 0.0]], 1e-4, log=True)[1]["method"]
    'newton'
    >>> pot_accel.disable()
    """
    _set_process_route(_checked_route(method, exact, options))


def disable() -> None:
    """Undo :func:`enable`. Our methods can still be named."""
    _set_process_route(None)


def _inherit(config: children.WorkerConfig) -> None:
    """In a worker, take over the parent's route."""
    route, config.is_pending, ActiveRoute.process = config.route, False, None
    if isinstance(route, bytes):
        try:
            name, method, exact, options = pickle.loads(route)
        except (AttributeError, ImportError) as error:
            route = str(error)
        else:
            if method is not None:  # The launcher gives only a name.
                register(name, method)
            ActiveRoute.process = _checked_route(name, exact, options)
    if isinstance(route, str):
        warn(children.NOT_REACHED.format(route))


def _checked_route(method: str, exact: bool, options: dict[str, Any]) -> Route:
    require_registered(method)
    configure(method, options)
    checks.flag("exact", exact)
    if exact and method.lower() != "auto":
        raise InputError(
            f"`exact` needs the method 'auto', which alone ends on a vertex; got {method!r}."
        )
    if callback := options.get("callback"):
        options = options | {"callback": with_a_frame(callback)}
    return Route(method.lower(), options, named=False, bugs=set(), exact=exact)


def _set_process_route(route: Route | None) -> None:
    ActiveRoute.process = route
    if route is None:
        children.pass_to_workers(__name__, None)
        return
    options = {name: value for name, value in route.options.items() if name != "callback"}
    try:
        pickled = pickle.dumps((route.method, lookup(route.method), route.exact, options))
        children.pass_to_workers(__name__, pickled)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        children.pass_to_workers(__name__, str(error))
