"""Tables and figures, written where the docs include them from."""

import csv
import datetime
import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_PACKAGES = ("pot", "numpy", "torch", "jax", "ott-jax", "regot", "distributed")


class Report:
    """A folder of results."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def table(self, name, header, rows):
        """Print rows as they come, and save them."""
        done = []
        print(f"\n{name}: " + " | ".join(header), flush=True)
        for row in rows:
            done.append(row)
            print("  " + " | ".join(map(cell, row)), flush=True)
        with open(self.folder / f"{name}.csv", "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [header, *([cell(x) for x in row] for row in done)]
            )
        return done

    def figure(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=110)

    def machine(self):
        cpuinfo = Path("/proc/cpuinfo")
        text = cpuinfo.read_text() if cpuinfo.exists() else ""
        model = (
            text.partition("model name")[2].partition("\n")[0].strip("\t: ") or platform.processor()
        )
        versions = ", ".join(f"{name} {found}" for name in _PACKAGES if (found := _version(name)))
        (self.folder / "machine.txt").write_text(
            f"Measured on {datetime.date.today()} on {os.cpu_count()} cores ({model}), with Python "
            f"{platform.python_version()}, {versions}.\n"
        )


def _version(name):
    try:
        return version(name)
    except PackageNotFoundError:
        return None


def cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def subplots(*args, **options):
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained", figsize=options.pop("figsize", (9, 3.4)))
    return figure, figure.subplots(*args, **options)
