"""
Domain adaptation, unchanged
============================

A classifier of digits meets images that are faint, and lie on a blotchy background.
POT's class-regularised transport has no ``method`` argument, and ``use`` reaches it all the same.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier

import pot_accel

X, y = load_digits(return_X_y=True)
Xs, ys, yt = X[::2], y[::2], y[1::2]
Xt = X[1::2] / 3 + 12 * np.random.default_rng(0).random(64)

start = time.perf_counter()
with pot_accel.use("auto"):
    model = ot.da.SinkhornLpl1Transport(reg_e=1e-3, reg_cl=0.1, norm="max")
    moved = model.fit(Xs=Xs, ys=ys, Xt=Xt).transform(Xs=Xs)
print(f"Fitted in {time.perf_counter() - start:.1f} s")

_, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
for ax, (name, points) in zip(axes, {"before": Xs, "after": moved}.items(), strict=True):
    accuracy = KNeighborsClassifier().fit(points, ys).score(Xt, yt)
    view = PCA(2).fit(np.r_[points, Xt])
    ax.scatter(*view.transform(Xt).T, c="lightgrey", s=14, label="target")
    ax.scatter(*view.transform(points).T, c=ys, cmap="tab10", s=7, label="source, by digit")
    ax.set(title=f"{name} transport: accuracy {accuracy:.0%}", xticks=[], yticks=[])
axes[0].legend()
plt.show()
