"""The entropic map of a plan between points, which also takes points that it has not seen."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.blocks import row_blocks
from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import Array, backend_of
from ..compiled import threads
from ..geometry import PointCloud
from ..guards.errors import InputError
from ..inputs.costs import cloud_cost

_TILE_MEMORY = 2**26  # bytes, which keeps each tile of costs in cache
_TENSOR_BLOCK = 2**22  # entries


class EntropicMap(NamedTuple):
    """``x`` goes to the mean of ``Y`` under the odds ``exp(g - cost(x, Y) / reg)``."""

    Y: Array
    metric: Any
    reg: Any
    g: Array

    def __call__(self, points: Any, kind: ArrayKind) -> Array:
        points = points if hasattr(points, "shape") else to_host("points", points)
        shape, own = tuple(points.shape), tuple(self.Y.shape[1:])
        fits = callable(self.metric) or (shape[1:] or (1,)) == (own or (1,))
        if len(shape) not in (1, 2) or not fits:
            raise InputError(f"`points` must have shape (k, {(*own, 1)[0]}), got {shape}.")
        if backend_of(points).__name__ == "torch" and kind.name != "torch":
            kind = ArrayKind.of(points, at_least=kind.dtype)
        if not len(points):
            return kind.convert(np.empty((0, *own)))
        is_tracked = any(getattr(x, "requires_grad", False) for x in (points, *self))
        on_tensors = kind.name == "torch" and (is_tracked or kind.on_device)
        images = (self._of_tensors if on_tensors else self._on_host)(points, kind)
        return kind.convert(images if own else images[:, 0])

    def _on_host(self, points: Any, kind: ArrayKind) -> np.ndarray:
        cost = cloud_cost(PointCloud(points, self.Y, self.metric), kind, _TILE_MEMORY)
        g, Y = (np.array(to_host("Y", x), np.float64) for x in (self.g, self.Y))
        with threads.limited(None), np.errstate(all="ignore"):
            return cost.row_means(1 / to_host("reg", self.reg).item(), g, Y.reshape(len(Y), -1))

    def _of_tensors(self, points: Any, kind: ArrayKind) -> Array:
        """The backward pass computes each block again, and so holds only one."""
        import torch
        from torch.utils.checkpoint import checkpoint

        from ..costs.tensors import distances

        def of_block(X: Array, Y: Array, g: Array) -> Array:
            return torch.softmax(g - distances(self.metric, X, Y) / self.reg, 1) @ Y

        X, Y, g = (
            kind.convert(x if kind.owns(x) else to_host("points", x).copy())
            for x in (points, self.Y, self.g)
        )
        X, Y = X.reshape(len(X), -1), Y.reshape(len(Y), -1)
        blocks = row_blocks((len(X), len(Y)), _TENSOR_BLOCK)
        return torch.cat([checkpoint(of_block, X[i], Y, g, use_reentrant=False) for i in blocks])
