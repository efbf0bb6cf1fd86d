"""How a function of POT is made to call a hook, and how it is restored.

The function object stays the same and only its code is exchanged. So every reference to it follows,
wherever it is kept: POT's own modules, those not yet loaded, and an earlier ``from ot import ...``.
"""

import importlib
import inspect
import types
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

_SAVED = "_pot_accel_saved"
_EXCHANGED = ("__code__", "__defaults__", "__kwdefaults__", "__module__")
# Unpickling a function imports its module, and so installs us.
_PICKLED_AS = f"{__package__}.table"


class Call:
    """One call of a POT function."""

    def __init__(
        self, stock: Callable[..., Any], given: dict[str, Any], signature: inspect.Signature
    ) -> None:
        self.name, self._stock, self._parameters = stock.__name__, stock, signature.parameters
        self.given = given
        """The arguments that the caller passed, by name."""

    def __getitem__(self, name: str) -> Any:
        """An argument or its default; None if this version of POT has no such parameter."""
        if name in self.given:
            return self.given[name]
        return self._parameters[name].default if name in self._parameters else None

    def takes(self, name: str) -> bool:
        """Whether the function has a parameter of this name."""
        return name in self._parameters

    def extras(self) -> dict[str, Any]:
        """What went into ``**kwargs``, but for ``method``."""
        return {k: v for k, v in self.given.items() if k not in self._parameters and k != "method"}

    def stock(self, *dropped: str, **changes: Any) -> Any:
        """Run POT's own code, without some arguments or with others."""
        return self._stock(**{k: v for k, v in self.given.items() if k not in dropped} | changes)


class Seam(NamedTuple):
    """A function of POT, and the hook that takes its calls."""

    path: str
    """``module:qualified.name``."""
    hook: Callable[[Call], Any]
    needs: str
    """The parameters that the hook relies on. ``x|y`` is either, and ``**`` is ``**kwargs``."""
    since: tuple[int, ...] = ()
    """The first version of POT to have it."""

    def function(self) -> Any:
        module, _, name = self.path.partition(":")
        return reduce(getattr, name.split("."), importlib.import_module(module))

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
        stock = types.FunctionType(
            function.__code__, function.__globals__, function.__name__, None, function.__closure__
        )
        for name in (*_EXCHANGED, "__doc__", "__qualname__", "__annotations__"):
            setattr(stock, name, getattr(function, name))
        vars(function).update({_SAVED: saved, "__wrapped__": stock})
        function.__kwdefaults__ = {"_pot_accel": _dispatcher(self.hook, stock, signature)}
        function.__code__ = _trampoline(bool(function.__closure__)).replace(
            co_name=function.__name__
        )
        function.__defaults__ = None
        if "." not in function.__qualname__:
            function.__module__ = _PICKLED_AS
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


def _trampoline(closure: bool) -> types.CodeType:
    """Code that hands its arguments on. That of a method which calls ``super`` needs a cell."""

    def plain(*args: Any, _pot_accel: Any, **kwargs: Any) -> Any:
        return _pot_accel(args, kwargs)

    def with_cell(*args: Any, _pot_accel: Any, **kwargs: Any) -> Any:
        return _pot_accel(args, kwargs) if _pot_accel else closure

    return (with_cell if closure else plain).__code__


def _dispatcher(
    hook: Callable[[Call], Any], stock: Callable[..., Any], signature: inspect.Signature
) -> Callable[[tuple[Any, ...], dict[str, Any]], Any]:
    parameters = signature.parameters.values()
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    required = {p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD}
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def dispatch(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        given = dict(zip(positional, args, strict=False)) | kwargs
        known = open_ended or kwargs.keys() <= signature.parameters.keys()
        if not (known and len(given) == len(args) + len(kwargs) and required <= given.keys()):
            return stock(*args, **kwargs)  # Python's own error says best what is wrong.
        return hook(Call(stock, given, signature))

    return dispatch
