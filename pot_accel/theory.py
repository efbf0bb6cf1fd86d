"""Rates of convergence of Sinkhorn's iteration and of its overrelaxation.

The sources are Thibault et al., "Overrelaxed Sinkhorn-Knopp Algorithm for Regularized Optimal
Transport", and Lehmann et al., "A note on overrelaxation in the Sinkhorn algorithm". The functions
take NumPy arrays, and a *rate* is the factor by which one iteration shrinks the error.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, eigsh

from .guards import checks

__all__ = ["birkhoff_ratio", "optimal_relaxation", "relaxation_range", "sinkhorn_rate", "sor_rate"]

_LANCZOS_VECTORS = 40  # twice ARPACK's default, because the top of the spectrum is crowded
_LANCZOS_TOL = 1e-8  # of the residual; the eigenvalue is far closer


def sinkhorn_rate(plan: ArrayLike) -> float:
    """The asymptotic rate of Sinkhorn's iteration towards a plan.

    Parameters
    ----------
    plan : array, shape (n, m)
        The solution, or an iterate near it.

    Returns
    -------
    float
        The squared second singular value of the plan scaled by the roots of its marginals.

    Examples
    --------
    >>> round(pot_accel.sinkhorn_rate([[0.4, 0.1], [0.1, 0.4]]), 6)
    0.36
    """
    P = _matrix("plan", plan)
    if not (np.isfinite(P).all() and P.min() >= 0 and P.any()):
        raise ValueError("`plan` must be finite, non-negative and not all zero.")
    P = P[np.ix_(P.any(1), P.any(0))]
    rows = P.sum(1)
    return second_eigenvalue(lambda x: P @ x / rows @ P, P.sum(0))


def optimal_relaxation(rate: float) -> float:
    r"""The relaxation :math:`2 / (1 + \sqrt{1 - \text{rate}})` that converges fastest.

    Parameters
    ----------
    rate : float
        Sinkhorn's rate, in [0, 1].

    Examples
    --------
    >>> pot_accel.optimal_relaxation(0.9375)
    1.6
    """
    _check_rate(rate)
    return 2 / (1 + math.sqrt(1 - rate))


def sor_rate(relaxation: float, rate: float) -> float:
    """The asymptotic rate of overrelaxation (Thibault et al., eq. 32).

    Parameters
    ----------
    relaxation : float
        In (0, 2).
    rate : float
        Sinkhorn's rate, in [0, 1].

    Examples
    --------
    >>> pot_accel.sor_rate(1.0, 0.25), pot_accel.sor_rate(1.5, 0.25)
    (0.25, 0.5)
    """
    checks.number("relaxation", relaxation, 0, 2)
    _check_rate(rate)
    discriminant = relaxation**2 * rate - 4 * (relaxation - 1)
    if discriminant <= 0:
        return relaxation - 1
    return (relaxation * math.sqrt(rate) + math.sqrt(discriminant)) ** 2 / 4


def birkhoff_ratio(M: ArrayLike, reg: float) -> float:
    """Birkhoff's contraction ratio of ``exp(-M / reg)`` (Lehmann et al., eq. 8).

    Its square bounds Sinkhorn's rate from above. It takes ``n * m * min(n, m)`` operations.

    Parameters
    ----------
    M : array, shape (n, m)
        The costs. If any is infinite, the ratio is 1.
    reg : float
        The regularisation.

    Examples
    --------
    >>> round(pot_accel.birkhoff_ratio([[0, 1], [1, 0]], 1.0), 6)  # tanh(1 / 2)
    0.462117
    """
    checks.number("reg", reg)
    return _birkhoff(_costs(M) / reg)


def relaxation_range(M: ArrayLike, a: ArrayLike, b: ArrayLike, reg: float) -> tuple[float, float]:
    """The relaxations that surely converge, and faster than Sinkhorn (Lehmann et al., theorem 2).

    Parameters
    ----------
    M : array, shape (n, m)
        The costs.
    a, b : array, shapes (n,) and (m,)
        Positive weights.
    reg : float
        The regularisation.

    Returns
    -------
    tuple of float
        The ends of an open interval. The lower is 1, and the upper is seldom much more.

    Examples
    --------
    >>> low, high = pot_accel.relaxation_range([[0, 1], [1, 0]], [0.5, 0.5], [0.5, 0.5], 1.0)
    >>> low, round(high, 4)
    (1.0, 1.1195)
    """
    checks.number("reg", reg)
    costs, a, b = _costs(M), np.asarray(a, float), np.asarray(b, float)
    if a.shape + b.shape != costs.shape or not all(((w > 0) & (w < np.inf)).all() for w in (a, b)):
        raise ValueError(f"`a` and `b` must be positive, with the lengths {costs.shape} of `M`.")
    return 1.0, kernel_range(np.exp((costs.min() - costs) / reg), a / a.sum(), b / b.sum())


def kernel_range(K: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The upper end of `relaxation_range` for a kernel, in any scaling, and weights of mass one."""
    if min(K.shape) < 2 or not K.min() > 0:
        return 1.0
    return min(1 + rate_lower_bound(K, a, b), 2 / (1 + _birkhoff(np.log(K))))


def rate_lower_bound(K: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """Theorem 4 of Lehmann et al."""
    sigma = np.linalg.svd(K, compute_uv=False)[-1]

    def delta(K: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
        if K.shape[0] < K.shape[1]:
            return 0.0
        ratio = (sigma / K.sum(1).max()) ** 2
        return float(a.min() / b.max() * (1 - b.max()) * ratio / (1 - a.min() * ratio))

    return max(delta(K, a, b), delta(K.T, b, a))


def second_eigenvalue(gram: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> float:
    """Sinkhorn's rate by Lanczos's method, from ``x -> P.T @ (P @ x / rows)`` and the columns."""
    root, m = np.sqrt(columns.astype(np.float64)), len(columns)
    first = root / np.linalg.norm(root)

    def shifted(x: np.ndarray) -> np.ndarray:
        """The symmetric form, deflated, plus the identity because ARPACK fails on zero."""
        x = x.ravel()
        return np.asarray(gram(x / root) / root - first * first.dot(x) + x)

    if m <= _LANCZOS_VECTORS:
        value = np.linalg.eigvalsh([shifted(x) for x in np.eye(m)])[-1]
    else:
        operator = LinearOperator((m, m), shifted, dtype=np.float64)
        start = np.random.default_rng(0).normal(size=m)
        (value,), _ = eigsh(
            operator, 1, which="LA", v0=start, ncv=_LANCZOS_VECTORS, tol=_LANCZOS_TOL
        )
    return min(max(float(value) - 1, 0.0), 1.0)


def _birkhoff(logs: np.ndarray) -> float:
    if not np.isfinite(logs).all():
        return 1.0
    logs = logs if logs.shape[0] <= logs.shape[1] else logs.T
    log_eta = max(np.ptp(logs[i:] - row, axis=1).max() for i, row in enumerate(logs))
    return math.tanh(log_eta / 4)


def _matrix(name: str, value: ArrayLike) -> np.ndarray:
    matrix = np.asarray(value, dtype=np.float64)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"`{name}` must be a non-empty matrix, got shape {matrix.shape}.")
    return matrix


def _costs(M: ArrayLike) -> np.ndarray:
    costs = _matrix("M", M)
    if not (costs > -np.inf).all():
        raise ValueError("The cost `M` must not contain NaN or -inf.")
    return costs


def _check_rate(rate: float) -> None:
    checks.number("rate", rate, closed=True)
    if rate > 1:
        raise ValueError(f"`rate` must lie in [0, 1], got {rate!r}.")
