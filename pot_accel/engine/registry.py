"""The table of method names."""

from ..guards.errors import InputError, InputTypeError
from .method import Method
from .sinkhorn import PlainSinkhorn

POT_METHODS = (
    "sinkhorn",
    "sinkhorn_log",
    "sinkhorn_stabilized",
    "sinkhorn_epsilon_scaling",
    "greenkhorn",
)

_methods: dict[str, type[Method]] = {}


def register(name: str, method: type[Method]) -> None:
    """Make a method available, in :func:`solve` and throughout POT.

    Parameters
    ----------
    name : str
        What to pass as ``method=``, in any case. It must not be in use.
    method : type
        A frozen dataclass that derives from :class:`Method`.
    """
    if not isinstance(name, str) or not name:
        raise InputTypeError(f"`name` must be a non-empty string, got {name!r}.")
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputTypeError(f"`method` must be a subclass of pot_accel.Method, got {method!r}.")
    if name.lower() in POT_METHODS or _methods.setdefault(name.lower(), method) is not method:
        raise InputError(f"The method name {name!r} is already in use.")


def methods() -> tuple[str, ...]:
    """The names of the registered methods.

    Examples
    --------
    >>> pot_accel.methods()[:6]
    ('auto', 'sor', 'rna', 'newton', 'greedy_stochastic', 'mdot_pncg')
    """
    return tuple(_methods)


def is_registered(name: object) -> bool:
    """Whether ``name`` names one of our methods."""
    return isinstance(name, str) and name.lower() in _methods


def require_registered(name: str) -> None:
    if not is_registered(name):
        raise InputError(f"Unknown method {name!r}. Choose from {', '.join(map(repr, _methods))}.")


def lookup(name: str) -> type[Method]:
    """The method of that name. Outside POT's functions, ``"sinkhorn"`` is the plain iteration."""
    if isinstance(name, str) and name.lower() == "sinkhorn":
        return PlainSinkhorn
    require_registered(name)
    return _methods[name.lower()]
