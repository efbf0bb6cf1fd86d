"""Run a script with POT's Sinkhorn replaced by one of our methods."""

import argparse
import logging
import pickle
import runpy
import sys
from pathlib import Path

from .plugin import children

_METHODS = ("auto", "sor", "rna", "newton", "greedy_stochastic", "mdot_pncg")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pot_accel", description=__doc__)
    parser.add_argument(
        "--method", default="auto", type=str.lower, choices=_METHODS, help="default: auto"
    )
    parser.add_argument("--exact", action="store_true", help="take ot.emd and ot.emd2 too")
    parser.add_argument("--verbose", action="store_true", help="tell which way each call goes")
    parser.add_argument("script", type=Path, help="the program to run")
    parser.add_argument("args", nargs=argparse.REMAINDER, help="its own arguments")
    options = parser.parse_args()
    if not options.script.exists():
        parser.error(f"there is no script {str(options.script)!r}")
    if options.exact and options.method != "auto":
        parser.error("--exact needs the method auto")
    if options.verbose:
        logger = logging.getLogger("pot_accel")
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)
    _forget_the_empty_package()
    # Like a worker, this process imports us only once the script has imported POT.
    children.arrive(children.__file__, pickle.dumps((options.method, None, options.exact, {})))
    sys.argv = [str(options.script), *options.args]
    _search_beside(options.script)
    runpy.run_path(sys.argv[0], run_name="__main__")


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
