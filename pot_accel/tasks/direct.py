"""The thin way to the simplex, for exact transport by ``auto`` on a small matrix.

It takes positive weights, and answers only with a certified plan. `problems.vertex` does the rest.
"""

import numpy as np

from ..arrays.kind import ArrayKind
from ..engine.settings import Settings
from ..inputs.weights import mass_slack, masses_agree
from ..linalg import simplex
from ..problems import vertex
from ..problems.exact import rounded_down
from ..result import Result
from .inputs import Inputs, host_matrix, weight_rows


def solve(inputs: Inputs, kind: ArrayKind, name: str, settings: Settings) -> Result | None:
    """The certified vertex, or None if the problem is not of the usual kind."""
    M = host_matrix(inputs.M, vertex.DIRECT_ENTRIES, batched=False)
    if M is None or not vertex.is_direct(M.shape, settings):
        return None
    n, m = M.shape
    a, b = weight_rows("a", inputs.a, n, None), weight_rows("b", inputs.b, m, None)
    if a is None or b is None:
        return None
    equal = masses_agree(mass := float(a.sum()), float(b.sum()), mass_slack(inputs.a, inputs.b))
    if not (equal and a.min() > 0 and b.min() > 0):
        return None
    found = simplex.solve_matrix(M, a[0], b[0])
    if not (found and found.is_closed(settings.rtol)):
        return None
    plan, f, g = np.zeros((n, m), kind.dtype), found.f, found.g
    plan[found.rows, found.columns] = found.masses
    if kind.dtype == "float32":
        f, g = rounded_down(f, kind.dtype), rounded_down(g, kind.dtype)
    log = {"method": name, "err": [found.error], "sweeps": [0], "regs": [], "n_builds": 0}
    return Result(
        kind,
        kind.convert(plan),
        potentials=(kind.convert(f), kind.convert(g)),
        value=kind.convert(found.cost),
        value_linear=kind.convert(found.cost),
        converged=True,
        error=found.error,
        n_iter=0,
        n_sweeps=0,
        lower_bound=found.lower_bound,
        mass=mass,
        status="Converged",
        log=log | found.log,
    )
