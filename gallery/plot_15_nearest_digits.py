"""
The nearest digits by transport
===============================

Each handwritten digit is a histogram over its pixels. ``pairwise`` finds the nearest among 1,000
others, and skips most pairs by a lower bound.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

import pot_accel

digits = load_digits()
images = digits.images / digits.images.sum((1, 2), keepdims=True)
known, queries = images[:1000], images[-40:]
graph = pot_accel.pairwise(queries, known, pot_accel.Grid((8, 8)), nearest=5)

labels = digits.target[graph.indices].reshape(-1, 5)
print(f"The nearest has the right label for {(labels[:, 0] == digits.target[-40:]).mean():.0%}.")

figure, axes = plt.subplots(4, 6, figsize=(7, 5.2), layout="constrained")
for query, row, line in zip(queries, graph, axes, strict=False):
    titles = ["query", *(f"{value:.4f}" for value in row.data)]
    for ax, image, title in zip(line, [query, *known[row.indices]], titles, strict=True):
        ax.imshow(image, cmap="gray_r")
        ax.set(title=title, xticks=[], yticks=[])
