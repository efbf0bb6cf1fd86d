"""How worker processes come to import us, and learn of `enable`.

``multiprocessing`` and joblib's loky copy a process's private configuration into each child, by
pickling it. A `WorkerConfig` kept there runs this file when it is unpickled. So the file imports
nothing of ours, and nothing heavy: a worker that never imports POT pays nothing. The launcher
starts in the same way.
"""

import importlib.util
import multiprocessing
import operator
import os
import runpy
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

NOT_REACHED = "This worker runs POT's own code: pot_accel.enable did not reach it ({})."

_KEY = "pot_accel"
_IS_ARCHIVED = not os.path.isfile(__file__)  # as in a zip file, or a program frozen by PyInstaller


class WorkerConfig:
    """What a child gets from its parent.

    That is the path of this file, the module whose ``install`` the child is to call, and the route
    of `enable`: pickled, or the reason why it is not.
    """

    def __init__(
        self, path: str, installer: str, route: bytes | str | None, is_pending: bool = False
    ) -> None:
        self.path, self.installer, self.route = path, installer, route
        self.is_pending = is_pending
        """Whether this process has yet to take the route over."""

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        fields = self.path, self.installer, self.route
        if _IS_ARCHIVED:  # There is no file to run, so the child imports us at once.
            module = _Deferred(importlib.import_module, __name__)
            return _Deferred(getattr, module, "arrive"), fields
        if os.path.isfile(self.path):
            names = _Deferred(runpy.run_path, self.path)
            return _Deferred(operator.getitem, names, "arrive"), fields
        if self.route is None:  # We were removed from the disk. The child must start without us.
            return type(None), ()
        return warnings.warn, (NOT_REACHED.format(f"{self.path} is gone"),)


class _AfterPot:
    """An import hook that imports us once POT has been imported.

    It stays in ``sys.meta_path``, which another thread may be going through.
    """

    def __init__(self) -> None:
        self._is_searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "ot" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)
        return spec


class _Loader:
    """POT's loader, which an archive shares among its modules, and then our import."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _import_us()


class _Deferred:
    """A call that is made by whoever unpickles it."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._function, self._args = function, args

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self._function, self._args

    def __call__(self, *args: Any) -> Any:
        """What the unpickled value would do. Pickle accepts only a callable in its place."""
        return self._function(*self._args)(*args)


def arrive(path: str, installer: str, route: bytes | str | None) -> WorkerConfig:
    """Run in a child as it starts."""
    _configuration()[_KEY] = inherited = WorkerConfig(path, installer, route, is_pending=True)
    if "ot" in sys.modules:
        _import_us()
    else:
        sys.meta_path.insert(0, _AfterPot())
    return inherited


def worker_config() -> WorkerConfig | None:
    """What this process passes on to its children, which is at first what it got."""
    return _configuration().get(_KEY)


def pass_to_workers(installer: str, route: bytes | str | None) -> None:
    """Pass this route on to the children that start from now on."""
    current = worker_config()
    if current is None or current.route != route:
        _retire_joblibs_workers()
    _configuration()[_KEY] = WorkerConfig(__file__, installer, route)


def withdraw() -> None:
    """Leave later children alone."""
    if _configuration().pop(_KEY, None):
        _retire_joblibs_workers()


def _configuration() -> dict[str, WorkerConfig]:
    return getattr(multiprocessing.current_process(), "_config", {})


def _import_us() -> None:
    """Have POT patched before its import returns, whoever else is importing us."""
    inherited = worker_config()
    if inherited is None or not inherited.is_pending:
        return
    try:
        # If a thread that waits for POT is importing us, this gives the package unfinished, where
        # `import_module` would raise. That thread has not begun on the package's modules.
        __import__("pot_accel")
        if inherited.is_pending:
            __import__(inherited.installer, fromlist=["install"]).install()
    except ImportError as error:  # The child may run another interpreter.
        if inherited.route is not None:
            warnings.warn(NOT_REACHED.format(error), stacklevel=1)
    except RuntimeError as error:
        # That thread has asked for one of those modules. It patches POT as soon as we return.
        if type(error).__name__ != "_DeadlockError":
            raise


def _retire_joblibs_workers() -> None:
    """joblib keeps its workers for as long as their arguments stay the same, so change those."""
    executor: Any = sys.modules.get("joblib.executor")
    if getattr(executor, "_executor_args", None) is not None:
        executor._executor_args = {}
