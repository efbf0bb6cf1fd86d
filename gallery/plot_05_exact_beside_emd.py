"""
Exact transport beside ot.emd
=============================

With ``reg=0`` the plan is an optimal matching, of the same cost as that of ``ot.emd``. Small
problems take the same time, and the gain grows with the size.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import ot
from matplotlib.collections import LineCollection

import pot_accel


def disc_and_ring(n):
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, n)
    ring = np.c_[np.cos(angles), np.sin(angles)] * rng.normal(1, 0.05, (n, 1))
    return rng.normal(0, 0.2, (n, 2)), ring


solvers = {
    "ot.emd": lambda M: ot.emd([], [], M, numItermax=10**8),
    "pot_accel.solve": lambda M: pot_accel.solve(M, reg=0).plan,
}
sizes, seconds = (250, 500, 1000, 2000), {name: [] for name in solvers}
for n in sizes:
    M = ot.dist(*disc_and_ring(n))
    for name, solve in solvers.items():
        start = time.perf_counter()
        plan = solve(M)
        seconds[name].append(time.perf_counter() - start)
        print(f"n = {n:4}  {name:15}  cost {(plan * M).sum():.12f}")

X, Y = disc_and_ring(500)
rows, columns = solvers["pot_accel.solve"](ot.dist(X, Y)).nonzero()

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.add_collection(LineCollection(np.stack([X[rows], Y[columns]], 1), colors="0.7", lw=0.4))
for points in X, Y:
    left.scatter(*points.T, s=5, zorder=2)
left.set(title="each point has one partner", aspect="equal", xticks=[], yticks=[])
for name, times in seconds.items():
    right.loglog(sizes, times, "o-", label=name)
right.set(xlabel="points", ylabel="seconds, one run")
right.set_xticks(sizes, sizes)
right.set_xticks([], minor=True)
right.legend()
plt.show()
