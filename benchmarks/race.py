"""Time to a certified plan, for our methods and for POT, OTT-JAX and RegOT."""

import statistics

import numpy as np

from . import cases
from .referee import certify
from .report import subplots
from .timing import isolated, median_time, timed

OURS = ("auto", "newton", "rna", "sor", "mdot_pncg")
POT = {"pot": "sinkhorn", "pot-stabilized": "sinkhorn_stabilized", "pot-log": "sinkhorn_log"}
REGOT = {"regot-ssns": "sinkhorn_ssns", "regot-splr": "sinkhorn_splr"}
PEERS = (*POT, "ott-kernel", "ott-log", *REGOT)

TOL = 1e-9
# Some peers stall just short of the tolerance, and their time counts all the same.
_PEER_SLACK = 50
_ENOUGH = 10**6  # iterations: the time limit comes first


def _contestant(name, a, b, M, reg, device):
    """A function that returns the plan, and whether its first call compiles."""
    if name in REGOT:
        import regot

        solve, cost = getattr(regot, REGOT[name]), np.asfortranarray(M)
        return lambda: solve(cost, a, b, reg, tol=TOL, max_iter=_ENOUGH).plan, False
    if name.startswith("ott"):
        return _ott(name == "ott-log", a, b, M, reg), False
    import ot

    if name not in POT:
        import pot_accel  # noqa: F401
    arrays = [_to_device(x, device) for x in (a, b, M)]
    to_numpy = ot.backend.get_backend(*arrays).to_numpy
    options = {"method": POT.get(name, name), "numItermax": _ENOUGH, "stopThr": TOL}
    return lambda: to_numpy(ot.sinkhorn(*arrays, reg, **options)), name not in POT


def _to_device(array, device):
    if device is None:
        return array
    if device == "cupy":
        import cupy

        return cupy.asarray(array)
    import torch

    return torch.tensor(array, device=device)


def _ott(log_domain, a, b, M, reg):
    import jax

    jax.config.update("jax_enable_x64", True)
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    def plan(a, b, M):
        return linear.solve(
            Geometry(cost_matrix=M, epsilon=reg),
            a,
            b,
            threshold=TOL,
            norm_error=2,
            lse_mode=log_domain,
            max_iterations=_ENOUGH,
            momentum=linear.acceleration.Momentum(start=30),
        ).matrix

    arrays = [jax.numpy.asarray(x) for x in (a, b, M)]
    compiled = jax.jit(plan).lower(*arrays).compile()
    return lambda: np.asarray(compiled(*arrays))


def _heat(name, problem, device):
    solve, compiles = _contestant(name, *problem, device)
    yield "ready"
    plan, seconds = timed(solve)
    yield "solved"
    if not certify(plan, *problem, TOL * (1.001 if name in OURS else _PEER_SLACK)):
        yield "wrong"
    else:
        del plan
        yield seconds if seconds > 1 and not compiles else median_time(solve)


def _seconds(name, problem, limit, device):
    frameworks = ("PYTORCH",) if device else ()
    found = isolated(
        _heat, name, problem, device, limits=(None, limit, None), frameworks=frameworks
    )
    return f">{limit:.2g}" if found is None else found


def run(report, options):
    """The race of every solver on every case, and its summary."""
    solvers, limit = (*OURS, *PEERS), options.limit

    def rows():
        for case in options.cases:
            problem = cases.build(case, options.seed)
            row = {name: _seconds(name, problem, 120, options.device) for name in OURS}
            for name in PEERS:
                # Only the fastest of each library counts, so the others need not be waited for.
                rivals = [
                    t for other, t in row.items() if other[:3] == name[:3] and isinstance(t, float)
                ]
                row[name] = _seconds(
                    name, problem, min([limit, *(2 * t + 0.5 for t in rivals)]), options.device
                )
            yield [case, *row.values()]

    table = report.table("race", ["seconds", *solvers], rows())
    times = {case: dict(zip(solvers, row, strict=True)) for case, *row in table}

    def best(row, names):
        return min(
            (row[name] for name in names if isinstance(row[name], float)), default=float(limit)
        )

    def ratios():
        for case, row in times.items():
            if not all(isinstance(row[name], float) for name in OURS):
                yield [case, *["failed"] * 7]
                continue
            against_pot = [best(row, POT) / row[name] for name in OURS]
            yield [
                case,
                best(row, PEERS) / row["auto"],
                *against_pot,
                row["auto"] / best(row, OURS[1:]),
            ]
        if hard := [
            best(row, PEERS) / best(row, ["auto"])
            for case, row in times.items()
            if case in cases.HARD
        ]:
            yield ["hard cases, geometric mean", statistics.geometric_mean(hard), *[""] * 6]

    header = [
        "times faster",
        "auto / best peer",
        *(f"{name} / POT" for name in OURS),
        "auto's time / our best",
    ]
    report.table("ratios", header, ratios())

    figure, ax = subplots(figsize=(8, 4.4))
    groups = {"pot_accel, auto": ["auto"], "POT": POT, "OTT-JAX": PEERS[3:5], "RegOT": REGOT}
    for (label, names), marker in zip(groups.items(), "osD^", strict=True):
        ax.plot(
            [best(row, names) for row in times.values()],
            list(times),
            marker,
            label=label,
            alpha=0.85,
        )
    ax.axvline(limit, color="grey", linestyle=":")
    ax.set(
        xscale="log",
        xlabel=f"seconds to a certified plan (on the dotted line: wrong, or over {limit:g} s)",
    )
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4)
    report.figure("race", figure)
