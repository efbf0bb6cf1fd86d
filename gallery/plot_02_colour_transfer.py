"""
Colour transfer where POT fails
===============================

One photograph takes the colours of another. At a small ``reg`` the kernel of POT's ``sinkhorn``
underflows, and what it returns is no transport plan. Its ``sinkhorn_log`` does not underflow, but
needs thousands of slow iterations.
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
rng, n, reg = np.random.default_rng(0), 100, 2.5e-4
X, Y = (rng.choice(image.reshape(-1, 3), n, replace=False) for image in (source, target))
a, M = ot.unif(n), ot.dist(X, Y)
nearest = KDTree(X).query(source)[1]

pictures = {"source": source, "target": target}
for owner, method in ("POT", "sinkhorn"), ("POT", "sinkhorn_log"), ("pot_accel", "auto"):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if owner == "POT" else "error")
        P = ot.sinkhorn(a, a, M, reg, method=method, numItermax=10**6, stopThr=1e-4)
    seconds = time.perf_counter() - start
    misplaced = (abs(P.sum(0) - a).sum() + abs(P.sum(1) - a).sum()) / 2
    verdict = "right" if misplaced < 0.01 else f"UNUSABLE: {misplaced:.0%} of the mass is misplaced"
    print(f"{owner:9} method={method!r:14} {seconds:6.3f} s   {verdict}")
    title = f"{owner}, {method}: {seconds:.3f} s, {verdict.partition(':')[0].lower()}"
    pictures[title] = (n * P @ Y).clip(0, 1)[nearest]

figure, axes = plt.subplot_mosaic(".AABB.;CCDDEE", figsize=(10.5, 5.4), layout="constrained")
for ax, (title, picture) in zip(axes.values(), pictures.items(), strict=True):
    ax.imshow(picture)
    ax.set_title(title)
    ax.axis("off")
figure.savefig("colour_transfer.png")
print("Saved colour_transfer.png")
