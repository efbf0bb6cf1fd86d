"""Small calls of exact and unbalanced transport, of barycenters, and of domain adaptation."""

import contextlib
from functools import partial

import numpy as np
import ot

from . import cases
from .small import compare, cost_of_points, sweep, write_table


def _weights(rng, n, is_uniform):
    return ot.unif(n) if is_uniform else rng.dirichlet(np.full(n, 3.0))


def _exact(function, n, uniform, rng):
    a, b, M = _weights(rng, n, uniform), _weights(rng, n, uniform), cost_of_points(rng, n)
    return (
        partial(ot.solve, M, a, b)
        if function == "solve"
        else partial(getattr(ot, function), a, b, M)
    )


def _exact_gradient(n, rng):
    import torch

    w, M = torch.full((n,), 1 / n), torch.tensor(cost_of_points(rng, n), dtype=torch.float32)
    return lambda: ot.emd2(w, w, M.detach().requires_grad_()).backward()


def _unbalanced(columns, n, reg, rho_over_reg, rng):
    b = rng.dirichlet(np.full(n, 3.0), columns).T if columns else _weights(rng, n, False)
    arguments = _weights(rng, n, False), 1.3 * b, cost_of_points(rng, n), reg, rho_over_reg * reg
    return partial(ot.sinkhorn_unbalanced, *arguments)


def _bumps(rng, points, count):
    centres, widths = rng.uniform(0.2, 0.8, (count, points.shape[1])), rng.uniform(0.05, 0.2, count)
    A = np.exp(-ot.dist(points, centres) / (2 * widths**2))
    return A / A.sum(0)


def _barycenter(n, count, reg, rng):
    x = np.linspace(0, 1, n)[:, None]
    return partial(ot.barycenter, _bumps(rng, x, count), ot.dist(x), reg)


def _convolutional(side, count, reg, rng):
    images = _bumps(rng, cases.square(side), count).T.reshape(count, side, side).copy()
    return partial(ot.bregman.convolutional_barycenter2d, images, reg)


def _transform(model, direction, n, rng):
    """Each side fits its own model once, and that is not timed."""
    source, target = cases.pixels(rng, 20_000)
    points, fitted = source if direction == "transform" else target, {}

    def program():
        is_ours = hasattr(ot.emd, "__wrapped__")
        if is_ours not in fitted:
            options = {"reg_e": 0.1} if model == "SinkhornTransport" else {}
            fitted[is_ours] = getattr(ot.da, model)(**options).fit(Xs=source[:n], Xt=target[:n])
        getattr(fitted[is_ours], direction)(**{"Xs" if points is source else "Xt": points})

    return program


def _groups():
    functions = ("emd", "emd2", "solve")
    for sizes in ((4, 16, 32), (64,), (128,), (256, 450)):
        programs = sweep(_exact, function=functions, n=sizes, uniform=(True, False))
        yield f"ot.emd, emd2 and solve, n of {', '.join(map(str, sizes))}", programs
    yield "ot.emd2 in torch, forward and backward", sweep(_exact_gradient, n=(8, 32, 64, 256))
    choices = {"n": (10, 64, 256), "reg": (0.01, 0.1), "rho_over_reg": (1, 10, 1000)}
    yield "sinkhorn_unbalanced", sweep(partial(_unbalanced, 0), **choices)
    yield "the same with a 2-D b", sweep(_unbalanced, columns=(4, 32), **choices)
    choices = {"count": (2, 8), "reg": (2e-3, 0.01, 0.1)}
    yield "ot.barycenter", sweep(_barycenter, n=(16, 100, 256), **choices)
    yield "convolutional_barycenter2d", sweep(_convolutional, side=(4, 8, 16), **choices)
    yield (
        "transforms of ot.da on 20,000 new points",
        sweep(
            _transform,
            model=("EMDTransport", "SinkhornTransport"),
            direction=("transform", "inverse_transform"),
            n=(500,),
        ),
    )


def run(report, options):
    """Within ``use("auto", exact=True)``, and one row outside it."""
    outside = sweep(_exact, function=["emd"], n=(4, 16), uniform=[True])
    groups = [(name, programs, compare) for name, programs in _groups()]
    groups.append(("ot.emd outside use", outside, partial(compare, ours=contextlib.nullcontext)))
    write_table(report, "tiny", groups, options.seeds)
