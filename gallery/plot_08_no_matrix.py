"""
Two images without a matrix
===========================

Between two images of 160 x 160 pixels the cost matrix would take 5 GB. A ``Grid`` never forms it,
and ``apply`` tells where the plan sends each pixel's brightness.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_sample_images

import pot_accel

side = 160
images = [image[53:373:2, 160:480:2].mean(2) ** 2 for image in load_sample_images().images]
a, b = (image / image.sum() for image in images)
result = pot_accel.solve(pot_accel.Grid((side, side)), a, b, reg=2e-4)

pixels = np.indices((side, side)).reshape(2, -1).T
destinations = result.apply(pixels) / result.marginal_a.clip(1e-300)[:, None]
middles = (pixels + destinations).T / 2
halfway = gaussian_filter(
    np.histogram2d(*middles, 3 * side, [[0, side]] * 2, weights=a.ravel())[0], 2.5
)

_, axes = plt.subplot_mosaic("ABC;DDD", figsize=(9, 6), layout="constrained")
for name, title, image in zip("ABC", ("source", "halfway", "target"), (a, halfway, b), strict=True):
    axes[name].imshow(np.sqrt(image), cmap="gray")
    axes[name].set_title(title)
    axes[name].axis("off")
pot_accel.plot_convergence(result, axes["D"])
plt.show()
