"""
Colour transfer where POT fails
===============================

One photograph takes the colours of another. At ``reg=1e-4`` the kernel of POT's ``sinkhorn``
underflows, and what it returns is far from a transport plan.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import ot
from scipy.spatial import KDTree
from sklearn.datasets import load_sample_images

import pot_accel  # noqa: F401

source, target = (image / 255 for image in load_sample_images().images)
rng, n, reg = np.random.default_rng(0), 2000, 1e-4
X, Y = (rng.choice(image.reshape(-1, 3), n, replace=False) for image in (source, target))
a, M = ot.unif(n), ot.dist(X, Y)
nearest = KDTree(X).query(source)[1]


pictures = {"source": source, "target": target}
for method in ("sinkhorn", "auto"):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if method == "sinkhorn" else "error")
        P = ot.sinkhorn(a, a, M, reg, method=method)
    seconds = time.perf_counter() - start
    error = np.hypot(np.linalg.norm(P.sum(0) - a), np.linalg.norm(P.sum(1) - a))
    print(f"method={method!r:11} {seconds:5.2f} s   marginal error {error:.1e}")
    pictures[f"method={method!r}: marginal error {error:.0e}"] = (n * P @ Y).clip(0, 1)[nearest]

figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=True):
    ax.imshow(picture)
    ax.set_title(title)
    ax.axis("off")
figure.savefig("colour_transfer.png")
print("Saved colour_transfer.png")
