"""
Compare two data sets
=====================

Which parts of one photograph are like nothing in another? Each patch of 8 x 8 pixels is a point in
192 dimensions. Exact transport matches the two sets, and the cost that each patch pays shows where
they differ.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_images

import pot_accel

photographs = [image[:416:2, :624:2] / 255 for image in load_sample_images().images]
X, Y = (image.reshape(26, 8, 39, 8, 3).swapaxes(1, 2).reshape(-1, 192) for image in photographs)

result = pot_accel.solve(pot_accel.PointCloud(X, Y))
partners = len(X) * result.apply(Y)
print(f"The squared Wasserstein distance between the sets is {result.value:.1f}.")

figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
pictures = {
    "first": photographs[0],
    "second": photographs[1],
    "the first, from the patches of the second": partners.reshape(26, 39, 8, 8, 3)
    .swapaxes(1, 2)
    .reshape(208, 312, 3)
    .clip(0, 1),
    "the distance that each patch moves": np.linalg.norm(X - partners, axis=1).reshape(26, 39),
}
for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=True):
    ax.imshow(picture)
    ax.set(title=title, xticks=[], yticks=[])
