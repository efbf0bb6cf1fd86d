"""The experiments of the five papers, by their own protocols, each claim beside our figure."""

import itertools
import statistics
from collections import Counter
from functools import partial

import numpy as np
import ot

import pot_accel
from pot_accel.costs.matrix import MatrixCost
from pot_accel.engine.method import Context
from pot_accel.engine.sinkhorn import Sinkhorn
from pot_accel.problems.entropic import BalancedDual
from pot_accel.solvers import GreedyStochastic, Newton, Rna, Sor

from . import cases
from .report import subplots
from .timing import timed

_MOST = 300_000  # iterations of one run


def _points(method, a, b, M, reg, ones=True):
    """The iterates from u = v = 1, without annealing, as in all the papers but the last."""
    objective = BalancedDual(
        MatrixCost(M, None), a, b, reg, 0 * b if ones else np.log(b), 1e-15, Counter()
    )
    start = objective.at_ones(balance_rows=not method._moves_rows) if ones else objective.start
    for point in itertools.islice(method.iterate(objective, start, Context(target=1e-15)), _MOST):
        yield point, objective


def _curve(method, problem, length=_MOST, floor=0.0, ones=True):
    """The l1 error of the marginals after each iteration, until it reaches ``floor``."""
    errors = []
    with np.errstate(all="ignore"):
        for point, _ in itertools.islice(_points(method, *problem, ones), length):
            errors.append(point.l1)
            if not point.l1 > floor:
                break
    return np.array(errors)


def _mean(curves):
    """A run that has ended keeps its last error."""
    length = max(map(len, curves))
    return np.mean([np.pad(curve, (0, length - len(curve)), "edge") for curve in curves], axis=0)


def _rate_of(problem):
    a, b, M, reg = problem
    return pot_accel.sinkhorn_rate(pot_accel.solve(M, a, b, reg).plan)


def _row(paper, claim, variant, ours, holds, was_cut_off=False):
    return [paper, claim, variant, ours, "yes" if holds else "undecided" if was_cut_off else "no"]


def _to_the_dual(method, problem):
    """The iterations until the row potential, in the units of the cost, is within 1e-6."""
    a, b, M, reg = problem
    best = pot_accel.solve(M, a, b, reg, tol=1e-14).potential_a
    for count, (point, objective) in enumerate(_points(method, *problem), 1):
        if count % 5 == 0 and reg * np.ptp(objective.kernel.f_origin + point.f - best) < 2e-6:
            break
    return count


def thibault(report, rng):
    figure, axes = subplots(1, 3)
    settings = {
        "plateaus": (cases.plateaus, [1e-2, 1e-3, 3e-4, 1e-4]),
        "random costs": (cases.random_cost, [3e-2, 1e-2, 5e-3, 3e-3]),
    }
    targets = ("measured on the problem itself", "estimated on another problem", "our default")
    for ax, (name, (builder, regs)) in zip(axes, settings.items(), strict=False):
        draws, gains = [builder(rng, 100) for _ in range(7)], []
        for reg in regs:
            problems = [(*draw, reg) for draw in draws]
            best = [min(pot_accel.optimal_relaxation(_rate_of(x)), 1.9999) for x in problems]
            ratios = []
            for k, problem in enumerate(problems):
                methods = Sinkhorn(), Sor(relaxation=best[k]), Sor(relaxation=best[k - 1]), Sor()
                plain, *relaxed = (_to_the_dual(method, problem) for method in methods)
                ratios.append(plain / np.array(relaxed))
            gains.append(np.median(ratios, axis=0))
        ax.semilogx(regs, gains, "o-", label=["measured", "estimated", "default"])
        ax.set_xticks(regs, [f"{reg:g}" for reg in regs], rotation=45)
        ax.minorticks_off()
        ax.set(title=f"SOR, {name}", xlabel="reg", ylabel="Sinkhorn's iterations / SOR's")
        ax.legend()
        for target, gain in zip(targets, gains[-1], strict=True):
            claim = f"SOR needs over 20 times fewer iterations ({name}, reg {regs[-1]:g})"
            yield _row("Thibault", claim, f"target: {target}", f"{gain:.0f} times", gain > 20)

    problems = [(*cases.random_cost(rng, 100), 3e-3) for _ in range(20)]
    variants = {
        "Sinkhorn": Sinkhorn(),
        "as printed": Rna(absolute_ridge=True, safeguard=False),
        "our default": Rna(),
    }
    curves = {k: _mean([_curve(x, y, floor=1e-10) for y in problems]) for k, x in variants.items()}
    for label, curve in curves.items():
        axes[2].loglog(np.arange(1, len(curve) + 1), curve, label=label)
    axes[2].set(title="RNA, reg 0.003", xlabel="iterations", ylabel="mean l1 error")
    axes[2].legend()
    level = max(curves["Sinkhorn"][-1], 1e-9)
    counts = {
        k: 1 + np.argmax(x <= level) if x.min() <= level else np.inf for k, x in curves.items()
    }
    for variant in ("as printed", "our default"):
        gain = counts["Sinkhorn"] / counts[variant]
        ours = (
            f"{gain:.3g} times, to a mean l1 error of {level:.0e}"
            if gain
            else "it does not get there"
        )
        claim = "RNA of order 8 needs over 100 times fewer at reg 0.003"
        yield _row("Thibault", claim, variant, ours, gain > 100)
    report.figure("thibault", figure)


def lehmann(report, rng):
    figure, axes = subplots(1, 2)
    settings = [("colours", cases.colours, 20), ("1-D L1", cases.line, 200)]
    for ax, (name, builder, wait) in zip(axes, settings, strict=True):
        problem = a, b, M, reg = (*builder(rng, 1000), 1e-2)
        best = pot_accel.optimal_relaxation(_rate_of(problem))
        optimum = pot_accel.solve(M, a, b, reg, tol=1e-15).plan
        sor = partial(Sor, safeguard=False)
        methods = {
            "Sinkhorn": Sinkhorn(),
            "1.5": sor(relaxation=1.5),
            "optimal": sor(relaxation=best),
            "once": sor(relaxation="once", estimate_after=wait),
            "spectral": sor(relaxation="spectral", estimate_after=min(wait, 50)),
            "our default": Sor(),
        }
        rates = {}
        for label, method in methods.items():
            distances = []
            for point, objective in itertools.islice(_points(method, *problem), 4, 500, 5):
                found = objective.potentials(point)
                plan = np.exp(found.whole_f[:, None] + found.whole_g - M / reg)
                distances.append(abs(plan - optimum).sum())
                if distances[-1] < 1e-11:
                    break
            ax.semilogy(5 * np.arange(1, len(distances) + 1), distances, label=label)
            late = distances[2 * len(distances) // 3 :]
            rates[label] = (late[-1] / late[0]) ** (1 / (5 * len(late) - 5))
        ax.set(title=name, xlabel="iterations", ylabel="l1 distance from the optimal plan")
        ax.legend()
        for rule in ("once", "spectral"):
            claim = f"an estimated relaxation comes near the optimal rate ({name})"
            ours = (
                f"rate {rates[rule]:.3f}; optimal {best - 1:.3f}, Sinkhorn {rates['Sinkhorn']:.3f}"
            )
            # "Near" is taken as at least half the optimal speed.
            yield _row(
                "Lehmann", claim, f"'{rule}', no safeguard", ours, rates[rule] ** 2 <= best - 1
            )
    report.figure("lehmann", figure)


def _violations(method, problem, tol):
    """The sweeps and the largest error of a marginal after each iteration, until that is tol."""
    rows = []
    for point, objective in itertools.islice(_points(method, *problem), 20_000):
        error = max(abs(point.rows - problem[0]).max(), abs(point.columns - problem[1]).max())
        rows.append((objective.counts["n_sweeps"], error))
        if not error > tol:
            break
    return np.array(rows).T


def brauer(report, rng):
    figure, axes = subplots(1, 2)
    newton, problem = partial(Newton, full_steps=True), (*cases.blobs(rng, 20), 1e-3)
    methods = {"Sinkhorn": Sinkhorn(), "Newton": newton(cg_tol=1e-13, cg_max_iter=34)}
    runs = {label: _violations(method, problem, 1e-13) for label, method in methods.items()}
    (slow, _), (fast, error) = (run[:, -1] for run in runs.values())
    claim = "1e-13 on the 20 x 20 grid in far fewer products"
    ours = f"{fast:.0f} sweeps against {slow:.0f}"
    yield _row("Brauer", claim, "algorithm 1", ours, 2 * fast < slow and error <= 1e-13)
    sizes = {
        f"n = {n}": _violations(
            newton(cg_max_iter=-(-n // 12)), (*cases.bumps(rng, n), 1e-3), 1e-10
        )
        for n in (1000, 2000, 4000, 8000)
    }
    for ax, title, curves in zip(axes, ("20 x 20 grid", "1-D bumps"), (runs, sizes), strict=True):
        for label, curve in curves.items():
            ax.semilogy(*curve, label=label)
        ax.set(title=title, xlabel="sweeps", ylabel="largest error of a marginal")
        ax.legend()
    steps = [curve.shape[1] for curve in sizes.values()]
    claim, ours = "21 to 23 Newton steps from n = 1000 to 8000", ", ".join(map(str, steps))
    yield _row("Brauer", claim, "algorithm 1", ours, all(21 <= k <= 23 for k in steps))
    claim, ours = "the count hardly depends on n", f"it varies by {np.ptp(steps)}"
    yield _row("Brauer", claim, "algorithm 1", ours, np.ptp(steps) <= 2)
    report.figure("brauer", figure)


def abid(report, rng):
    figure, axes = subplots(1, 2)
    pairs = [cases.mnist(rng, 28) for _ in range(20)]
    count = 25  # iterations, with the cost in pixels
    methods = {
        "Sinkhorn": Sor(relaxation=1.0),
        "Greenkhorn": GreedyStochastic(sampling="greedy", block_size=1),
        "power": GreedyStochastic(block_size=1),
        "blocks of 16": GreedyStochastic(block_size=16),
        "blocks of 128": GreedyStochastic(block_size=128),
    }
    for ax, (name, ones) in zip(
        axes, [("from u = v = 1", True), ("from our start", False)], strict=True
    ):
        curves = {}
        for label, method in methods.items():
            # A median, because a running sum that cancels can spoil one reading of one run.
            curves[label] = np.median(
                [_curve(method, (a, b, 54 * M, 0.1), count, ones=ones) for a, b, M in pairs], axis=0
            )
            ax.semilogy(1568 * np.arange(1, count + 1), curves[label], label=label)
        ax.set(
            title=f"MNIST, lambda 10, {name}",
            xlabel="row and column updates",
            ylabel="median l1 error",
        )
        ax.legend()
        lead = (curves["Greenkhorn"] / curves["power"])[[0, 1, 4]]
        ours = "Greenkhorn's error over its own: {:.2f}, {:.2f}, {:.2f} after 1, 2, 5 iterations"
        yield _row(
            "Abid", "power sampling leads Greenkhorn early", name, ours.format(*lead), lead[0] > 1
        )
        margin = (curves["Sinkhorn"] / curves["power"]).min()
        ours = f"Sinkhorn's error is at least {margin:.2g} times its own"
        yield _row("Abid", "it leads Sinkhorn throughout", name, ours, margin > 1)
        loss = statistics.geometric_mean(curves["blocks of 16"] / curves["power"])
        ours = f"blocks of 16 have {loss:.2g} times the error"
        yield _row("Abid", "blocks lose little", name, ours, loss < 1.5)
    report.figure("abid", figure)


def kemertas(report, rng):
    figure, axes = subplots(1, 2)
    solve = partial(pot_accel.solve, warn=False, max_iter=200_000)
    mdot = partial(solve, method="mdot_pncg", first_reg=2.0**-6, ratio=2, tau=1e-3, semi_dual=False)
    spheres = [cases.sphere(rng, 1024) for _ in range(3)]
    slowly = partial(mdot, reg=2.0**-10, ratio=2 ** (1 / 8), projection="sinkhorn", tol=1e-6)
    counts = {
        rule: np.array([slowly(M, a, b, extrapolation=rule).n_iter for a, b, M in spheres])
        for rule in ("scaling", "linear", "quadratic")
    }
    axes[0].bar(list(counts), [np.median(count) for count in counts.values()])
    axes[0].set(title="warm starts at ratio 2^(1/8)", ylabel="Sinkhorn iterations")
    for rule, variant in (
        ("linear", "linear (eq. 14), our default"),
        ("quadratic", "quadratic (eq. 15)"),
    ):
        gain = np.median(counts["scaling"] / counts[rule])
        claim = "the warm start is 3 to 4 times better than epsilon-scaling"
        yield _row("Kemertas", claim, variant, f"{gain:.1f} times", gain >= 3)

    a, b, M = spheres[0]
    start = pot_accel.solve(M, a, b, 2.0**-10, tol=1e-4)
    runs = {
        name: mdot(M, a, b, 2.0**-10, projection=name, anneal=False, init=start, max_iter=500)
        for name in ("sinkhorn", "ncg", "pncg")
    }
    pot_accel.plot_convergence(runs, axes[1]).set(
        title="500 iterations of a projection", xlabel="sweeps"
    )
    ours = "errors after 500 iterations: " + ", ".join(
        f"{k} {x.error:.0e}" for k, x in runs.items()
    )
    best = min(runs, key=lambda name: runs[name].error)
    yield _row("Kemertas", "PNCG beats NCG and Sinkhorn", "both potentials", ours, best == "pncg")

    sinkhorn = partial(solve, method="mdot_pncg", projection="sinkhorn", anneal=False, start="ones")
    for name, problems in (
        ("MNIST 28 x 28", [cases.mnist(rng, 28) for _ in range(3)]),
        ("sphere", spheres),
    ):
        for power in (12, 14):
            ratios = [_against(sinkhorn, mdot, problem, 2.0**-power) for problem in problems]
            seconds, sweeps, finished = np.median(ratios, axis=0)
            claim = "10 times faster than Sinkhorn below reg 2^-10"
            ours = "" if finished else "over "
            ours += f"{seconds:.2g} times faster, {sweeps:.2g} times fewer sweeps"
            variant = f"same kernels; {name}, reg 2^-{power}"
            yield _row("Kemertas", claim, variant, ours, seconds >= 10, was_cut_off=not finished)
    report.figure("kemertas", figure)


def _against(sinkhorn, mdot, problem, reg):
    """Sinkhorn's seconds and sweeps over MDOT's, and whether it finished.

    The tolerance is the loosest at which rounding MDOT's plan adds at most 1e-6 of the exact cost.
    """
    a, b, M = problem
    exact, best = ot.emd2(a, b, M), pot_accel.solve(M, a, b, reg, tol=1e-12).value_linear
    for tol in 10.0 ** -np.arange(6, 11):
        ours, seconds = timed(partial(mdot, M, a, b, reg, tol=tol))
        if (pot_accel.round_plan(ours.plan, a, b) * M).sum() - best <= 1e-6 * exact:
            break
    plain, plain_seconds = timed(partial(sinkhorn, M, a, b, reg, tol=tol))
    return plain_seconds / seconds, plain.n_sweeps / ours.n_sweeps, plain.converged


def run(report, options):
    """The papers' experiments."""
    papers = (thibault, lehmann, brauer, abid, kemertas)
    rows = (row for paper in papers for row in paper(report, np.random.default_rng(options.seed)))
    report.table("papers", ["paper", "claim", "what ran", "our figure", "reproduced"], rows)
