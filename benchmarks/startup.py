"""What the import and a first call add to a fresh process that has imported POT."""

import subprocess
import sys

import numpy as np

_RUNS = 5
_PROGRAM = """
import time, numpy, ot
def resident():
    return 1024 * int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0])
M = numpy.random.default_rng(0).random(({n}, {n}))
before, start = resident(), time.perf_counter()
import pot_accel
pot_accel.solve(M, reg={reg})
print(time.perf_counter() - start, (resident() - before) / 1e6)
"""


def _first_call(n, reg):
    command = [sys.executable, "-c", _PROGRAM.format(n=n, reg=reg)]
    runs = [subprocess.check_output(command).split() for _ in range(_RUNS)]
    return np.median(np.array(runs, float), axis=0)


def run(report, options):
    """Medians over several processes. On Linux only."""
    rows = (
        [f"n = {n}, reg = {reg}", *_first_call(n, reg)]
        for n, reg in ((100, 0.05), (100, 0), (1000, 0.05))
    )
    report.table("startup", ["the import and a first call", "seconds", "MB that stay"], rows)
