"""The results of a solve and of a barycenter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any

import numpy as np
import scipy.sparse
from ot.utils import LazyTensor, OTResult

from .arrays.blocks import ALL, row_blocks
from .arrays.kind import ArrayKind, to_host
from .arrays.ops import Array, astype, dtype_name
from .guards import memory
from .guards.errors import InputError, Unsupported
from .plans.lazy import LazyPlan
from .plans.mapping import EntropicMap
from .plans.sparse import SparsePlan
from .stored import migration, state


def _on_its_device(method: Callable[..., Array]) -> Callable[..., Array]:
    """For a method of a result that computes with the caller's kind of array."""

    @wraps(method)
    def wrapper(result: "Result", *args: Any, **kwargs: Any) -> Array:
        with result._kind.on_own_device():
            return method(result, *args, **kwargs)

    return wrapper


class Result(OTResult):
    """An ``ot.utils.OTResult`` that also tells how the solve went, and applies its plan.

    Arrays are of the caller's kind, dtype and device.

    Attributes
    ----------
    plan, sparse_plan, lazy_plan
        The plan, as a matrix, a sparse matrix or an ``ot.utils.LazyTensor``. For a cost that is not
        a dense matrix, each is computed when first asked for.
    value_linear, value : scalar
        ``<P, M>``, and ``<P, M> + reg * KL(P | a x b)`` as from ``ot.solve``. For unbalanced
        transport ``value`` has the penalties too, and each KL has its mass terms. For partial
        transport it is ``<P, M> + reg * <P, log P>``. See also :func:`gromov`.
    potentials, potential_a, potential_b
        ``(f, g)`` with ``P = exp(f[:, None] + g - M / reg)`` and ``<a, f> = <b, g>``; ``-inf`` at
        zero weights. For unbalanced transport, ``f - log(a)`` and ``g - log(b)`` are the dual
        variables over ``reg``, with no free constant. For ``reg=0``, they are dual
        variables with ``f[:, None] + g <= M``. For partial transport ``max(g) = 0``, and a point
        that is not full has the greatest potential of its side.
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
    ``log`` holds ``method``, what ran; ``err``, ``sweeps`` and ``seconds``, the error, the work and
    the time after each iteration; ``regs``, the stages; and the method's own counts.
    """

    _attach: Callable[[Array], Array] | None = None
    """It joins what a lazy plan gives to the graph of the caller's arrays."""

    _map: EntropicMap | None = None

    def __init__(
        self,
        kind: ArrayKind,
        plan: Array | LazyPlan | SparsePlan,
        *,
        converged: bool,
        error: float,
        n_iter: int,
        n_sweeps: int,
        lower_bound: float | None,
        mass: float = 1.0,
        **fields: Any,
    ) -> None:
        is_lazy = type(plan) is not np.ndarray and isinstance(plan, LazyPlan | SparsePlan)
        self._kind, self._lazy = kind, plan if is_lazy else None
        super().__init__(plan=None if self._lazy else plan, backend=kind.nx, **fields)
        if not self._lazy:
            self.plan = plan
        self.converged, self.error, self.lower_bound = converged, error, lower_bound
        self.n_iter, self.n_sweeps, self._mass = n_iter, n_sweeps, mass

    def _amended(self, **fields: Array) -> "Result":
        """A copy with other values for some of `OTResult`'s fields, such as ``value``."""
        result = object.__new__(type(self))
        result.__dict__.update(vars(self), **{f"_{name}": x for name, x in fields.items()})
        if "plan" in fields:
            result.__dict__.pop("plan", None)
        return result

    def __copy__(self) -> "Result":
        return self._amended()

    def __getstate__(self) -> dict[str, Any]:
        return state.encode(self.__dict__)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        fields, added = state.decode(migration.upgrade(stored))
        Result.__init__(self, **fields)
        self.__dict__.update(added)
        if stored.get("map"):  # It came with format 3.
            self._map = EntropicMap(**stored["map"])

    def __repr__(self) -> str:
        return f"Result(value={self.value}, converged={self.converged}, error={self.error})"

    @cached_property
    @_on_its_device
    def plan(self) -> Array:
        if self._lazy is None:
            return self._plan
        shape, dtype = self._lazy.shape, np.dtype(self._kind.dtype)
        memory.require_plan(shape, dtype.itemsize)
        plan = np.empty(shape, dtype)
        for rows in row_blocks(shape):
            plan[rows] = to_host("plan", self._lazy.block(rows, ALL))
        return self._from_lazy(plan)

    @cached_property
    @_on_its_device
    def sparse_plan(self) -> Any:
        if self._lazy is None:
            is_torch = self._kind.name == "torch"
            return self._plan.to_sparse() if is_torch else self._kind.nx.tocsr(self._plan)
        plan = self._lazy.sparse().astype(self._kind.dtype, copy=False)
        if self._kind.name == "numpy":
            return plan
        nx, entries = self._kind.nx, scipy.sparse.coo_matrix(plan)
        values = self._from_lazy(entries.data)
        rows, columns = (nx.from_numpy(k.astype(np.int64)) for k in (entries.row, entries.col))
        return nx.coo_matrix(values, rows, columns, shape=plan.shape, type_as=values)

    @property
    def lazy_plan(self) -> LazyTensor:
        return self._lazy_plan or LazyTensor(self._shape, self._entries)

    @property
    def _shape(self) -> tuple[int, ...]:
        if self.potentials is None:
            return tuple((self._lazy or self._plan).shape)
        return tuple(len(potential) for potential in self.potentials)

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

    @_on_its_device
    def map(self, points: Any) -> Array:
        """Where points go, seen or not: the mean of ``Y`` under their row of the entropic plan.

        This needs a :class:`PointCloud` and a positive ``reg``. With torch it has gradients in
        ``points``, and in whatever the potentials have them.
        """
        if self._map is None:
            why = (
                "its cost is no PointCloud (ot.solve_sample makes one with lazy=True), "
                "or it is of Gromov-Wasserstein or an earlier release"
            )
            why = why if self.lower_bound is None else "that needs a positive `reg`"
            raise Unsupported(
                f"This result has no map for new points, as {why}. "
                "For the given points, divide apply(Y) by the row sums."
            )
        return self._map(points, self._kind)

    @_on_its_device
    def _apply(self, name: str, x: Any, transpose: bool) -> Array:
        kind, size = self._kind, self._shape[0 if transpose else 1]
        x = x if kind.owns(x) else to_host(name, x)
        if len(x.shape) not in (1, 2) or x.shape[0] != size:
            raise InputError(
                f"`{name}` must have shape ({size},) or ({size}, k), got {tuple(x.shape)}."
            )
        if self._lazy is None:
            x = astype(kind.convert(x), dtype_name(self._plan))
            return kind.ops(compiled=True).matmul(self._plan.T if transpose else self._plan, x)
        product = self._lazy.apply(to_host(name, x).reshape(size, -1), transpose)
        return self._from_lazy(product if len(x.shape) == 2 else product[:, 0])

    def _from_lazy(self, array: Array) -> Array:
        array = self._kind.convert(array)
        return self._attach(array) if self._attach else array

    @_on_its_device
    def _marginal(self, side: int) -> Array:
        if self._lazy is None:
            return self._kind.nx.sum(self._plan, 1 - side)
        return self._from_lazy(self._lazy.marginals[side])

    @_on_its_device
    def _entries(self, rows: Any, columns: Any) -> Array:
        """Every pair of the given rows and columns. An integer drops its axis."""
        if self._lazy is None:
            return self._plan[rows][..., columns]
        i, j = np.arange(self._lazy.shape[0])[rows], np.arange(self._lazy.shape[1])[columns]
        memory.require_plan((i.size, j.size))
        return self._from_lazy(self._lazy.block(i.ravel(), j.ravel()).reshape(i.shape + j.shape))


@dataclass(frozen=True, eq=False)
class BarycenterResult:
    """What :func:`~pot_accel.barycenter` returns, in the caller's kind of array.

    Attributes
    ----------
    barycenter : array
        A histogram with the mass of the inputs. For a stack on a grid it has the grid's shape.
    potentials : pair of arrays
        ``(f, g)``, laid out like ``A``: the plan from histogram ``k`` is
        ``exp(f[:, k, None] + g[:, k] - M / reg)``. They are NaN for a histogram of zero weight.
    error : float
        The l2 distance of all the plans' marginals from the histograms and from the barycenter,
        relative to its mass.
    converged, status, n_iter, n_sweeps, log
        As in :class:`~pot_accel.Result`. A sweep covers all the plans.
    """

    barycenter: Array = field(repr=False)
    potentials: tuple[Array, Array] = field(repr=False)
    converged: bool
    error: float
    n_iter: int
    n_sweeps: int
    status: str
    log: dict[str, Any] = field(repr=False)
