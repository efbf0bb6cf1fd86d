"""A cloud's costs between tensors, in operations that torch can differentiate."""

from typing import Any

import torch


def distances(metric: Any, X: torch.Tensor, Y: torch.Tensor) -> Any:
    if callable(metric):
        return metric(X, Y)
    if metric == "cosine":
        X, Y = (torch.nn.functional.normalize(x, eps=0) for x in (X, Y))
        return 1 - X @ Y.T
    power = 1 if metric == "cityblock" else 2
    lengths = torch.cdist(X, Y, power, compute_mode="donot_use_mm_for_euclid_dist")
    return lengths**2 if metric == "sqeuclidean" else lengths
