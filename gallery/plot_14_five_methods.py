"""
The five methods beside Sinkhorn's
==================================

One problem between the colours of two photographs, at a small ``reg``. A sweep is the work of one
Sinkhorn iteration, so the left side compares the algorithms, and the right side the programs.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_sample_images

import pot_accel

rng = np.random.default_rng(0)
M = ot.dist(*(rng.choice(image.reshape(-1, 3), 500) / 255 for image in load_sample_images().images))
names = "sinkhorn", "sor", "rna", "newton", "greedy_stochastic", "mdot_pncg"
results = [pot_accel.solve(M, reg=2e-3, method=name) for name in names]

_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
for ax, against in zip(axes, ("sweeps", "seconds"), strict=True):
    pot_accel.plot_convergence(results, ax, against).set_xscale("log")
plt.show()
