"""The arguments of Gromov-Wasserstein, checked."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays.blocks import ALL, Index, contiguous
from ..arrays.kind import ArrayKind, to_host
from ..costs.cloud import CloudCost
from ..geometry import PointCloud
from ..guards import memory
from ..guards.errors import InputError, InputTypeError
from ..inputs.costs import cloud_cost, is_dense
from ..inputs.weights import checked_weights, mass_slack, moved_mass, require_equal_masses
from ..problems.formulations import Formulation, Partial
from ..result import Result

LARGEST = 1e140  # of an entry, so that sums of squares do not overflow
_HEAVIEST = 1e60  # of a mass, which the loss squares too
KL_FLOOR = 1e-18  # It is added under each logarithm, as in POT.
_PROHIBITIVE = 1e12  # times any other gradient
_START_SLACK = 1e-4  # the l1 error of a start's marginals, over the mass

Space = np.ndarray | CloudCost


class Spaces(NamedTuple):
    """Two weighted spaces, and the costs between their points, in float64."""

    Ca: Any
    Cb: Any
    M: Any
    """None if the problem is not fused. Each of the three is a matrix or a `CloudCost`."""
    a: np.ndarray
    b: np.ndarray
    mass: float
    alpha: float
    squares: tuple[np.ndarray, np.ndarray] | None = None
    """For another loss than the square: what takes the place of ``Ca**2`` and ``Cb**2`` in it."""

    @classmethod
    def checked(
        cls, arrays: tuple[Any, ...], alpha: Any, kind: ArrayKind, is_balanced: bool = True
    ) -> "Spaces":
        """The entries of matrices are checked later, by a pass that is needed anyway."""
        Ca, Cb, M, a, b = arrays
        Ca, Cb, alpha = _within("Ca", Ca, kind), _within("Cb", Cb, kind), _alpha(alpha)
        shape, slack = (Ca.shape[0], Cb.shape[0]), mass_slack(a, b)
        if M is not None and (M := _costs("M", M, kind)).shape != shape:
            raise InputError(f"`M` must have shape {shape} to match `Ca` and `Cb`, got {M.shape}.")
        (a, mass), (b, other) = checked_weights("a", a, shape, 0), checked_weights("b", b, shape, 1)
        if is_balanced:
            require_equal_masses(mass, other, slack, "Normalise them.")
        if not 1 / _HEAVIEST <= min(mass, other) <= max(mass, other) <= _HEAVIEST:
            raise InputError(f"The loss would be out of range at a mass of {mass:g}. Normalise it.")
        b = b if mass == other or not is_balanced else b * (mass / other)
        return cls(Ca, Cb, M, a, b, mass, 1.0 if M is None else alpha)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.a), len(self.b)

    def within(self, side: int) -> np.ndarray:
        return np.asarray(self.Cb if side else self.Ca)

    def square(self, side: int) -> np.ndarray:
        return self.squares[side] if self.squares else self.within(side) ** 2

    def with_kl_loss(self) -> tuple["Spaces", float]:
        """``x log(x / y) - x + y`` has a square's cross term, for ``s x`` and ``log(y) / (2 s)``.

        The scale ``s``, which is returned too, gives both sides the same variance.
        """
        spaces = self.as_matrices()
        spaces._replace(M=None).require_finite()
        Ca, Cb = spaces[:2]
        if min(Ca.min(), Cb.min()) < 0:
            raise InputError("The KL loss needs `Ca` and `Cb` without negative entries.")
        logs, squares = np.log(Cb + KL_FLOOR) / 2, (Ca * np.log(Ca + KL_FLOOR) - Ca, Cb)
        scale = (logs.std() / Ca.std()) ** 0.5 if np.ptp(logs) and np.ptp(Ca) else 1.0
        return spaces._replace(Ca=scale * Ca, Cb=logs / scale, squares=squares), scale

    def with_priced_prohibitions(self) -> tuple["Spaces", np.ndarray | None]:
        """With a prohibitive price for each ``inf`` in ``M``, and where those were, if anywhere."""
        if not (isinstance(self.M, np.ndarray) and self.M.max() == np.inf):
            return self, None
        spaces, is_forbidden = self.as_matrices(), np.isposinf(self.M)
        alpha = min(self.alpha, 1 - 2.0**-53)  # Without any weight on `M`, nothing would be.
        size = abs(self.M).max(initial=0, where=~is_forbidden) + spaces.largest_gradient()
        price = _PROHIBITIVE * (size or 1.0) / (1 - alpha)
        return spaces._replace(M=np.where(is_forbidden, price, self.M), alpha=alpha), is_forbidden

    def largest_gradient(self) -> float:
        """A bound on the entries of the quadratic term's gradient, for matrices."""
        size = sum(abs(self.square(k)).max() + abs(self.within(k)).max() ** 2 for k in (0, 1))
        return float(2 * self.alpha * max(self.mass, self.b.sum()) * size)

    def linear(self, plan: np.ndarray) -> float:
        """The loss's linear term."""
        return 0.0 if self.M is None else (1 - self.alpha) * float(np.vdot(self.M, plan))

    def as_matrices(self) -> "Spaces":
        """With a matrix for each cloud."""
        if CloudCost not in map(type, self[:3]):
            return self
        Ca, Cb, M = (_whole(x) if isinstance(x, CloudCost) else x for x in self[:3])
        return self._replace(Ca=Ca, Cb=Cb, M=M)

    def supports(self) -> tuple[Index, Index] | None:
        """The index of the points of positive weight in a plan, unless that is all of them."""
        if np.count_nonzero(self.a) + np.count_nonzero(self.b) == sum(self.shape):
            return None
        rows, columns = np.ix_(self.a > 0, self.b > 0)
        return rows, columns

    def restricted(self, rows: np.ndarray, columns: np.ndarray) -> "Spaces":
        """The matrices between the points of `supports`."""
        self.require_finite()
        i, j = (rows, rows.T), (columns.T, columns)
        M = None if self.M is None else self.M[rows, columns]
        squares = self.squares and (self.squares[0][i], self.squares[1][j])
        a, b = self.a[rows[:, 0]], self.b[columns[0]]
        return self._replace(Ca=self.Ca[i], Cb=self.Cb[j], M=M, a=a, b=b, squares=squares)

    def require_finite(self) -> None:
        """Raise if an entry of a matrix is NaN, infinite or huge."""
        for name, C in {"Ca": self.Ca, "Cb": self.Cb, "M": self.M}.items():
            if C is not None and not (is_valid := abs(C) <= LARGEST).all():
                i, j = np.argwhere(~is_valid)[0]
                raise InputError(
                    f"`{name}` must be finite and at most {LARGEST:g} in size, but "
                    f"{name}[{i}, {j}] is {C[i, j]}."
                )

    def require_resolvable(self) -> None:
        """Raise if the squares of all costs underflow."""
        if self.M is None and 0 < (top := max(abs(C).max() for C in self[:2])) < 1 / LARGEST:
            raise InputError(f"`Ca` and `Cb` are too small to square: {top:g} at most. Scale them.")

    def checked_start(self, init: Any, formulation: Formulation) -> Any:
        """A plan to start from, as a matrix or a result."""
        if isinstance(init, Result):
            sums = [to_host("init", x) for x in init.marginals]
        else:
            init = _matrix("init", init.toarray() if scipy.sparse.issparse(init) else init)
            sums = [init.sum(1), init.sum(0)]
        if (shape := tuple(map(len, sums))) != self.shape:
            raise InputError(f"`init` must be a plan of shape {self.shape}, got {shape}.")
        excess = np.concatenate(sums) - np.append(self.a, self.b)
        if not formulation.is_balanced:
            is_valid = 0 < sums[0].sum() < np.inf and (isinstance(init, Result) or init.min() >= 0)
            if isinstance(formulation, Partial):
                mass = moved_mass(formulation.mass)
                is_valid &= excess.clip(0).sum() + abs(sums[0].sum() - mass) <= _START_SLACK * mass
            if not is_valid:
                raise InputError(
                    "`init` must be a non-negative plan, of the mass `partial` if given."
                )
            return init
        error = abs(excess).sum() / self.mass
        if not (error <= _START_SLACK and (isinstance(init, Result) or init.min() >= 0)):
            raise InputError(
                "`init` must be a non-negative plan whose marginals are `a` and `b`. Its own are "
                f"off by {error:.2g} of the mass: pot_accel.round_plan makes them exact."
            )
        return init


def _within(name: str, value: Any, kind: ArrayKind) -> Space:
    """The costs within one space."""
    C = _costs(name, value, kind)
    if isinstance(C, CloudCost) and not np.array_equal(C.X[ALL], C.Y[ALL]):
        raise InputError(f"`{name}` must be PointCloud(X, X), with the same points twice.")
    if C.shape[0] != C.shape[1]:
        raise InputError(f"`{name}` must be a square matrix, got shape {C.shape}.")
    return C


def _costs(name: str, value: Any, kind: ArrayKind) -> Space:
    if isinstance(value, PointCloud):
        return cloud_cost(value, kind, value.max_memory)
    if not is_dense(value):
        raise InputTypeError(
            f"`{name}` must be a dense matrix or a PointCloud, got {type(value).__name__}."
        )
    return _matrix(name, value)


def _matrix(name: str, value: Any) -> np.ndarray:
    matrix = to_host(name, value)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"`{name}` must be a non-empty matrix, got shape {matrix.shape}.")
    return contiguous(matrix.astype(np.float64, "C", copy=False))


def _whole(cloud: CloudCost) -> np.ndarray:
    memory.require_plan(cloud.shape)
    return contiguous(np.asarray(cloud.block(ALL, ALL), np.float64))


def _alpha(value: Any) -> float:
    if type(value) is not float:
        if value is None or isinstance(value, str) or (array := to_host("alpha", value)).size != 1:
            raise InputTypeError(f"`alpha` must be a number, got {value!r}.")
        value = float(array.reshape(()))
    if not 0 <= value <= 1:
        raise InputError(f"`alpha` must lie in [0, 1], got {value}.")
    return value
