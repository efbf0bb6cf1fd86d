"""Partial Gromov-Wasserstein, in the forms that the two loops of the balanced problem take."""

import numpy as np

from ..problems.partial import with_spare_points
from ..result import Result
from .loss import Loss, Structure
from .spaces import Spaces
from .tensor import Tensor


def first_plan(spaces: Spaces, mass: float) -> np.ndarray:
    return np.outer(spaces.a, spaces.b * (mass / spaces.mass / spaces.b.sum()))


class BorderedLoss(Loss):
    """A spare row and a spare column take up the weight that is not moved, and add no loss.

    The marginals of the rest can then change. So nothing is centred, and each side's own square is
    a further term of ``A``.
    """

    def __init__(self, spaces: Spaces, mass: float) -> None:
        self._tensor, self._shape = Tensor(spaces), spaces.shape
        (n, m), alpha = spaces.shape, spaces.alpha
        a, b = with_spare_points(spaces.a, spaces.b, mass)
        self.spaces = spaces._replace(a=a, b=b, mass=float(a.sum()))
        self.first, self.second = (self._structure(spaces, k, len(w)) for k, w in enumerate((a, b)))
        self.weight, self.constant = -4 * alpha, 0.0
        self.scale = alpha * mass * mass * (self.first.variance + self.second.variance)
        self.linear = np.zeros(self.spaces.shape)
        if spaces.M is not None:
            self.linear[:n, :m] = (1 - alpha) * spaces.M
        # Mass between the two spares would let the rest move more.
        self.linear[n:, m:] = 2 * (abs(self.linear.min()) + spaces.largest_gradient()) or 1.0

    def bordered(self, plan: np.ndarray) -> np.ndarray:
        (n, m), whole = self._shape, np.zeros(self.spaces.shape)
        whole[:n, :m] = plan
        whole[:n, m:] = (self.spaces.a[:n] - plan.sum(1)).clip(0)[:, None]
        whole[n:, :m] = (self.spaces.b[:m] - plan.sum(0)).clip(0)
        return whole

    def gradient(self, G: np.ndarray) -> np.ndarray:
        (n, m), gradient = self._shape, self.linear.copy()
        gradient[:n, :m] += self.spaces.alpha * self._tensor.gradient(G[:n, :m])
        return gradient

    def _structure(self, spaces: Spaces, side: int, size: int) -> Structure:
        C, square, weights = spaces.within(side), spaces.square(side), (spaces.a, spaces.b)[side]
        own = (square + square.T) / 2, 1.0
        terms = [(C + C.T) / 2, *((-own[1] / 2, -own[0] / 2) if side else own)]
        terms += [] if self._tensor.is_symmetric else [(C - C.T) / 2]
        parts = np.zeros((len(terms), size, size))
        for part, term in zip(parts, terms, strict=True):
            part[: len(C), : len(C)] = term
        return Structure.of(C, weights / weights.sum())._replace(parts=parts)


class PartialGradient:
    """A `Linearisation` for the entropic iteration."""

    def __init__(self, spaces: Spaces, mass: float, start: np.ndarray | None) -> None:
        self._spaces, self._mass, self._tensor = spaces, mass, Tensor(spaces)
        self._next = first_plan(spaces, mass) if start is None else start
        self.accept()

    def cost(self) -> tuple[np.ndarray, float]:
        M, alpha = self._spaces.M, self._spaces.alpha
        return self._gradient if M is None else alpha * self._gradient + (1 - alpha) * M, 0.0

    def change_to(self, result: Result) -> float:
        self._next = result.plan
        return float(np.linalg.norm(self._next - self._plan)) / self._mass

    def accept(self) -> None:
        self._plan: np.ndarray = self._next
        self._gradient = self._tensor.gradient(self._plan)

    def values(self) -> tuple[float, float]:
        linear = self._spaces.linear(self._plan)
        return linear + self._spaces.alpha * float(np.vdot(self._gradient, self._plan)) / 2, linear
