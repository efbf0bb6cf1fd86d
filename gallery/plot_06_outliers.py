"""
Matching with outliers
======================

Balanced transport must move every point, so a few outliers take partners from the others. With
``unbalanced=`` they lose their mass instead, and the rest are matched as if they were not there.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import pot_accel

rng = np.random.default_rng(0)
along = rng.uniform(0, np.pi, (2, 150, 1))
X, Y = np.concatenate([np.cos(along), np.sin(along)], 2) + rng.normal(0, 0.04, (2, 150, 2))
Y += [0, 0.4]
X[:20] = rng.normal([0, -1.2], 0.15, (20, 2))  # the outliers

_, axes = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
for ax, rho in zip(axes, (None, 0.2), strict=True):
    result = pot_accel.solve(pot_accel.PointCloud(X, Y), reg=2e-3, unbalanced=rho)
    moved = result.marginal_a / result.marginal_a.max()
    ends = result.apply(Y) / result.marginal_a[:, None]
    ax.add_collection(LineCollection(np.stack([X, ends], 1), colors="0.4", lw=0.6, alpha=moved))
    ax.scatter(*X.T, s=12, label="source")
    ax.scatter(*Y.T, s=12, label="target")
    share = result.marginal_a[:20].sum() / result.marginal_a.sum()
    title = f"unbalanced={rho}: outliers send {share:.1%} of the mass"
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
axes[1].legend(loc="lower right")
plt.show()
