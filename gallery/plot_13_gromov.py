"""
Aligning two shapes
===================

A spiral in the plane and one in space have no distances between them. Gromov-Wasserstein matches
them by the distances within each, and the plan carries the colours from one to the other.
"""

import matplotlib.pyplot as plt
import numpy as np

import pot_accel

rng = np.random.default_rng(0)
s, t = np.sqrt(rng.uniform(0.02, 1, (2, 600)))
X = np.c_[s * np.cos(9 * s), s * np.sin(9 * s)] + rng.normal(0, 0.02, (600, 2))
Y = np.c_[t * np.sin(9 * t), 0.5 * t, t * np.cos(9 * t)] + rng.normal(0, 0.02, (600, 3))

result = pot_accel.gromov(*(pot_accel.PointCloud(Z, Z, "euclidean") for Z in (X, Y)))
colours = result.apply_transpose(s) / result.marginal_b
print(f"loss {result.value:.2g} after {result.n_iter} steps")

figure = plt.figure(figsize=(9, 4.4), layout="constrained")
plane, space = figure.add_subplot(121), figure.add_subplot(122, projection="3d")
plane.scatter(*X.T, c=s, s=10)
plane.set(title="coloured along the spiral", aspect="equal", xticks=[], yticks=[])
space.scatter(*Y.T, c=colours, s=10)
space.set(title="coloured by the plan", xticks=[], yticks=[], zticks=[])
plt.show()
