"""
Matching only a part
====================

Two bands of points overlap by half. With ``partial=`` only the given mass moves, and the plan
chooses it: the overlap first, and the far ends only if it must.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import pot_accel

rng = np.random.default_rng(0)
along = rng.uniform(0, 2, (2, 120, 1)) + np.array([0, 1])[:, None, None]
X, Y = np.concatenate([along, 0.3 * np.sin(2 * along)], 2) + rng.normal(0, 0.05, (2, 120, 2))
Y += [0, 0.5]

_, axes = plt.subplots(1, 3, figsize=(10, 2.2), layout="constrained")
for ax, mass in zip(axes, (0.2, 0.5, 0.9), strict=True):
    pairs = pot_accel.solve(pot_accel.PointCloud(X, Y), partial=mass).sparse_plan.tocoo()
    ax.add_collection(
        LineCollection(np.stack([X[pairs.row], Y[pairs.col]], 1), colors="0.5", lw=0.5)
    )
    ax.scatter(*X.T, s=8)
    ax.scatter(*Y.T, s=8)
    ax.set(title=f"partial={mass}", aspect="equal", xticks=[], yticks=[])
plt.show()
