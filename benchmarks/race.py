"""Time to a certified plan, for our methods and for POT, OTT-JAX and RegOT."""

import math
import statistics

import numpy as np

from . import cases
from .referee import certify
from .report import subplots
from .timing import forked, isolated, median_time, timed

OURS = ("auto", "newton", "rna", "sor", "mdot_pncg")
POT = {"pot": "sinkhorn", "pot-stabilized": "sinkhorn_stabilized", "pot-log": "sinkhorn_log"}
REGOT = {"regot-ssns": "sinkhorn_ssns", "regot-splr": "sinkhorn_splr"}
PEERS = (*POT, *REGOT, "ott-log", "ott-kernel")

TOL = 1e-9
# Some peers stall just short of the tolerance, and their time counts all the same.
_PEER_SLACK = 50
_GRACE = 0.2  # seconds for a first call, beyond the time that a peer has to beat
_ENOUGH = 10**6  # iterations: the time limit comes first


def _contestant(name, a, b, M, reg, device):
    """A function that returns the plan."""
    if name in REGOT:
        import regot

        solve, cost = getattr(regot, REGOT[name]), np.asfortranarray(M)
        return lambda: solve(cost, a, b, reg, tol=TOL, max_iter=_ENOUGH).plan
    if name.startswith("ott"):
        return _ott(name == "ott-log", a, b, M, reg)
    import ot

    if name not in POT:
        import pot_accel  # noqa: F401
    arrays = [_to_device(x, device) for x in (a, b, M)]
    to_numpy = ot.backend.get_backend(*arrays).to_numpy
    options = {"method": POT.get(name, name), "numItermax": _ENOUGH, "stopThr": TOL}
    return lambda: to_numpy(ot.sinkhorn(*arrays, reg, **options))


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
    solve = _contestant(name, *problem, device)
    yield "ready"
    plan, seconds = timed(solve)
    yield "solved"
    if not certify(plan, *problem, TOL * (1.001 if name in OURS else _PEER_SLACK)):
        yield "wrong"
    else:
        del plan
        yield seconds if seconds > 1 else median_time(solve)


def _seconds(name, problem, limit, device):
    """A contestant's time, or "wrong", or None if it was stopped."""
    limits = (None, limit, None)
    if device:
        return isolated(_heat, name, problem, device, limits=limits, frameworks=("PYTORCH",))
    if name in OURS:
        return list(_heat(name, problem, device))[-1]
    return forked(_heat, name, problem, device, limits=limits)


def _round(problem, options, hopeless):
    """The times of those that are right. Peers that use up the whole limit join ``hopeless``."""
    times = {}
    for name in (*OURS, *(peer for peer in PEERS if peer not in hopeless)):
        if name in POT and "pot" in hopeless:  # The same iterations, at a higher price.
            continue
        to_beat = _best(times, PEERS)
        limit = None if name in OURS else min(options.limit, 1.2 * to_beat + _GRACE)
        found = _seconds(name, problem, limit, options.device)
        if isinstance(found, float):
            times[name] = found
        elif found is None and limit == options.limit:
            hopeless.add(name)
    return times


def _best(times, names):
    return min((times[name] for name in names if name in times), default=math.inf)


def _median(rounds, over, under=None):
    """Over the seeds, the best time among ``over``, or its ratio to the best among ``under``."""
    return statistics.median(_best(x, over) / (_best(x, under) if under else 1) for x in rounds)


def _shown(value, otherwise="none"):
    return value if 0 < value < math.inf else otherwise


def _ratios(races):
    hard = []
    for case, rounds in races.items():
        lead = _median(rounds, PEERS, ["auto"])
        least = min(_best(x, PEERS) / _best(x, ["auto"]) for x in rounds)
        hard += [lead] * (case in cases.HARD and lead < math.inf)
        against_pot = (_median(rounds, POT, [name]) for name in OURS)
        yield [case, *map(_shown, (lead, least, *against_pot))]
    if hard:
        label = f"geometric mean of the {len(hard)} hard cases that a peer finished"
        yield [label, statistics.geometric_mean(hard), *[""] * 6]


def _plot(races, limit):
    figure, ax = subplots(figsize=(8, 4.4))
    groups = {"pot_accel, auto": ["auto"], "POT": POT, "fastest of POT, OTT-JAX, RegOT": PEERS}
    for (label, names), marker in zip(groups.items(), "osx", strict=True):
        seconds = [min(_median(rounds, names), limit) for rounds in races.values()]
        ax.plot(seconds, list(races), marker, label=label, alpha=0.85)
    ax.axvline(limit, color="grey", linestyle=":")
    ax.set(
        xscale="log",
        xlabel=f"seconds to a certified plan (on the dotted line: wrong, or over {limit:g} s)",
    )
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def run(report, options):
    """The race of every solver on every case, as medians over the seeds, and its summary."""
    races = {}

    def rows():
        for case in options.cases:
            hopeless = set()
            rounds = races[case] = [
                _round(cases.build(case, seed), options, hopeless) for seed in options.seeds
            ]
            winners = [min(x.keys() & PEERS, key=x.get, default="") for x in rounds]
            yield [
                case,
                *(_shown(_median(rounds, [name]), "failed") for name in OURS),
                *(_shown(_median(rounds, names)) for names in (POT, PEERS)),
                statistics.mode(winners),
            ]

    report.table("race", ["seconds", *OURS, "POT", "fastest peer", "which is"], rows())
    header = ["times faster", "auto / fastest peer", "on its worst seed"]
    report.table("ratios", [*header, *(f"{name} / POT" for name in OURS)], _ratios(races))
    report.figure("race", _plot(races, options.limit))
