"""Run a script or a module with POT's solvers replaced by ours."""

import argparse
import atexit
import builtins
import pickle
import pkgutil
import runpy
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from .plugin import children
from .plugin.ledger import Ledger

_METHODS = ("auto", "sor", "rna", "newton", "greedy_stochastic", "mdot_pncg")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pot_accel", description=__doc__)
    parser.add_argument(
        "--method", default="auto", type=str.lower, choices=_METHODS, help="default: auto"
    )
    parser.add_argument("--exact", action="store_true", help="take ot.emd and ot.emd2 too")
    parser.add_argument(
        "--verbose", action="store_true", help="end with an account of the run's time"
    )
    parser.add_argument("-m", nargs=argparse.REMAINDER, help="a module to run, and its arguments")
    # As two arguments, they would lose a "--" between them.
    parser.add_argument("script", nargs=argparse.REMAINDER, help="the program, and its arguments")
    options = parser.parse_args(_with_module_apart(sys.argv[1:]))
    command = options.script[1:] if options.script[:1] == ["--"] else options.script
    if options.m:  # Its own "--" ends the arguments that argparse gives to it.
        command = [*options.m, *options.script]
    if not command:
        parser.error("name a script to run, or a module after -m")
    if not (options.m or Path(command[0]).exists()):
        parser.error(f"there is no script {command[0]!r}")
    if options.exact and options.method != "auto":
        parser.error("--exact needs the method auto")
    if options.verbose:
        atexit.register(Ledger().show)
    _forget_the_empty_package()
    # Like a worker, this process imports us only once the script has imported POT.
    route = pickle.dumps((options.method, None, options.exact, {}))
    children.arrive(children.__file__, "pot_accel.plugin.switch", route)
    sys.argv = command
    if options.m:
        sys.modules["__main__"] = ModuleType("__main__")
        runpy._run_module_as_main(command[0])  # type: ignore[attr-defined]  # as `python -m` does
    else:
        _search_beside(script := Path(command[0]))
        _run(script)


def _with_module_apart(words: list[str]) -> list[str]:
    """Python takes ``-mpytest``, but argparse would not give the rest of the line to that."""
    for k, word in enumerate(words):
        if word.startswith("-m") and word != "-m":
            return [*words[:k], "-m", word[2:], *words[k + 1 :]]
        if not (word.lower() in _METHODS or (word.startswith("--") and word != "--")):
            break
    return words


def _run(script: Path) -> None:
    """As ``__main__``, which it stays for the threads and exit handlers that outlive it."""
    path = str(script.absolute())
    if script.suffix == ".pyc" or pkgutil.get_importer(path):  # the latter: a folder or an archive
        runpy.run_path(path, run_name="__main__")
        return
    module = sys.modules["__main__"] = ModuleType("__main__")
    loader = SourceFileLoader("__main__", path)
    vars(module).update(__file__=path, __cached__=None, __loader__=loader, __builtins__=builtins)
    exec(compile(script.read_bytes(), path, "exec", dont_inherit=True), vars(module))


def _forget_the_empty_package() -> None:
    """For the launcher, ``__init__`` imports nothing. The next import is to be a whole one."""
    if not hasattr(sys.modules["pot_accel"], "install"):
        for name in [name for name in sys.modules if name.partition(".")[0] == "pot_accel"]:
            del sys.modules[name]


def _search_beside(script: Path) -> None:
    """Look for modules where ``python script`` would, and last where ``-m`` found us."""
    if getattr(sys.flags, "safe_path", sys.flags.isolated):
        return
    working_folder, sys.path[0] = sys.path[0], str(script.resolve().parent)
    if Path(working_folder) == Path(__file__).parents[1]:
        sys.path.append(working_folder)


if __name__ == "__main__":
    main()
