"""Run a script with POT's Sinkhorn replaced by one of our methods."""

import argparse
import logging
import runpy
import sys
from pathlib import Path

from . import enable, methods


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pot_accel", description=__doc__)
    parser.add_argument(
        "--method", default="auto", type=str.lower, choices=methods(), help="default: auto"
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
    enable(options.method, exact=options.exact)
    sys.argv = [str(options.script), *options.args]
    sys.path[0] = str(options.script.resolve().parent)
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
