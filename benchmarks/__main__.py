"""Run benchmarks, and write the tables and plots that the docs show."""

import argparse
import importlib
from pathlib import Path

from .cases import CASES
from .report import Report

SUITES = {
    "race": "race:run",
    "dense": "dense:run",
    "programs": "programs:run",
    "gradients": "gradients:run",
    "large": "large:run",
    "scaling": "large:run_scaling",
    "cluster": "cluster:run",
    "constants": "constants:run",
    "soak": "soak:run",
    "shapes": "shapes:run",
    "small": "small:run",
    "pairs": "pairs:run",
    "sliced": "sliced:run",
    "clouds": "clouds:run",
    "peers": "clouds:run_race",
    "largest": "clouds:run_largest",
    "alignment": "alignment:run",
    "losses": "alignment:run_losses",
    "fugw": "alignment:run_fugw",
    "jobs": "jobs:run",
    "named": "named:run",
    "tiny": "tiny:run",
    "startup": "startup:run",
    "exact": "exact:run",
    "unbalanced": "unbalanced:run",
    "barycenters": "barycenters:run",
    "gromov": "gromov:run",
    "partial": "partial:run",
    "device": "device:run",
    "papers": "papers:run",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=list(CASES), help="of the race"
    )
    parser.add_argument("--limit", type=float, default=15, help="seconds for a peer in the race")
    parser.add_argument("--device", help="for POT and us: a torch device such as cuda, or cupy")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--repeats", type=int, default=3, help="the number of seeds")
    parser.add_argument("--count", type=int, default=2000, help="the calls of `shapes`")
    parser.add_argument("--embeddings", help="for `clouds`: a .npy file of real ones")
    parser.add_argument("--output", default=Path(__file__).parents[1] / "docs" / "results")
    options = parser.parse_args()
    options.seeds = range(options.seed, options.seed + options.repeats)
    report = Report(options.output)
    report.machine()
    for suite in options.suites:
        module, function = SUITES[suite].split(":")
        getattr(importlib.import_module(f"{__package__}.{module}"), function)(report, options)


if __name__ == "__main__":
    main()
