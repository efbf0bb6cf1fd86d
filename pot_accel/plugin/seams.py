"""How a function of POT is made to call a hook, and how it is restored.

The function object stays the same and only its code is exchanged. So every reference to it follows,
wherever it is kept: POT's own modules, those not yet loaded, and an earlier ``from ot import ...``.
"""

import contextlib
import inspect
import operator
import re
import sys
import types
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import ot

from ..arrays.eager import eager
from ..arrays.kind import on_own_device
from ..guards.errors import LEDGER
from .reasons import NEEDS_EXACT

_SAVED = "_pot_accel_saved"
_EXCHANGED = ("__code__", "__defaults__", "__kwdefaults__")


def pot_version() -> tuple[int, ...]:
    """The release of POT, such as ``(0, 9, 4)``."""
    return tuple(map(int, re.findall(r"\d+", ot.__version__)[:3]))


class _Function(NamedTuple):
    """POT's own code, the defaults of its parameters, and of those that the hook does not know."""

    stock: types.FunctionType
    defaults: dict[str, Any]
    unknown: dict[str, Any]
    seam: "Seam"


class Call:
    """One call of a POT function."""

    def __init__(self, function: _Function, given: dict[str, Any]) -> None:
        self.seam, self._function = function.seam, function
        self.given = given
        """The arguments that the caller passed, by name."""

    def __str__(self) -> str:
        return self._function.stock.__name__

    @property
    def algorithm(self) -> str:
        """What POT would run: the method that is named, or else that of the function itself."""
        return str(self["method"] if self.takes("method") else self.seam.algorithm).lower()

    def __getitem__(self, name: str) -> Any:
        """An argument or its default; None if this version of POT has no such parameter."""
        return self.given[name] if name in self.given else self._function.defaults.get(name)

    def default(self, name: str) -> Any:
        """The default of a parameter."""
        return self._function.defaults.get(name)

    def takes(self, name: str) -> bool:
        """Whether the function has a parameter of this name."""
        return name in self._function.defaults

    def extras(self) -> dict[str, Any]:
        """What went into ``**kwargs``, but for ``method``."""
        return {k: v for k, v in self.given.items() if not self.takes(k) and k != "method"}

    def unknown(self) -> list[str]:
        """The arguments that mean something to this version of POT and nothing to the hook."""
        if not self._function.unknown:
            return []
        return [
            name
            for name, default in self._function.unknown.items()
            if not _is_default(self.given.get(name, default), default)
        ]

    def without(self, name: str) -> "Call":
        """The same call without one argument."""
        return Call(self._function, {k: v for k, v in self.given.items() if k != name})

    def stock(self, **changes: Any) -> Any:
        """Run POT's own code, with other values for some arguments."""
        return self._function.stock(**self.given | changes)

    def stock_with(self, **names: Any) -> Any:
        """Run POT's own code, with other values for some global names of its module."""
        return _copy_of(self._function.stock, names)(**self.given)


def _copy_of(function: Any, names: dict[str, Any] | None = None) -> types.FunctionType:
    """With other values for these global names of its module."""
    code, defaults = function.__code__, function.__defaults__
    scope = function.__globals__ | names if names else function.__globals__
    copy = types.FunctionType(code, scope, function.__name__, defaults, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) in (int, float, str) and value == default)


@dataclass(frozen=True)
class Seam:
    """A function of POT, what it takes and returns, and the hook that answers its calls."""

    path: str
    """``module:qualified.name``."""
    hook: Callable[[Call], Any]
    _: KW_ONLY
    needs: str = ""
    """The parameters that the hook relies on. ``x|y`` is either, and ``**`` is ``**kwargs``."""
    knows: str | None = None
    """The others that it honours, or may ignore. None if POT's code gets all of them anyway."""
    returns: Literal["plan", "loss", "largest", "histogram", "image", "targets", "sources"] = "plan"
    """The last two are points that have been mapped to that side."""
    algorithm: str = "sinkhorn"
    """For a function without ``method``: the value of that by which POT's dispatcher calls it."""
    debiased: bool = False
    passes_on_to: tuple[str, ...] = ()
    """The paths of the functions that POT's code hands its ``**kwargs`` to."""
    since: tuple[int, ...] = ()
    """The first version of POT to have it."""
    only_if: Callable[[], object] | None = None
    """A quick test, without which POT's code runs before the arguments are even looked at."""
    shortcut: Callable[[tuple[Any, ...], dict[str, Any]], Any] | None = None
    """From the arguments as given, the answer to the commonest tiny call; None for any other."""
    is_traceable: bool = False
    """Whether ``torch.compile`` can trace POT's code, which it then gets in place of the hook."""
    is_helper: bool = False
    """Whether it solves nothing, so that taking it does not mean that its caller was taken."""

    def function(self) -> Any:
        return _resolve(self.path)

    def is_expected(self) -> bool:
        """Whether this version of POT should have the function."""
        return pot_version() >= self.since

    def unknown_parameters(self) -> dict[str, Any]:
        """The defaults of the parameters that the hook was not written for."""
        if self.knows is None:
            return {}
        known = f"{self.needs} {self.knows}".replace("|", " ").split()
        defaults: dict[str, Any] = {}
        for path in (*self.passes_on_to, self.path):
            with contextlib.suppress(ImportError, AttributeError):
                defaults |= _defaults(inspect.signature(_resolve(path)))
        return {name: default for name, default in defaults.items() if name not in known}

    def open(self) -> str | None:
        """Put the hook in, or say what does not look as expected."""
        try:
            function = self.function()
        except (ImportError, AttributeError):
            return "it is missing"
        if not isinstance(function, types.FunctionType) or len(function.__closure__ or ()) > 1:
            return "it is not a plain function"
        if _SAVED in vars(function):
            return None
        signature = inspect.signature(function)
        parameters = signature.parameters.values()
        if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters):
            return "it takes arguments that have no name"
        names = {"**" if p.kind is p.VAR_KEYWORD else p.name for p in parameters}
        if missing := [need for need in self.needs.split() if names.isdisjoint(need.split("|"))]:
            return f"it has no parameter {', '.join(missing)}"

        saved = {name: getattr(function, name) for name in _EXCHANGED}
        stock = _copy_of(function)
        for name in ("__module__", "__doc__", "__qualname__", "__annotations__"):
            setattr(stock, name, getattr(function, name))
        vars(function).update({_SAVED: saved, "__wrapped__": stock})
        described = _Function(stock, _defaults(signature), self.unknown_parameters(), self)
        function.__kwdefaults__ = {"_pot_accel": _dispatcher(self, described, signature)}
        code = _trampoline(bool(function.__closure__)).replace(co_name=function.__name__)
        if sys.version_info >= (3, 11):
            code = code.replace(co_qualname=function.__qualname__)
        function.__code__ = code
        function.__defaults__ = None
        return None

    def close(self) -> None:
        """Restore POT's function, if the hook is in."""
        try:
            attributes = vars(function := self.function())
        except (ImportError, AttributeError, TypeError):
            return
        if _SAVED in attributes:
            for name, value in attributes.pop(_SAVED).items():
                setattr(function, name, value)
            del attributes["__wrapped__"]


def _resolve(path: str) -> Any:
    module, _, name = path.partition(":")
    # Unlike `import_module`, this does not raise when a thread that holds POT's lock waits for us.
    __import__(module)
    return operator.attrgetter(name)(sys.modules[module])


def _defaults(signature: inspect.Signature) -> dict[str, Any]:
    return {p.name: p.default for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD}


def _trampoline(closure: bool) -> types.CodeType:
    """Code that hands its arguments on. That of a method which calls ``super`` needs a cell."""

    def plain(*args: Any, _pot_accel: Any, **kwargs: Any) -> Any:
        return _pot_accel(args, kwargs)

    def with_cell(*args: Any, _pot_accel: Any, **kwargs: Any) -> Any:
        return _pot_accel(args, kwargs) if _pot_accel else closure

    return (with_cell if closure else plain).__code__


def _dispatcher(
    seam: Seam, function: _Function, signature: inspect.Signature
) -> Callable[[tuple[Any, ...], dict[str, Any]], Any]:
    parameters = signature.parameters.values()
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    required = {p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD}
    # A hook that knows `method` takes it, even if this version of POT does not.
    names = signature.parameters.keys() | ({"method"} & set((seam.knows or "").split()))
    hook, only_if, shortcut = seam.hook, seam.only_if, seam.shortcut
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def dispatch(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if only_if and not only_if():
            if LEDGER:  # Under the launcher, only exact transport is ever turned away here.
                LEDGER.tell(f"left to POT. {NEEDS_EXACT}")
            return function.stock(*args, **kwargs)
        if shortcut and (answer := shortcut(args, kwargs)) is not None:
            if LEDGER:
                LEDGER.tell("solved by 'auto'")
            return answer
        given = dict(zip(positional, args, strict=False)) | kwargs
        known = open_ended or kwargs.keys() <= names
        if not (known and len(given) == len(args) + len(kwargs) and required <= given.keys()):
            return function.stock(*args, **kwargs)  # Python's own error says best what is wrong.
        with on_own_device(given.values()):
            return hook(Call(function, given))

    def unless_traced(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing():
            return stock(*args, **kwargs)
        return counted(args, kwargs)

    torch, stock = ot.backend.torch, function.stock
    counted = eager(
        LEDGER.counting(dispatch, only_if, shortcut, seam.is_helper) if LEDGER else dispatch
    )
    return unless_traced if seam.is_traceable and torch else counted
