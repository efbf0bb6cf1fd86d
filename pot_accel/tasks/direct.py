"""The thin way to the simplex, for exact transport by ``auto`` on a small matrix.

It takes positive weights, and answers only with a certified plan. `problems.vertex` does the rest.
"""

import time

from ..arrays.kind import ArrayKind
from ..engine.report import Report
from ..engine.settings import Settings
from ..inputs.weights import mass_slack
from ..linalg import simplex
from ..plans.sparse import SparsePlan
from ..problems import vertex
from ..problems.exact import rounded_down
from ..result import Result
from .inputs import Inputs, host_matrix, plain_weights
from .results import build_result


def solve(
    inputs: Inputs, kind: ArrayKind, name: str, settings: Settings, is_sparse: bool = False
) -> Result | None:
    """The certified vertex, or None if the problem is not of the usual kind."""
    began = time.perf_counter()
    M = host_matrix(inputs.M, vertex.DIRECT_ENTRIES, batched=False)
    if M is None or not vertex.is_direct(M.shape, settings):
        return None
    if (weights := plain_weights(inputs, M.shape, None)) is None:
        return None
    found = simplex.solve_matrix(M, weights[0][0], weights[1][0], mass_slack(inputs.a, inputs.b))
    if not (found and found.is_closed(settings.rtol)):
        return None
    f, g = found.f, found.g
    if kind.dtype == "float32":
        f, g = rounded_down(f, kind.dtype), rounded_down(g, kind.dtype)
    log = {"method": name, "regs": [], "n_builds": 0} | found.log
    seconds = time.perf_counter() - began
    report = Report.of(found.error, 0, seconds, ([], [], []), log, lower_bound=found.lower_bound)
    flows = found.flows
    plan = SparsePlan.of(*flows, M.shape) if is_sparse else flows.as_matrix(M.shape, kind.dtype)
    arrays = plan, f, g, found.cost, found.cost
    return build_result(kind, arrays, float(found.masses.sum()), report)
