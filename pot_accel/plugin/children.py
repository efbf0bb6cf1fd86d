"""How worker processes come to import us, and learn of `enable`.

``multiprocessing`` and joblib's loky copy a process's private configuration into each child, by
pickling it. A `Legacy` kept there runs this file when it is unpickled. So the file imports nothing
of ours, and nothing heavy: a worker that never imports POT pays nothing.
"""

import importlib.util
import multiprocessing
import operator
import os
import runpy
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ModuleSpec
from typing import Any

_KEY = "pot_accel"


class Legacy:
    """What a child gets from its parent: the route of `enable`, as `switch.inherit` takes it."""

    def __init__(self, path: str, route: bytes | str | None) -> None:
        self.path, self.route, self._searching = path, route, False

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        if not os.path.isfile(self.path):  # The child must start, with us or without.
            return type(None), ()
        this_file = _Deferred(runpy.run_path, self.path)
        return _Deferred(operator.getitem, this_file, "arrive"), (self.path, self.route)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """As an import hook: once POT has been imported, import us."""
        if name != "ot" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            load = spec.loader.exec_module

            def load_then_install(module: Any) -> None:
                load(module)
                sys.meta_path.remove(self)
                _import_us()

            spec.loader.exec_module = load_then_install
        return spec


class _Deferred:
    """A call that is made by whoever unpickles it."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._function, self._args = function, args

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self._function, self._args

    def __call__(self, *args: Any) -> Any:
        """What the unpickled value would do. Pickle accepts only a callable in its place."""
        return self._function(*self._args)(*args)


def arrive(path: str, route: bytes | str | None) -> Legacy:
    """Run in a child as it starts."""
    _configuration()[_KEY] = inherited = Legacy(path, route)
    if switch := sys.modules.get("pot_accel.plugin.switch"):
        switch.inherit(route)
    elif "ot" in sys.modules:
        _import_us()
    else:
        sys.meta_path.insert(0, inherited)
    return inherited


def legacy() -> Legacy | None:
    """What this process passes on to its children, which is at first what it got."""
    return _configuration().get(_KEY)


def bequeath(route: bytes | str | None) -> None:
    """Pass this route on to the children that start from now on."""
    current = legacy()
    if current is None or current.route != route:
        _retire_joblibs_workers()
    _configuration()[_KEY] = Legacy(__file__, route)


def withdraw() -> None:
    """Leave later children alone."""
    if _configuration().pop(_KEY, None):
        _retire_joblibs_workers()


def _configuration() -> dict[str, Legacy]:
    return getattr(multiprocessing.current_process(), "_config", {})


def _import_us() -> None:
    with suppress(ImportError):  # The child may run another interpreter.
        importlib.import_module("pot_accel")


def _retire_joblibs_workers() -> None:
    """joblib keeps its workers for as long as their arguments stay the same, so change those."""
    executor: Any = sys.modules.get("joblib.executor")
    if getattr(executor, "_executor_args", None) is not None:
        executor._executor_args = {}
