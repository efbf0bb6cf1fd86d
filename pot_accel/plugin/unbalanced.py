"""``ot.sinkhorn_unbalanced``, its siblings, and ``unbalanced=`` in ``ot.solve``."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import Array
from ..autodiff.rules import Outputs
from ..geometry import PointCloud
from ..guards import checks
from ..guards.errors import InputError, Unsupported
from ..inputs.scalars import penalty_pair
from ..result import Result
from .conventions import Conventions
from .options import options_of, require_positive
from .routing import Route, follow, route_for, scope
from .seams import Call

_SIBLINGS = ("sinkhorn_translation_invariant", "sinkhorn_reg_scaling")
_DEFAULT_FIT_LIMIT = 10  # the iterations of UnbalancedSinkhornTransport, too few to converge in
_STRICTER = 10.0  # POT's `stopThr` bounds a step; this is how much further the end may lie


def sinkhorn_unbalanced(call: Call) -> Any:
    """The hook of ``sinkhorn_unbalanced``, ``sinkhorn_unbalanced2`` and those behind them."""
    method = call["method"]
    replaced = isinstance(method, str) and method.lower() in _SIBLINGS
    return follow(call, route_for(None if replaced else method), _solve)


def fit_unbalanced_transport(call: Call) -> Any:
    """The hook of ``UnbalancedSinkhornTransport.fit``, whose default is ten iterations."""
    estimator = call["self"]
    route = route_for(estimator.method)
    if route is None or estimator.max_iter != _DEFAULT_FIT_LIMIT:
        return call.stock()
    with scope(route._replace(options={"max_iter": None} | route.options)):
        return call.stock()


class PotsProblem(NamedTuple):
    """An unbalanced problem as POT states it, with a reference measure ``c`` for the plan."""

    cost: Any
    a: Any
    b: Any
    reg: Any
    rho: Any
    c: Any
    """None for ``a x b``, the string ``"ones"``, or a matrix."""

    def solve(
        self,
        route: Route,
        options: dict[str, Any],
        conventions: Conventions,
        count: int | None = None,
    ) -> Result:
        """A result whose potentials, and whose warm start, are POT's ``logu`` and ``logv``."""
        cloud = isinstance(self.cost, PointCloud)
        arrays = (self.cost.X, self.cost.Y) if cloud else (self.cost,)
        matrix = None if isinstance(self.c, str) else self.c
        kind = ArrayKind.of(
            *arrays,
            self.a,
            self.b,
            matrix,
            at_least=conventions.rules.get("least_dtype", "float32"),
        )
        shape = tuple(map(len, arrays)) if cloud else np.shape(self.cost)
        if len(shape) != 2 or (matrix is not None and (cloud or np.shape(matrix) != shape)):
            raise InputError("The cost `M` must be a matrix, and `c` one of the same shape.")
        nx, reg, rho, cost = kind.nx, self.reg, penalty_pair(self.rho), self.cost
        a, b = (
            _weights(kind.narrowed() if kind.on_device else kind, name, w, size)
            for name, w, size in zip("ab", (self.a, self.b), shape, strict=True)
        )
        logs = [nx.log(nx.where(w > 0, w, nx.ones((1,), type_as=w))) for w in (a, b)]
        if (a.shape[-1], b.shape[-1]) != shape:
            raise InputError(
                f"`a` and `b` must have the lengths {shape}, got {a.shape[-1], b.shape[-1]}."
            )
        offsets, extra = logs, 0
        if matrix is not None:  # KL(P | c) is KL(P | a x b) for another cost, but for the masses.
            matrix, M = _array(kind, "c", matrix), _array(kind, "M", cost)
            log_c = nx.log(matrix + 1.0 * (matrix == 0)) - logs[0][:, None] - logs[1]
            cost = nx.where(matrix == 0, nx.full((1,), math.inf, type_as=M), M - reg * log_c)
            extra = reg * (nx.sum(matrix) - nx.sum(a) * nx.sum(b))
        elif self.c is not None:  # For ones it is that of the weights' powers rho / (rho + reg).
            (a, a_extra), (b, b_extra) = (
                _powered(nx, *x, reg) for x in zip((a, b), logs, rho, strict=True)
            )
            offsets = [0, 0]
            extra = a_extra + b_extra + reg * (math.prod(shape) - nx.sum(a, -1) * nx.sum(b, -1))
        if (init := options.get("init")) is not None:
            options["init"] = _shifted_start(init, offsets, shape, count)
        if conventions.as_pot and isinstance(options.get("tol"), float):
            options["tol"] /= _STRICTER * math.sqrt(sum(shape))
        result = route.solve(
            cost,
            a,
            b,
            reg,
            options,
            unbalanced=rho,
            count=count,
            wants_plan=not count,
            **conventions.rules,
        )
        P, f, g, value, linear = Outputs.of(result)
        if matrix is not None:
            linear = nx.sum(P * nx.where(P > 0, M, P))
        outputs = [P, f - offsets[0], g - offsets[1], kind.convert(value + extra), linear]
        if kind.on_device:
            outputs = [None if x is None else kind.convert(x) for x in outputs]
        return Outputs(*map(conventions.cast, outputs)).into(result)


def _array(kind: ArrayKind, name: str, array: Any) -> Array:
    return kind.convert(array if kind.owns(array) else to_host(name, array))


def _weights(kind: ArrayKind, name: str, weights: Any, size: int) -> Array:
    uniform = weights is None or np.shape(weights) == (0,)
    array = _array(kind, name, np.full(size, 1 / size) if uniform else weights)
    if not array.shape:
        raise InputError(f"`{name}` must be a vector, got {weights!r}.")
    return array


def _powered(nx: Any, weights: Array, logs: Array, rho: Any, reg: Any) -> tuple[Array, Array]:
    """Weights to the power ``rho / (rho + reg)``, and what that takes from the objective."""
    if isinstance(rho, float) and rho == math.inf:
        return weights, reg * nx.sum(weights * logs, -1)
    powered = weights * nx.exp(-reg / (rho + reg) * logs)
    return powered, rho * nx.sum(weights - powered, -1)


def _shifted_start(init: Any, offsets: list[Any], shape: tuple[int, ...], count: int | None) -> Any:
    """A warm start ``(logu, logv)`` as our potentials. It is a hint, so one that is odd is none."""
    if isinstance(init, Result) or len(init) != 2:
        init = getattr(init, "potentials", None)
    if init is None:
        return None
    pair = [to_host("the warm start", x).T for x in init]
    if any(x.shape not in ((size,), (count, size)) for x, size in zip(pair, shape, strict=True)):
        return None
    return tuple(x + to_host("weights", offset) for x, offset in zip(pair, offsets, strict=True))


def reference(reg_type: Any, c: Any) -> Any:
    """`PotsProblem.c` for POT's two arguments."""
    if not (isinstance(reg_type, str) and reg_type.lower() in ("kl", "entropy")):
        raise Unsupported(f"Our methods need reg_type 'kl' or 'entropy', got {reg_type!r}.")
    return "ones" if reg_type.lower() == "entropy" else c


def _solve(call: Call, route: Route) -> Any:
    a, b, M, reg, rho = (call[name] for name in ("a", "b", "M", "reg", "reg_m"))
    require_positive(reg)
    checks.choice("returnCost", call["returnCost"] or "linear", ("linear", "total"))
    c, options, count = reference(call["reg_type"], call["c"]), options_of(call, route), None
    starts = [x for x in call["warmstart"] or () if hasattr(x, "dtype")]
    conventions = Conventions(route, reg, M, a, b, c, *starts, tol_given=False)
    if len(np.shape(b)) == 2:  # POT then ignores `c`, and returns a linear cost for each column.
        b, c, count = np.asarray(b).T if isinstance(b, list) else b.T, "ones", np.shape(b)[1]
        a = a[:, 0] if np.shape(a)[1:] == (1,) else a
    result = PotsProblem(M, a, b, reg, rho, c).solve(route, options, conventions, count)
    answer = result.plan if not count else result.value_linear
    if call.name == "sinkhorn_unbalanced2" and not count:
        answer = result.value if call["returnCost"] == "total" else result.value_linear
    if not call["log"]:
        return answer
    logu, logv = (x.T if count else x for x in result.potentials)
    log = result.log | {
        "logu": logu,
        "logv": logv,
        "cost": result.value_linear,
        "total_cost": result.value,
    }
    if conventions.as_pot and isinstance(result.error, float):
        log["err"] = list(conventions.cast(result._kind.convert(np.array(log["err"]))))
    counts = {"niter": result.n_iter, "n_sweeps": result.n_sweeps}
    return answer, log | counts | {"converged": result.converged, "status": result.status}
