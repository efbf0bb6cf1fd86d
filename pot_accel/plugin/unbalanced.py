"""``ot.sinkhorn_unbalanced``, its siblings, and ``unbalanced=`` in ``ot.solve``."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays.kind import ArrayKind, to_host
from ..arrays.ops import Array
from ..autodiff.rules.common import Outputs
from ..geometry import PointCloud
from ..guards import checks
from ..guards.errors import InputError, Unsupported, warn
from ..inputs.scalars import penalty_pair
from ..problems.formulations import Unbalanced
from ..problems.reference import Referenced
from ..result import Result
from .conventions import Conventions
from .logs import build_log
from .options import arrays_in, options_of, require_positive
from .routing import Route, follow, route_for, scope
from .seams import Call, pot_version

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
    """As in `Referenced`."""

    def solve(
        self,
        route: Route,
        options: dict[str, Any],
        conventions: Conventions,
        count: int | None = None,
        wants_total: bool = True,
    ) -> Result:
        """A result whose potentials, and whose warm start, are POT's ``logu`` and ``logv``.

        Unless it ``wants_total``, it has no ``value``.
        """
        cloud = isinstance(self.cost, PointCloud)
        arrays = (self.cost.X, self.cost.Y) if cloud else (self.cost,)
        matrix = None if isinstance(self.c, str) else self.c
        least = conventions.rules.get("least_dtype", "float32")
        kind = ArrayKind.of(*arrays, self.a, self.b, matrix, at_least=least)
        shape = tuple(map(len, arrays)) if cloud else np.shape(self.cost)
        if len(shape) != 2 or (matrix is not None and (cloud or np.shape(matrix) != shape)):
            raise InputError("The cost `M` must be a matrix, and `c` one of the same shape.")
        if 0 in shape:
            raise InputError(f"The cost must not be empty, got shape {tuple(shape)}.")
        nx, reg, rho, cost = kind.nx, self.reg, penalty_pair(self.rho), self.cost
        a, b = (
            _weights(kind.narrowed() if kind.on_device else kind, name, w, size)
            for name, w, size in zip("ab", (self.a, self.b), shape, strict=True)
        )
        if self.c is not None and not route.named:  # Without a penalty POT ignores even a zero.
            a, b = (w + (w == 0) * (r == 0) for w, r in zip((a, b), rho, strict=True))
        if (a.shape[-1], b.shape[-1]) != shape:
            raise InputError(
                f"`a` and `b` must have the lengths {shape}, got {a.shape[-1], b.shape[-1]}."
            )
        M = cost if matrix is None else _array(kind, "M", cost)
        c = self.c if matrix is None else _array(kind, "c", matrix)
        problem = Referenced(nx, M, a, b, reg, rho, c)
        cost, a, b, offsets = problem.restated()
        if (init := options.get("init")) is not None:
            options["init"] = _shifted_start(init, offsets, shape, count)
        if conventions.as_pot and isinstance(options.get("tol"), float):
            options["tol"] /= _STRICTER * math.sqrt(sum(shape))
        rules = conventions.rules | {"absolute_tol": False, "overshoot": 0}  # POT tests each step.
        rules |= {"wants_plan": not count or matrix is not None, "reference_mass": self.c is None}
        result = route.solve(
            cost, a, b, reg, options, formulation=Unbalanced(*rho), count=count, **rules
        )
        P, f, g, value, linear = Outputs.of(result)
        if matrix is not None:
            linear = nx.sum(nx.sum(P * nx.where(P > 0, M, P), -1), -1)
        if wants_total and self.c is not None:
            value = kind.convert(value + problem.missing_value(a, b))
        outputs = [P, f - offsets[0], g - offsets[1], value if wants_total else None, linear]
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


def _warn_as_pot_does(call: Call, for_columns: bool) -> None:
    """Of the arguments that POT does not honour either."""
    if str(call["method"]).lower() == "sinkhorn_reg_scaling":
        warn("Method not implemented yet. Using classic Sinkhorn-Knopp")
    if call["reg_type"].lower() == "entropy":
        if for_columns or pot_version() >= (0, 9, 5):
            warn("If reg_type = entropy, then the matrix c is overwritten by the one matrix.")
    elif for_columns and call.seam.returns == "loss":
        warn("Reg_type not implemented yet. Use entropy.")


def _solve(call: Call, route: Route) -> Any:
    a, b, M, reg, rho = (call[name] for name in ("a", "b", "M", "reg", "reg_m"))
    require_positive(reg)
    checks.choice("returnCost", call["returnCost"] or "linear", ("linear", "total"))
    c, options, count = reference(call["reg_type"], call["c"]), options_of(call, route), None
    starts = arrays_in(options.get("init"))
    conventions = Conventions(route, reg, M, a, b, c, *starts, tol_given=False)
    wants_total, as_pots_columns = call["returnCost"] == "total", False
    if len(np.shape(b)) == 2:
        b, count = np.asarray(b).T if isinstance(b, list) else b.T, np.shape(b)[1]
        a = a[:, 0] if np.shape(a)[1:] == (1,) else a
        if isinstance(b, np.ndarray) and not b.any(1).all():  # Say so before solving the others.
            raise InputError(f"Histogram {b.any(1).argmin()} of `b` must have positive mass.")
        # POT then takes the entropy and the linear cost, whatever it is asked for.
        asks = wants_total or c is not None or "reg_type" in call.given
        if as_pots_columns := conventions.as_pot or not asks:
            c, wants_total = "ones", False
    if not (wants_total or call["log"]) and isinstance(c, str | None):
        conventions.spare_duals(a, b, M, reg, *penalty_pair(rho))
    problem = PotsProblem(M, a, b, reg, rho, c)
    result = problem.solve(route, options, conventions, count, wants_total or call["log"])
    if as_pots_columns or conventions.as_pot:
        _warn_as_pot_does(call, as_pots_columns)
    if count or call.seam.returns == "loss":
        answer = result.value if wants_total else result.value_linear
    else:
        answer = result.plan
    if not call["log"]:
        return answer
    logu, logv = (x.T if count else x for x in result.potentials)
    values = {"cost": result.value_linear, "total_cost": result.value}
    return answer, build_log(result, result._kind, conventions, logu=logu, logv=logv, **values)
