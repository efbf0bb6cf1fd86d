"""The form that POT's own answer would have, which ours takes within `use`."""

import math
from typing import Any

import numpy as np

from ..arrays.ops import Array, astype, backend_of, dtype_name
from ..guards.errors import Unsupported
from .routing import Route

_FLOATS = {"float16", "bfloat16", "float32", "float64"}
_TESTED_EVERY = 10  # iterations, in POT's loops
_USUAL: dict[Any, str] = {np.dtype(name): name for name in ("float32", "float64")}
_UNTRACKED = {np.ndarray, np.memmap, np.matrix, np.float64, float, int}


class Conventions:
    """POT's dtype and tolerance for one call. A named method keeps its own.

    ``arrays`` are those that POT's arithmetic would combine, and ``source`` the module whose
    warning it would give.
    """

    def __init__(
        self, route: Route, reg: Any, *arrays: Any, tol_given: bool, source: str | None = None
    ) -> None:
        self.as_pot = not route.named
        self.dtype = _promoted(reg, arrays) if self.as_pot else None
        self.rules: dict[str, Any] = {"absolute_tol": self.as_pot or tol_given}
        """For `Route.solve`."""
        if tol_given:
            self.rules["overshoot"] = _TESTED_EVERY
        if self.as_pot:
            least = "float64" if self.dtype == "float64" else "float32"
            self.rules.update(least_dtype=least, warning_source=source, is_unasked=True)

    def spare_duals(self, *arguments: Any) -> None:
        """For a call that returns none. Derivatives need them all the same."""
        if _UNTRACKED.issuperset(map(type, arguments)):
            self.rules["wants_duals"] = False

    def cast(self, array: Array) -> Array:
        """An array of ours, in POT's dtype."""
        if self.dtype is None or array is None or dtype_name(array) == self.dtype:
            return array
        with np.errstate(over="ignore", under="ignore"):
            return astype(array, self.dtype)

    def count(self, n_iter: Any, converged: Any, limit: float) -> Any:
        """POT logs the index of its last iteration, so ``limit - 1`` tells callers of failure."""
        if not (self.as_pot and isinstance(n_iter, int) and limit < math.inf):
            return n_iter
        return max(min(n_iter, int(limit) - 2), 0) if converged else int(limit) - 1


def widened(reg: Any, is_widened: Any) -> Any:
    """The ``reg`` for `Conventions`, if POT's arithmetic also meets a NumPy float64 scalar."""
    return np.float64(reg) if is_widened and type(reg) in (int, float) else reg


def is_unregularised(reg: Any) -> bool:
    """Whether POT would take this ``reg`` to ask for exact transport."""
    if reg is None or isinstance(reg, int | float):
        return not reg
    try:
        return math.prod(getattr(reg, "shape", (0,))) == 1 and bool(reg == 0)
    except (TypeError, RuntimeError):  # It is traced by JAX, or mapped over by torch.
        return False


def _promoted(reg: Any, arrays: tuple[Any, ...]) -> str | None:
    """The dtype of ``arrays[0] / reg`` combined with the other arrays, by their backend's rules."""
    dtypes = {x.dtype if type(x) is np.ndarray else None for x in arrays if x is not None}
    if type(reg) is float and len(dtypes) == 1 and (usual := _USUAL.get(dtypes.pop())):
        return usual
    typed = [x for x in arrays if hasattr(x, "dtype") and not hasattr(x, "to_numpy")]
    for x in typed:
        if isinstance(x, np.ndarray) and type(x) not in (np.ndarray, np.memmap, np.matrix):
            raise Unsupported(f"POT would keep the type {type(x).__name__}. Pass plain arrays.")
    backends = {backend_of(x).__name__ for x in typed}
    if len(backends) != 1:  # POT refuses a mixture, so ours is the only answer.
        return None
    names = {dtype_name(x) for x in typed}
    if names <= _FLOATS and len(names) == 1 and type(reg) in (int, float):
        return names.pop()
    if strange := {name for name in names - _FLOATS if "int" not in name and name != "bool"}:
        raise Unsupported(f"POT would compute in {strange.pop()}. Pass float32 or float64.")
    first, *others = (_empty_like(x) for x in typed)
    backends.add("numpy")
    is_scalar = getattr(reg, "shape", None) == () and backend_of(reg).__name__ in backends
    return dtype_name(sum(others, first / (reg if is_scalar else 1.0)))


def _empty_like(array: Array) -> Array:
    nx = backend_of(array)
    if nx.__name__ == "jax":  # POT's zeros asks for the device, which a tracer has not.
        return array.ravel()[:0]
    return nx.zeros((0,), type_as=array)
