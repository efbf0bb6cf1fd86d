"""The experiments of the five papers, each claim beside our figure."""

from functools import partial

import numpy as np
import ot

import pot_accel

from . import cases
from .report import subplots
from .timing import timed

# As published: no annealing. Relaxation 1 is plain Sinkhorn.
solve = partial(pot_accel.solve, anneal=False, warn=False, max_iter=400_000)
sinkhorn = partial(solve, method="sor", relaxation=1.0)


def _row(paper, claim, ours, holds):
    return [paper, claim, ours, "yes" if holds else "no"]


def _rate(result):
    """The mean contraction over the second half of a run."""
    errors = result.log["err"][len(result.log["err"]) // 2 : -1]
    return (errors[-1] / errors[0]) ** (1 / (len(errors) - 1))


def thibault(report, rng):
    figure, axes = subplots(1, 3)
    settings = {
        "plateaus": (cases.plateaus, [1e-2, 1e-3, 3e-4, 1e-4]),
        "random costs": (cases.random_cost, [3e-2, 1e-2, 5e-3, 3e-3]),
    }
    for ax, (name, (builder, regs)) in zip(axes, settings.items(), strict=False):
        problems, gains = [builder(rng, 100) for _ in range(3)], []
        for reg in regs:
            ratios = []
            for a, b, M in problems:
                target = pot_accel.optimal_relaxation(
                    pot_accel.sinkhorn_rate(pot_accel.solve(M, a, b, reg).plan)
                )
                ratios.append(
                    sinkhorn(M, a, b, reg).n_iter
                    / solve(M, a, b, reg, "sor", relaxation=target).n_iter
                )
            gains.append(np.median(ratios))
        ax.semilogx(regs, gains, "o-")
        ax.set_xticks(regs, [f"{reg:g}" for reg in regs])
        ax.minorticks_off()
        ax.set(title=f"SOR, {name}", xlabel="reg", ylabel="Sinkhorn's iterations / SOR's")
        yield _row(
            "Thibault",
            f"SOR needs over 20 times fewer iterations ({name})",
            f"{gains[-1]:.0f} times at reg {regs[-1]:g}",
            gains[-1] > 20,
        )
    problems = [cases.random_cost(rng, 100) for _ in range(10)]
    runs = [
        {f"order {k}": solve(M, a, b, 3e-3, "rna", order=k) for k in (1, 4, 8)}
        for a, b, M in problems
    ]
    pot_accel.plot_convergence(runs[0], axes[2]).set(
        title="RNA, reg 0.003", xscale="log", xlabel="sweeps"
    )
    plain, mixed = (np.array([run[f"order {k}"].n_iter for run in runs]) for k in (1, 8))
    gain = plain.sum() / mixed.sum()
    ours = f"{gain:.0f} times over 10 problems"
    ours += f", each from {min(plain / mixed):.0f} to {max(plain / mixed):.0f}"
    yield _row(
        "Thibault", "RNA of order 8 needs over 100 times fewer at reg 0.003", ours, gain > 100
    )
    report.figure("thibault", figure)


def lehmann(report, rng):
    figure, axes = subplots(1, 2)
    for ax, (name, builder, wait) in zip(
        axes, [("colours", cases.colours, 20), ("1-D L1", cases.line, 200)], strict=True
    ):
        a, b, M = builder(rng, 1000)
        sor = partial(solve, M, a, b, 1e-2, "sor", tol=1e-12, max_iter=500)
        best = pot_accel.optimal_relaxation(
            pot_accel.sinkhorn_rate(pot_accel.solve(M, a, b, 1e-2).plan)
        )
        runs = {
            "Sinkhorn": sor(relaxation=1.0),
            "1.5": sor(relaxation=1.5),
            "optimal": sor(relaxation=best),
            "once": sor(relaxation="once", estimate_after=wait),
            "spectral": sor(relaxation="spectral", estimate_after=min(wait, 50)),
            "adaptive": sor(),
        }
        pot_accel.plot_convergence(runs, ax).set(title=name, xlabel="sweeps")
        for rule in ("once", "spectral"):
            rate = _rate(runs[rule])
            ours = (
                f"rate {rate:.3f}; optimal {best - 1:.3f}, Sinkhorn {_rate(runs['Sinkhorn']):.3f}"
            )
            # "Near" is taken as at least half the optimal speed.
            yield _row(
                "Lehmann",
                f"the estimate '{rule}' comes near the optimal rate ({name})",
                ours,
                rate**2 <= best - 1,
            )
    report.figure("lehmann", figure)


def brauer(report, rng):
    figure, axes = subplots(1, 2)
    newton = partial(solve, reg=1e-3, method="newton", preconditioner="diagonal")
    a, b, M = cases.blobs(rng, 20)
    runs = {
        "Sinkhorn": sinkhorn(M, a, b, 1e-3, tol=1e-13),
        "Newton": newton(M, a, b, tol=1e-13, cg_tol=1e-13, cg_max_iter=34),
    }
    pot_accel.plot_convergence(runs, axes[0]).set(title="20 x 20 grid", xlabel="sweeps")
    slow, fast = (run.n_sweeps for run in runs.values())
    yield _row(
        "Brauer",
        "1e-13 on the 20 x 20 grid in far fewer products",
        f"{fast} sweeps against {slow}",
        2 * fast < slow and runs["Newton"].converged,
    )
    runs = {}
    for n in (1000, 2000, 4000, 8000):
        a, b, M = cases.bumps(rng, n)
        runs[f"n = {n}"] = newton(M, a, b, tol=1e-10, cg_tol=1e-10, cg_max_iter=-(-n // 12)).log
    pot_accel.plot_convergence(runs, axes[1]).set(title="1-D bumps", xlabel="sweeps")
    steps = [log["n_newton"] for log in runs.values()]
    ours = ", ".join(map(str, steps)) + " damped steps on the semi-dual"
    yield _row(
        "Brauer",
        "21 to 23 Newton steps from n = 1000 to 8000",
        ours,
        all(21 <= k <= 23 for k in steps),
    )
    yield _row(
        "Brauer",
        "the count hardly depends on n",
        f"it varies by {np.ptp(steps)}",
        np.ptp(steps) <= 2,
    )
    report.figure("brauer", figure)


def abid(report, rng):
    figure, axes = subplots(1, 2)
    problems = [cases.mnist(rng, 28) for _ in range(5)]
    greedy = partial(solve, method="greedy_stochastic")
    contestants = {
        "Sinkhorn": sinkhorn,
        "Greenkhorn": partial(greedy, sampling="greedy", block_size=1),
        "power": partial(greedy, block_size=1),
        "blocks of 16": partial(greedy, block_size=16),
        "blocks of 128": partial(greedy, block_size=128),
    }
    # The paper does not say whether the cost is in pixels or scaled to [0, 1]: try both.
    for ax, (name, scale, count) in zip(
        axes, [("cost in pixels", 54, 25), ("cost at most 1", 1, 5)], strict=True
    ):
        curves = {}
        for label, method in contestants.items():
            runs = [
                method(scale * M, a, b, 0.1, tol=0, max_iter=count).log["err"]
                for a, b, M in problems
            ]
            curves[label] = np.mean(
                [np.pad(run, (0, count - len(run)), "edge") for run in runs], axis=0
            )
            ax.semilogy(1568 * np.arange(1, count + 1), curves[label], label=label)
        ax.set(
            title=f"MNIST, lambda 10, {name}",
            xlabel="row and column updates",
            ylabel="marginal error (l2)",
        )
        ax.legend()
        lead, margin = (
            curves["Greenkhorn"][0] / curves["power"][0],
            (curves["Sinkhorn"] / curves["power"]).min(),
        )
        loss = np.exp(np.log(curves["blocks of 16"] / curves["power"]).mean())
        yield _row(
            "Abid",
            f"power sampling leads Greenkhorn early ({name})",
            f"Greenkhorn's error is {lead:.2g} times its own after n + m updates",
            lead > 1,
        )
        yield _row(
            "Abid",
            f"it leads Sinkhorn throughout ({name})",
            f"Sinkhorn's error is at least {margin:.2g} times its own",
            margin > 1,
        )
        yield _row(
            "Abid",
            f"blocks lose little ({name})",
            f"blocks of 16 have {loss:.2g} times the error",
            loss < 1.5,
        )
    report.figure("abid", figure)


def kemertas(report, rng):
    figure, axes = subplots(1, 2)
    mdot = partial(
        pot_accel.solve,
        method="mdot_pncg",
        first_reg=2.0**-6,
        ratio=2,
        tau=1e-3,
        semi_dual=False,
        warn=False,
    )
    a, b, M = cases.sphere(rng, 1024)
    runs = {
        rule: mdot(
            M,
            a,
            b,
            2.0**-10,
            ratio=2 ** (1 / 8),
            projection="sinkhorn",
            extrapolation=rule,
            tol=1e-6,
        )
        for rule in ("scaling", "linear", "quadratic")
    }
    axes[0].bar(list(runs), [run.n_iter for run in runs.values()])
    axes[0].set(title="warm starts at ratio 2^(1/8)", ylabel="Sinkhorn iterations")
    gain = runs["scaling"].n_iter / min(runs["linear"].n_iter, runs["quadratic"].n_iter)
    yield _row(
        "Kemertas",
        "the warm start is 3 to 4 times better than epsilon-scaling",
        f"{gain:.1f} times (n = 1024)",
        gain >= 3,
    )

    start = pot_accel.solve(M, a, b, 2.0**-10, tol=1e-4)
    runs = {
        name: mdot(M, a, b, 2.0**-10, projection=name, anneal=False, init=start, max_iter=500)
        for name in ("sinkhorn", "ncg", "pncg")
    }
    pot_accel.plot_convergence(runs, axes[1]).set(
        title="500 iterations of a projection", xlabel="sweeps"
    )
    ours = ", ".join(f"{name} {run.error:.0e}" for name, run in runs.items())
    yield _row(
        "Kemertas",
        "PNCG beats NCG and Sinkhorn",
        f"errors after 500 iterations: {ours}",
        min(runs, key=lambda name: runs[name].error) == "pncg",
    )

    a, b, M = cases.mnist(rng, 28)
    exact = ot.emd2(a, b, M)

    def excess(plan):
        return (pot_accel.round_plan(plan, a, b) * M).sum() / exact - 1

    reg = next(2.0**-k for k in range(6, 20) if excess(mdot(M, a, b, 2.0**-k).plan) < 1e-6)
    tol = next(
        10.0**-k for k in range(5, 12) if excess(mdot(M, a, b, reg, tol=10.0**-k).plan) < 1e-6
    )
    result, ours = timed(partial(mdot, M, a, b, reg, tol=tol))
    (_, log), theirs = timed(
        partial(ot.sinkhorn, a, b, M, reg, "sinkhorn_log", 10**5, tol, log=True)
    )
    figures = (
        f"{theirs / ours:.0f} times faster than POT's sinkhorn_log, with "
        f"{log['niter'] / result.n_sweeps:.1f} times fewer sweeps (28 x 28)"
    )
    yield _row(
        "Kemertas",
        "10 times faster than log-domain Sinkhorn at relative error 1e-6",
        figures,
        theirs > 10 * ours,
    )
    report.figure("kemertas", figure)


def run(report, options):
    """The papers' experiments."""
    papers = (thibault, lehmann, brauer, abid, kemertas)
    rows = (row for paper in papers for row in paper(report, np.random.default_rng(options.seed)))
    report.table("papers", ["paper", "claim", "our figure", "reproduced"], rows)
