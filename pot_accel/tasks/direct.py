"""The thin way to POT's simplex, for exact transport by ``auto`` on a small matrix.

It takes positive weights and finite costs that are not negative. `problems.vertex` takes the rest.
"""

import numpy as np

from ..arrays.blocks import read_only
from ..arrays.kind import ArrayKind
from ..compiled import pairs
from ..engine.settings import Settings
from ..inputs.weights import mass_slack, masses_agree
from ..linalg import simplex
from ..problems.vertex import CLOSE, DIRECT_ENTRIES
from ..result import Result
from .inputs import Inputs, host_matrix, weight_rows


def solve(inputs: Inputs, kind: ArrayKind, name: str, settings: Settings) -> Result | None:
    """The certified vertex, or None if the problem is not of the usual kind."""
    if (M := host_matrix(inputs.M, DIRECT_ENTRIES, batched=False)) is None:
        return None
    n, m = M.shape
    a, b = weight_rows("a", inputs.a, n, None), weight_rows("b", inputs.b, m, None)
    if a is None or b is None:
        return None
    mass, other = float(a.sum()), float(b.sum())
    equal = masses_agree(mass, other, mass_slack(inputs.a, inputs.b))
    if not (equal and a.min() > 0 and b.min() > 0 and M.min() >= 0 and M.max() < 1e100):
        return None
    a, b, f = a[0] / mass, b[0] / other, np.empty(n)
    counts = simplex.Counts.of(a, b)
    plan, g = simplex.solve_dense(counts, M if M.flags.writeable else M.copy())
    cost, bound, error = pairs.certify(
        read_only(M), mass * a, mass * b, plan, mass * counts.unit, f, g
    )
    if not abs(cost - bound) <= min(CLOSE, settings.rtol) * cost:
        return None
    if kind.dtype == "float32":  # The duals must stay feasible once they are rounded.
        f, g = (x - 2.0**-23 * abs(x) for x in (f, g))
    error, gap = error / mass, abs(cost - bound) / (cost or 1.0)
    return Result(
        kind,
        kind.convert(plan),
        potentials=(kind.convert(f), kind.convert(g)),
        value=kind.convert(cost),
        value_linear=kind.convert(cost),
        converged=True,
        error=error,
        n_iter=0,
        n_sweeps=0,
        lower_bound=bound,
        status="Converged",
        log={"method": name, "err": [error], "sweeps": [0], "regs": [], "n_builds": 0, "gap": gap},
    )
