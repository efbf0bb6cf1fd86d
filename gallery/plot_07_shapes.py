"""
Interpolating between shapes
============================

A barycenter of images moves their mass, where an average would only fade one into the other. Each
picture here is the barycenter of the four corners, with bilinear weights.
"""

import matplotlib.pyplot as plt
import numpy as np

import pot_accel

side, steps = 48, 5
y, x = np.indices((side, side)) / (side - 1) - 0.5
radius = np.hypot(x, y)
ring = abs(radius - 0.33) < 0.07
cross = (np.minimum(abs(x), abs(y)) < 0.07) & (radius < 0.42)
triangle = (y < 0.3) & (y > 2 * abs(x) - 0.4)
discs = np.hypot(abs(x) - 0.25, y) < 0.15
shapes = np.array([shape / shape.sum() for shape in (ring, cross, triangle, discs)])

grid = pot_accel.Grid((side, side))
_, axes = plt.subplots(steps, steps, figsize=(6, 6), layout="constrained")
for (row, column), ax in np.ndenumerate(axes):
    down, right = row / (steps - 1), column / (steps - 1)
    weights = np.outer([1 - down, down], [1 - right, right]).ravel()
    result = pot_accel.barycenter(grid, shapes, weights, reg=1e-3, tol=1e-5)
    ax.imshow(result.barycenter, cmap="Blues")
    ax.axis("off")
plt.show()
