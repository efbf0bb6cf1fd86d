"""The result of a solve."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from ot.utils import LazyTensor, OTResult

from . import memory
from .backend import Array
from .coupling import Coupling
from .home import Home, to_host
from .kernels.interface import ALL, row_blocks
from .solution import Outputs, Report


class Result(OTResult):
    """An ``ot.utils.OTResult`` that also tells how the solve went, and applies its plan.

    Arrays are of the caller's kind, dtype and device.

    Attributes
    ----------
    plan, sparse_plan, lazy_plan
        The plan, as a matrix, a sparse matrix or an ``ot.utils.LazyTensor``. For a cost that is not
        a dense matrix, each is computed when first asked for.
    value_linear, value : scalar
        ``<P, M>``, and ``<P, M> + reg * KL(P | a x b)`` as from ``ot.solve``.
    potentials, potential_a, potential_b
        ``(f, g)`` with ``P = exp(f[:, None] + g - M / reg)`` and ``<a, f> = <b, g>``; ``-inf`` at
        zero weights. For ``reg=0``, dual variables with ``f[:, None] + g <= M``.
    converged, status : bool, str
        Whether the tolerance was met, measured against the full cost; and ``"Converged"``, or the
        text of the warning.
    error : float
        The l2 error of both marginals of the plan, relative to the mass.
    n_iter : int
        The method's iterations, over all stages.
    n_sweeps : int
        The work, in pairs of products with the kernel.
    lower_bound : float or None
        For ``reg=0``, a number that the exact cost cannot be below.

    Notes
    -----
    ``log`` holds ``method``, what ran; ``err`` and ``sweeps``, the error and the work after each
    iteration; ``regs``, the stages; and the method's own counts.
    """

    def __init__(
        self, outputs: Outputs, report: Report, coupling: Coupling | None, home: Home
    ) -> None:
        plan, f, g, value, value_linear = outputs
        super().__init__(
            potentials=(f, g),
            value=value,
            value_linear=value_linear,
            plan=plan,
            log=report.log,
            status=report.status,
            backend=home.nx,
        )
        self.converged, self.error, self.n_iter, self.n_sweeps, self.lower_bound = report[:5]
        self._coupling, self._home = coupling, home

    def _amended(self, **fields: Array) -> "Result":
        """A copy with other arrays for ``plan``, ``potentials``, ``value`` or ``value_linear``."""
        result = copy.copy(self)
        result.__dict__.update({f"_{name}": value for name, value in fields.items()})
        return result

    def __repr__(self) -> str:
        return f"Result(value={self.value}, converged={self.converged}, error={self.error})"

    @cached_property
    def plan(self) -> Array:
        if self._coupling is None:
            return self._plan
        shape, dtype = self._coupling.shape, np.dtype(self._home.dtype)
        memory.require_plan(shape, dtype.itemsize)
        plan = np.empty(shape, dtype)
        for rows in row_blocks(shape):
            plan[rows] = self._coupling.block(rows, ALL)
        return self._home.give(plan)

    @cached_property
    def sparse_plan(self) -> Any:
        if self._coupling is None:
            return (
                self._home.nx.tocsr(self._plan)
                if self._home.name != "torch"
                else self._plan.to_sparse()
            )
        plan = self._coupling.sparse().astype(self._home.dtype, copy=False)
        if self._home.name == "numpy":
            return plan
        nx, entries = self._home.nx, scipy.sparse.coo_matrix(plan)
        values = self._home.give(entries.data)
        rows, columns = (nx.from_numpy(k.astype(np.int64)) for k in (entries.row, entries.col))
        return nx.coo_matrix(values, rows, columns, shape=plan.shape, type_as=values)

    @property
    def lazy_plan(self) -> LazyTensor:
        return LazyTensor(tuple(len(potential) for potential in self.potentials), self._entries)

    @property
    def marginal_a(self) -> Array:
        return self._marginal(0)

    @property
    def marginal_b(self) -> Array:
        return self._marginal(1)

    @property
    def marginals(self) -> tuple[Array, Array]:
        return self.marginal_a, self.marginal_b

    def apply(self, x: Any) -> Array:
        """``P @ x``, for ``x`` of shape (m,) or (m, k)."""
        return self._apply("x", x, transpose=False)

    def apply_transpose(self, y: Any) -> Array:
        """``P.T @ y``, for ``y`` of shape (n,) or (n, k)."""
        return self._apply("y", y, transpose=True)

    def _apply(self, name: str, x: Any, transpose: bool) -> Array:
        home, size = self._home, len(self.potentials[0 if transpose else 1])
        x = x if home.is_own(x) else to_host(name, x)
        if len(x.shape) not in (1, 2) or x.shape[0] != size:
            raise ValueError(
                f"`{name}` must have shape ({size},) or ({size}, k), got {tuple(x.shape)}."
            )
        if self._coupling is None:
            return (self._plan.T if transpose else self._plan) @ home.give(x)
        product = self._coupling.apply(to_host(name, x).reshape(size, -1), transpose)
        return home.give(product if len(x.shape) == 2 else product[:, 0])

    def _marginal(self, side: int) -> Array:
        if self._coupling is None:
            return self._home.nx.sum(self._plan, 1 - side)
        return self._home.give(self._coupling.marginals[side])

    def _entries(self, rows: Any, columns: Any) -> Array:
        """Every pair of the given rows and columns. An integer drops its axis."""
        if self._coupling is None:
            return self._plan[rows][..., columns]
        i, j = (
            np.arange(size)[k]
            for size, k in zip(self._coupling.shape, (rows, columns), strict=True)
        )
        memory.require_plan((i.size, j.size))
        return self._home.give(
            self._coupling.block(i.ravel(), j.ravel()).reshape(i.shape + j.shape)
        )
