"""Linear systems in the Hessians of `linalg.coupled`."""

from functools import partial

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dtrtri

from ..arrays.ops import HOST, Array, Ops
from ..guards import heartbeat
from .cg import Iterate, Operator, conjugate_gradients
from .coupled import Coupled, Debiased
from .hessian import Hessian
from .solver import HessianSolver

_RIDGE = 1e-12  # times the diagonal: a block's least eigenvalue is zero, but for rounding
_PRODUCT_SPEEDUP = 4  # a multiplication in a factor is this much quicker than one in an iteration
_CALL_WORK = 200_000  # multiplications that take as long as Python's share of an iteration
_BLOCK_WORK = 50_000  # the same for its share of each plan's factor
_LEAST_PRICE = 5  # iterations that take as long as Python's share of a factorisation
_REFINEMENTS = 10  # the most iterations with a factor, which remove what rounding has left


class CoupledSolver:
    """Iterates on the diagonal until that costs more than dense factors, and then uses those."""

    def __init__(self, xp: Ops, preconditioner: str, in_float32: bool) -> None:
        self._iterative = HessianSolver(xp, preconditioner, in_float32)
        self._may_factorise, self._is_slow = preconditioner == "auto", False

    def solve(self, hessian: Hessian, rhs: Array, rtol: float, max_iter: int) -> Iterate:
        """See `LinearSolver.solve`."""
        assert isinstance(hessian, Coupled | Debiased)
        plans = hessian.dense_plans
        if not (plans and self._may_factorise and (price := _price(hessian)) < max_iter):
            return self._iterative.solve(hessian, rhs, rtol, max_iter)
        spent = 0
        if not self._is_slow:
            found = self._iterative.solve(hessian, rhs, rtol, price)
            if found.converged or heartbeat.beat():
                return found
            self._is_slow, spent = True, found.n_iter
        rhs = hessian.reduced(rhs)
        goal, inverse = rtol * rtol * rhs.dot(rhs), _inverse(hessian, plans())
        refine = conjugate_gradients if hessian.definite else _refined
        found = refine(HOST, hessian.dot, inverse, rhs, goal, _REFINEMENTS)
        return found._replace(n_iter=spent + found.n_iter)


def _price(hessian: Coupled | Debiased) -> int:
    """The iterations that take as long as a factorisation."""
    (rows, columns), count = hessian.plan.shape, len(hessian.weights)
    m = columns // count
    work = (rows + 2 * columns) * m * m / _PRODUCT_SPEEDUP + count * _BLOCK_WORK
    return _LEAST_PRICE + int(work / (rows * m + _CALL_WORK))


def _inverse(hessian: Coupled | Debiased, plans: list[np.ndarray]) -> Operator:
    """The exact inverse, by eliminating each plan's block.

    Block ``k`` has the equation ``H[k] @ x[k] = rhs[k] + w[k] * y``, with one ``y`` for all. So
    ``h = sum(w[k] * x[k])`` is ``free + S @ y``, where ``S`` sums ``w[k]**2 * inverse(H[k])``.
    A constraint makes ``h`` zero. With a symmetric plan, ``y`` is its Hessian times ``h``.
    """
    weights, diagonals = hessian.weights, hessian.diagonal.reshape(len(plans), -1)
    count, m = np.count_nonzero(weights), diagonals.shape[1]
    inverses = np.stack([_block_inverse(plans[k], diagonals[k]) for k in range(count)])
    system, shares = np.tensordot(weights[:count, 0] ** 2, inverses, 1), weights / diagonals
    scale = 1 / np.sqrt(norms := (weights * shares).sum(0))
    if isinstance(hessian, Debiased):
        own = hessian.symmetric_block(plans[-1])
        system = np.block([[system, -np.eye(m)], [-np.eye(m), own]])
        scale = np.concatenate([scale, 1 / scale])
    # It is nearly singular, and a product with its inverse would not be stable.
    *factor, _ = dgetrf(_without_tiny(scale[:, None] * system * scale))

    def solve(rhs: np.ndarray) -> np.ndarray:
        x, each = np.zeros(diagonals.shape), partial(np.einsum, "kij,kj->ki", inverses)
        x[:count] = each(rhs.reshape(x.shape)[:count])
        free = np.concatenate([(weights * x).sum(0), np.zeros(len(scale) - m)])
        y, h = np.split(-scale * dgetrs(*factor, scale * free)[0], [m])
        x[:count] += each(weights[:count] * y)
        drift = (weights * x).sum(0) - (h if len(h) else 0)  # from rounding
        return np.asarray(x - shares * (drift / norms)).ravel()

    return solve


def _block_inverse(P: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    rooted = P / np.sqrt(P.sum(1, keepdims=True))
    diagonal = (1 + _RIDGE) * np.maximum(diagonal, P.sum(0))
    scale = 1 / np.sqrt(diagonal)
    rooted = _without_tiny(rooted * scale)
    factor, failed = dpotrf(np.eye(len(scale)) - rooted.T @ rooted)
    root = np.diag(scale) if failed else scale[:, None] * _without_tiny(dtrtri(factor)[0])
    return np.asarray(root @ root.T)


def _without_tiny(matrix: np.ndarray) -> np.ndarray:
    """A matrix with a diagonal near one, less the entries whose products might be subnormal."""
    return np.where(abs(matrix) < HOST.eps**2, 0.0, matrix)


def _refined(
    xp: Ops, operator: Operator, inverse: Operator, rhs: Array, goal: Array, max_iter: int
) -> Iterate:
    """As `conjugate_gradients`, by iterative refinement, which needs no definite operator."""
    x = inverse(rhs)
    residual, n_iter = rhs - operator(x), 1
    while (square := xp.dot(residual, residual)) > goal and n_iter < max_iter:
        better, n_iter = x + inverse(residual), n_iter + 1
        if not xp.dot(smaller := rhs - operator(better), smaller) < square:
            break
        x, residual = better, smaller
    return Iterate(x, residual, n_iter, bool(square <= goal))
