"""The arrays of a call."""

from collections.abc import Iterable
from typing import Any, NamedTuple


class Inputs(NamedTuple):
    """The arguments of a solve that may be arrays of a framework."""

    a: Any
    b: Any
    reg: Any
    M: Any = None
    rho_a: Any = None
    """With ``rho_b``, the penalties of unbalanced transport."""
    rho_b: Any = None
    X: Any = None
    Y: Any = None
    log_u: Any = None
    """With ``log_v``, the warm start."""
    log_v: Any = None

    def overlaid(self, others: Iterable[Any]) -> "Inputs":
        """These inputs, each replaced by the one among ``others`` unless that is None."""
        return Inputs(*(own if x is None else x for own, x in zip(self, others, strict=True)))
