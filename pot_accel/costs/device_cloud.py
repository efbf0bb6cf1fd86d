"""Costs between points on a device, computed there tile by tile."""

import copy
import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ..arrays.blocks import ALL, Index, row_blocks
from ..arrays.device import DeviceOps
from ..arrays.ops import Array
from ..kernels.device import DeviceStorage, StreamedDeviceStorage
from ..kernels.storage import Anchor, Potentials, Storage
from .cloud import TILE_ENTRY_BYTES, TILE_SHARE, CloudCost
from .cost import LazyCost, Measurement, Priced
from .device import Exponents, paid, survey

_TILE_ENTRIES = 2**26  # larger tiles save no time
_DEFAULT_BUDGET = 2**30  # bytes; what is free on a device is mostly kept for the caller's model
_LOOPED_DIMENSION = 3  # above this a matrix product gives squared distances in fewer passes
_TOLERABLE = 5e-4  # nats by which the rounding of the largest cost may move its exponent

DeviceMetric = Callable[[Array, Array], Array]


class DeviceCloud(LazyCost):
    """The cost of ``source``, with a copy of its points on the device.

    Distances are float64 where the device has it, so that their rounding does not change the
    problem. A user's ``function`` is called in the working precision.
    """

    xp: DeviceOps

    def __init__(self, source: CloudCost, xp: DeviceOps, function: DeviceMetric | None) -> None:
        self.source, self.xp, self.shape, self._function = source, xp, source.shape, function
        self._wide = wide = xp if function else xp.widened()
        has_digits = source.metric == "sqeuclidean" and wide.eps < xp.eps
        self._expands = has_digits and source.X.shape[1] > _LOOPED_DIMENSION
        centre = source.Y[ALL].mean(0) if self._expands else None  # Norms cancel least there.
        self._X, self._Y = (wide.asarray(x.read(ALL, centre)) for x in (source.X, source.Y))
        self.rounding = 0.0 if function else (source.X.shape[1] + 2) * xp.eps
        self.budget = source.max_memory if source.max_memory < math.inf else _DEFAULT_BUDGET
        entries = int(TILE_SHARE * self.budget / TILE_ENTRY_BYTES)
        self._parts = row_blocks(self.shape, min(entries, _TILE_ENTRIES))

    def is_precise_at(self, reg: float) -> bool:
        """False if the device has only float32, and its distances are too coarse for ``reg``."""
        if self._function or self._wide.dtype == "float64":
            return True
        sides = np.ptp(np.concatenate([self.source.X[ALL], self.source.Y[ALL]]), axis=0)[None]
        diameter = CloudCost(sides, 0 * sides, self.source.metric, math.inf).block(ALL, ALL)
        return bool(self._wide.eps * diameter <= _TOLERABLE * reg)

    def block(self, rows: Index, columns: Index) -> Array:
        return self.xp.asarray(self._costs(rows, columns))

    def plan_block(self, gamma: float, potentials: Potentials, i: Index, j: Index) -> Array:
        f, g, df, dg = potentials
        exponents = Exponents.at(self._wide, gamma, f[i] + df[i], g[j] + dg[j])
        return self.xp.asarray(self._wide.exp(exponents.of(self._costs(i, j))))

    def restrict(self, rows: Index, columns: Index) -> "DeviceCloud":
        return DeviceCloud(self.source.restrict(rows, columns), self.xp, self._function)

    def released(self) -> "DeviceCloud":
        own = copy.copy(self)
        own.source = self.source.released()
        return own

    def shared_by(self, count: int) -> "DeviceCloud":
        share = CloudCost(self.source.X, self.source.Y, self.source.metric, self.budget / count)
        return DeviceCloud(share, self.xp, self._function)

    def validate(self) -> bool:
        parts = self._parts if self._function else []
        return sum(survey(self.xp, self._costs(rows, ALL), rows.start) for rows in parts) > 0

    def build(self, anchor: Anchor) -> Storage:
        xp, row_max = self.xp, self.max_logits(anchor.gamma, anchor.g, 1)
        top, g = xp.to_float64(row_max, anchor.g)
        exponents = Exponents.at(self._wide, anchor.gamma, -top, g)

        def tile(rows: slice) -> Array:
            return xp.exp_in_place(xp.asarray(exponents.of(self._costs(rows, ALL), rows)))

        nbytes = math.prod(self.shape) * np.dtype(xp.dtype).itemsize
        if nbytes > (1 - TILE_SHARE) * self.budget:
            return StreamedDeviceStorage(xp, tile, self._parts, row_max)
        K = xp.zeros(self.shape)
        for rows in self._parts:
            K[rows] = tile(rows)
        return DeviceStorage(xp, K, row_max)

    def measure(self, gamma: float, potentials: Potentials) -> Measurement:
        xp, wide, (f, g, df, dg) = self.xp, self._wide, potentials
        f, g = xp.to_float64(f, g)
        exponents = Exponents.at(wide, gamma, f, g)
        u, v = wide.exp(wide.asarray(df)), wide.exp(wide.asarray(dg))
        rows, columns, linear = [], wide.zeros(len(g)), 0.0
        for part in self._parts:
            M = self._costs(part, ALL)
            P = wide.exp_in_place(exponents.of(M, part))
            P *= u[part, None]
            P *= v
            rows.append(wide.sum(P, 1))
            columns, linear = columns + wide.sum(P, 0), linear + paid(wide, P, M).sum()
        return Measurement(xp.asarray(wide.concatenate(rows)), xp.asarray(columns), linear)

    def max_logits(self, gamma: float, potential: Array, axis: int) -> Array:
        wide, potential = self._wide, self._wide.asarray(potential)

        def tops(rows: slice) -> Array:
            logits = self._costs(rows, ALL) * -gamma
            logits += potential if axis else potential[rows, None]
            return wide.max(logits, axis)

        found = map(tops, self._parts)
        largest = wide.concatenate(list(found)) if axis else reduce(wide.maximum, found)
        return self.xp.asarray(largest)

    # Single entries, and sparse plans, come from the host's copy.

    def pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.source.pairs(rows, columns)

    def price(self, duals: Potentials, tolerance: float) -> Priced:
        return self.source.price(duals, tolerance)

    def truncated(self, anchor: Anchor) -> Storage:
        return self.source.truncated(anchor)

    def _costs(self, rows: Index, columns: Index) -> Array:
        wide, metric = self._wide, self.source.metric
        X, Y = self._X[wide.index(rows)], self._Y[wide.index(columns)]
        if self._function:
            return wide.asarray(self._function(X, Y))
        if self._expands:
            costs = (-2 * X) @ Y.T
            costs += wide.sum(X * X, 1)[:, None]
            costs += wide.sum(Y * Y, 1)
            return costs
        costs = wide.zeros((len(X), len(Y)))
        for axis in range(X.shape[1]):
            offsets = X[:, axis, None] - Y[:, axis]
            if metric == "cityblock":
                offsets = abs(offsets)
            else:
                offsets *= offsets
            costs += offsets
        return wide.sqrt(costs) if metric == "euclidean" else costs
