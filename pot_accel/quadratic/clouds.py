"""The gradient of the entropic iteration as a point cloud, where all costs are squared distances.

For centred points ``X``, the ``D`` of `quadratic.loss` is ``-2 X X'``, and ``r`` is ``|x|**2`` less
its mean. So up to offsets the gradient is ``-2 F K H'``. The rows of ``F`` are the features
``(x, r, u)`` of a point, where ``u`` are its coordinates in ``M``, and ``H`` has the same for the
other side. ``K`` is block diagonal, with ``8 alpha X' G Y``, ``2 alpha mass`` and ``1 - alpha``.
Splitting that product evenly gives two clouds whose squared distances are the gradient.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays.blocks import ALL
from ..arrays.kind import to_host
from ..costs.cloud import CloudCost
from ..geometry import PointCloud
from ..guards.errors import InputError
from ..result import Result
from .spaces import LARGEST, Spaces

_PROBES = 8  # random vectors, whose products with the plan's change estimate its norm
_ZERO = 1e-15  # a singular value below this share of the largest is rounding


def are_squared_distances(spaces: Spaces) -> bool:
    clouds = spaces[: 2 if spaces.M is None else 3]
    return all(isinstance(x, CloudCost) and x.metric == "sqeuclidean" for x in clouds)


class _Side:
    """The features of one side's points, as ``basis @ triangle``. Weightless points have none."""

    def __init__(self, X: np.ndarray, U: np.ndarray, shares: np.ndarray) -> None:
        X, U = (np.where(shares[:, None] > 0, x, 0) for x in (X, U))
        self.u_mean = shares @ U
        self.X, self.U = (np.where(shares[:, None] > 0, x - shares @ x, 0) for x in (X, U))
        squares = np.einsum("ij,ij->i", self.X, self.X)
        if not squares.max() <= LARGEST:
            raise InputError(f"The squared distances in a cloud must be at most {LARGEST:g}.")
        self.mean = 2 * float(shares @ squares)
        self.r = squares - self.mean / 2
        covariance = (shares * self.X.T) @ self.X
        self.variance = 4 * float(np.vdot(covariance, covariance)) + 2 * float(shares @ self.r**2)
        self.u_variance = float(shares @ np.einsum("ij,ij->i", self.U, self.U))
        self.features = np.column_stack([self.X, self.r, self.U])
        self.basis, self.triangle = np.linalg.qr(self.features)


class CloudGradient:
    """It holds nothing larger than the points."""

    def __init__(self, spaces: Spaces, start: Any, max_memory: float) -> None:
        Ca, Cb, M, a, b, mass, *_ = self._spaces = spaces
        X, Y = Ca.X[ALL], Cb.X[ALL]
        U, V = (X[:, :0], Y[:, :0]) if M is None else (M.X[ALL], M.Y[ALL])
        self._first, self._second = _Side(X, U, a / mass), _Side(Y, V, b / mass)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(b), _PROBES))
        self._columns = np.hstack([self._second.features, probes])
        self._max_memory = max_memory
        if start is None:
            self._product = np.outer(a / mass, b @ self._columns)
        elif isinstance(start, Result):
            self._product = to_host("init", start.apply(self._columns)).astype(np.float64)
        else:
            self._product = start @ self._columns
        self._next = self._product

    def cost(self) -> tuple[PointCloud, np.ndarray]:
        first, second, spaces = self._first, self._second, self._spaces
        K = scipy.linalg.block_diag(
            8 * spaces.alpha * self._cross_covariance(),
            2 * spaces.alpha * spaces.mass,
            (1 - spaces.alpha) * np.eye(first.U.shape[1]),
        )
        left, values, right = np.linalg.svd(first.triangle @ K @ second.triangle.T, False)
        rank = max(1, int(np.count_nonzero(values > _ZERO * values[0])))
        roots, balance = np.sqrt(values[:rank]), (len(first.X) / len(second.X)) ** 0.25
        X = first.basis @ (left[:, :rank] * roots * balance)
        Y = second.basis @ (right[:rank].T * roots / balance)
        return PointCloud(X, Y, max_memory=self._max_memory), np.einsum("ij,ij->i", Y, Y)

    def change_to(self, result: Result) -> float:
        self._next = result.apply(self._columns)
        change = (self._next - self._product)[:, -_PROBES:] / self._spaces.mass
        return float(np.linalg.norm(change)) / math.sqrt(_PROBES)

    def accept(self) -> None:
        self._product = self._next

    def values(self) -> tuple[float, float]:
        first, second, (*_, mass, alpha, _) = self._first, self._second, self._spaces
        W, d = self._cross_covariance(), second.X.shape[1]
        spread = first.variance + second.variance + (first.mean - second.mean) ** 2
        quadratic = mass * mass * spread
        quadratic -= 4 * mass * float(first.r @ self._product[:, d]) + 8 * float(np.vdot(W, W))
        apart = float(np.square(first.u_mean - second.u_mean).sum())
        linear = mass * (first.u_variance + second.u_variance + apart)
        linear -= 2 * float(np.vdot(first.U, self._product[:, d + 1 : -_PROBES]))
        return alpha * quadratic + (1 - alpha) * linear, (1 - alpha) * linear

    def _cross_covariance(self) -> np.ndarray:
        """``X' G Y``."""
        return self._first.X.T @ self._product[:, : self._second.X.shape[1]]
