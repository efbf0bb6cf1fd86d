"""Fully corrective steps, for a descent whose limit lies within a face of the polytope of plans.

Conditional gradient zigzags towards such a limit, and its Frank-Wolfe gap falls only like the root
of the loss's fall. Here each step minimises the loss over all mixtures of the vertices so far,
which ends once they span that face (Von Hohenbalken's simplicial decomposition).
"""

from collections.abc import Callable

import numpy as np

from ..engine.stopping import Stop
from ..linalg.simplex import Flows

MOST_PLAIN_STEPS = 5000  # before these: half of POT's limit, which a zigzag would use up
PATIENCE = 10  # steps in a row that may gain nothing
_MOST_ATOMS = 256  # beyond which a step takes too long, and the mixture becomes a single atom
_FLAT = 1e-12  # a curvature below this share of the largest is rounding


class Mixture:
    """A plan as a convex combination of atoms: the plan that it started from, and vertices.

    ``gradient_at`` gives the gradient of a quadratic loss at a plan.
    """

    _vertices: list[Flows]
    _weights: np.ndarray
    _hessian: np.ndarray
    """That of the loss in the weights, for moves that are measured from the first atom."""

    def __init__(self, plan: np.ndarray, gradient_at: Callable[[np.ndarray], np.ndarray]) -> None:
        self.plan, self.gradient, self._gradient_at = plan, gradient_at(plan), gradient_at
        self._start_over()

    def add(self, vertex: Flows) -> float:
        """Go to a locally best mixture that may include this vertex. Returns the loss's fall."""
        if len(self._weights) == _MOST_ATOMS:
            self._start_over()
        self._vertices.append(vertex)
        at_vertex = self._gradient_at(vertex.as_matrix(self.plan.shape, np.float64))
        self._hessian = np.pad(self._hessian, (0, 1))
        self._hessian[-1] = self._hessian[:, -1] = self._slopes(at_vertex - self._first_gradient)
        weights = np.append(self._weights, 0)
        weights = _local_minimum(self._hessian, self._slopes(self.gradient), weights)

        is_kept = np.append(True, weights[1:] > 0)
        self._weights, self._hessian = weights[is_kept], self._hessian[np.ix_(is_kept, is_kept)]
        self._vertices = [x for x, kept in zip(self._vertices, is_kept[1:], strict=True) if kept]
        plan = self._weights[0] * self._first_plan
        for weight, (rows, columns, masses) in zip(self._weights[1:], self._vertices, strict=True):
            plan[rows, columns] += weight * masses
        gradient = self._gradient_at(plan)
        fall = float(np.vdot(gradient + self.gradient, self.plan - plan)) / 2
        self.plan, self.gradient = plan, gradient
        return fall

    def _start_over(self) -> None:
        self._first_plan, self._first_gradient = self.plan, self.gradient
        self._vertices = []
        self._weights, self._hessian = np.ones(1), np.zeros((1, 1))

    def _slopes(self, gradient: np.ndarray) -> np.ndarray:
        """The products of a gradient with the way from the first atom to each."""
        first = np.vdot(gradient, self._first_plan)
        return np.array([first, *(gradient[i, j] @ x for i, j, x in self._vertices)]) - first


def descend_to_stationary(
    mixture: Mixture,
    best_vertex: Callable[[], tuple[Flows, bool]],
    has_gained: Callable[[], bool],
    max_iter: float,
) -> Stop:
    """Add the best vertex for the mixture's gradient, until that comes with a gap that passes.

    ``has_gained`` is asked after each step whether the loss has fallen.
    """
    n_iter = n_idle = 0
    while n_idle <= PATIENCE:
        vertex, passes = best_vertex()
        if passes or n_iter >= max_iter:
            return Stop.CONVERGED if passes else Stop.BUDGET
        mixture.add(vertex)
        n_iter, n_idle = n_iter + 1, 0 if has_gained() else n_idle + 1
    return Stop.STALLED


def _local_minimum(hessian: np.ndarray, slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's steps among the atoms in use and the last, until one drops no atom."""
    used = np.flatnonzero(np.append(weights[:-1], 1))
    while len(used) > 1:
        used = used[np.argsort(-weights[used])]
        # The heaviest atom gives what the others gain.
        moves = np.vstack([-np.ones(len(used) - 1), np.eye(len(used) - 1)])
        curvatures, axes = np.linalg.eigh(moves.T @ hessian[np.ix_(used, used)] @ moves)
        pulls = -slopes[used] @ moves @ axes
        # Where the loss curves down or not at all, the step is so long that it drops an atom.
        least = _FLAT * max(abs(curvatures).max(), abs(pulls).max()) or 1.0
        step = moves @ (axes @ (pulls / np.maximum(curvatures, least)))
        limits = np.divide(weights[used], -step, out=np.full(len(used), np.inf), where=step < 0)
        length = min(limits.min(), 1.0)
        weights[used] = np.where(limits <= length, 0, weights[used] + length * step)
        slopes = slopes + length * (hessian[:, used] @ step)
        if not length < 1:
            break
        used = used[limits > length]
    return weights / weights.sum()
