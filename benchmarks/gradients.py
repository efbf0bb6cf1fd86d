"""A forward and a backward pass through the linear cost, each contestant in its own process."""

from functools import partial

import numpy as np

from . import cases
from .timing import clock, isolated, resident_peak

_REG = 1e-2


def _torch(method, seeds, device):
    import ot
    import torch

    import pot_accel  # noqa: F401

    def step(a, b, M):
        cost = M.clone().requires_grad_()
        ot.sinkhorn2(a, b, cost, _REG, method, numItermax=10**5).backward()
        return cost.grad.cpu().numpy()

    problems = [[torch.tensor(x, device=device) for x in _problem(seed)] for seed in seeds]
    a, b, M = problems[0]
    step(a[:600], b[:600], M[:600, :600] / 10)
    yield _measure([partial(step, *problem) for problem in problems])


def _ott(seeds):
    import jax

    jax.config.update("jax_enable_x64", True)
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    def loss(M):
        geometry = Geometry(cost_matrix=M, epsilon=_REG)
        return (
            linear.solve(geometry, threshold=1e-9, norm_error=2, max_iterations=10**5).matrix * M
        ).sum()

    costs = [jax.numpy.asarray(_problem(seed)[2]) for seed in seeds]
    step = jax.jit(jax.grad(loss)).lower(costs[0]).compile()
    yield _measure([lambda M=M: np.asarray(step(M)) for M in costs])


def _problem(seed):
    return cases.colours(np.random.default_rng(seed), 1000)


def _measure(steps):
    before = resident_peak()
    gradients, seconds = zip(*(clock(step) for step in steps), strict=True)
    megabytes = (resident_peak() - before) / 1e6
    return np.array(gradients), np.array(seconds), megabytes


def _host_tensors(seed):
    import torch

    import pot_accel

    a, b, M, reg = cases.build("colours-1000", seed)
    numpy, tensors = (
        partial(pot_accel.solve, *arrays, reg)
        for arrays in ((M, a, b), map(torch.tensor, (M, a, b)))
    )
    yield float(np.median([clock(tensors)[1] / clock(numpy)[1] for _ in range(3)]))


def run(report, options):
    """Gradients of the colour problem at n = 1000 and reg 1e-2, as medians over the seeds."""
    with_torch = partial(isolated, frameworks=("PYTORCH",))
    device = options.device if options.device != "cupy" else None
    found = {
        "pot_accel, auto": with_torch(_torch, "auto", options.seeds, device),
        "POT sinkhorn, unrolled": with_torch(_torch, "sinkhorn", options.seeds, device),
        "OTT-JAX, implicit": isolated(_ott, options.seeds),
    }
    ours, time, _ = found["pot_accel, auto"]

    def row(name, result):
        if isinstance(result, str):
            return [name, result, "", "", ""]
        gradient, seconds, megabytes = result
        return [
            name,
            np.median(seconds),
            np.median(seconds / time),
            megabytes,
            float(abs(gradient - ours).sum() / abs(ours).sum()),
        ]

    header = ["solver", "seconds", "times ours", "extra memory, MB", "relative difference"]
    report.table("gradients", header, (row(*item) for item in found.items()))
    report.table(
        "tensors",
        ["what", "figure"],
        [
            [
                "time on CPU tensors over time on NumPy arrays",
                with_torch(_host_tensors, options.seed),
            ]
        ],
    )
