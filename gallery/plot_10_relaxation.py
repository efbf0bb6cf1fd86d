"""
What the relaxation does
========================

Overrelaxation goes past each of Sinkhorn's half steps by a factor between 1 and 2. Theory gives the
rate for every factor, with a sharp optimum that the default approaches while running.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_sample_images

import pot_accel

rng = np.random.default_rng(0)
M = ot.dist(*(rng.choice(image.reshape(-1, 3), 500) / 255 for image in load_sample_images().images))
reg = 5e-3


def sor(**options):
    return pot_accel.solve(M, reg=reg, method="sor", anneal=False, tol=1e-12, **options)


rate = pot_accel.sinkhorn_rate(sor().plan)
best = pot_accel.optimal_relaxation(rate)
runs = {f"{omega:.2f}": sor(relaxation=omega) for omega in (1.0, 1.3, 1.6, best, 1.95)}

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
pot_accel.plot_convergence({**runs, "default": sor()}, left)
omegas = np.linspace(1, 1.99, 300)
right.plot(omegas, [pot_accel.sor_rate(omega, rate) for omega in omegas], "k", label="theory")
observed = [(run.log["err"][-2] / run.log["err"][-52]) ** (1 / 50) for run in runs.values()]
right.plot(list(map(float, runs)), observed, "o", label="observed")
right.set(xlabel="relaxation", ylabel="error left by one iteration")
right.legend()
plt.show()
