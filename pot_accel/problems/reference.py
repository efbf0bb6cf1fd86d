"""Unbalanced transport whose entropy is ``KL(P | c)``, restated as one with ``KL(P | a x b)``.

It is written in the operations of POT's backends, so that derivatives pass through it.
"""

import math
from typing import Any, NamedTuple

from ..arrays.ops import Array

_SERIES_BELOW, _SERIES_TERMS = 0.1, 10  # `_exprel` takes its series there, to full precision


class Referenced(NamedTuple):
    """A problem with a reference measure. ``b`` may have a leading axis."""

    nx: Any
    cost: Any
    a: Array
    b: Array
    reg: Any
    rho: tuple[Any, Any]
    c: Any
    """None for ``a x b``, the string ``"ones"``, or a matrix."""

    def restated(self) -> tuple[Any, Array, Array, list[Any]]:
        """The cost and weights of the same plan, and what its potentials exceed the duals by."""
        nx, M, a, b, reg, rho, c = self
        logs = [self._log(a), self._log(b)]
        if c is None:
            return M, a, b, logs
        if isinstance(c, str):  # The weights are raised to the powers rho / (rho + reg).
            a, b = (w * nx.exp(-reg / (rho[k] + reg) * logs[k]) for k, w in enumerate((a, b)))
            return M, a, b, [0, 0]
        log_c = nx.log(c + 1.0 * (c == 0)) - logs[0][:, None] - logs[1][..., None, :]
        return nx.where(c == 0, nx.detach(0 * c) + math.inf, M - reg * log_c), a, b, logs

    def missing_value(self, a: Array, b: Array) -> Array:
        """What the value for the restated weights lacks, if it is without ``reg * sum(a x b)``."""
        nx, reg, c = self.nx, self.reg, self.c
        term = reg * nx.sum(a) * nx.sum(b, -1)
        term = term - nx.detach(term)  # That value still has the term's derivative.
        if not isinstance(c, str):
            return reg * nx.sum(c) - term
        lost = sum(map(self._lost_to_power, (self.a, self.b), self.rho))
        return lost + reg * a.shape[-1] * b.shape[-1] - term

    def _log(self, weights: Array) -> Array:
        return self.nx.log(weights + (weights == 0))

    def _lost_to_power(self, weights: Array, rho: Any) -> Array:
        """``rho * sum(weights - powered)``, in a form that does not cancel when rho is large."""
        nx, kappa, logs = self.nx, self.reg / (rho + self.reg), self._log(weights)
        return self.reg * (1 - kappa) * nx.sum(weights * logs * _exprel(nx, -kappa * logs), -1)


def _exprel(nx: Any, x: Array) -> Array:
    """``(exp(x) - 1) / x``. POT's backends have no ``expm1``."""
    is_small, series = abs(x) < _SERIES_BELOW, 1
    small, large = nx.where(is_small, x, 0 * x), nx.where(is_small, 0 * x + 1, x)
    for order in range(_SERIES_TERMS, 1, -1):
        series = 1 + series * small / order
    return nx.where(is_small, series, (nx.exp(large) - 1) / large)
