"""Each entry point of POT gives stock POT's answer, and by our method."""

import numpy as np
import ot
import ot.coot
import pytest
from numpy.testing import assert_allclose
from support import BATCH, clouds, watch

import pot_accel
from pot_accel.solvers.sor import Sor

X, Y, a, b = clouds(20, 15)
M, C1, C2, REG = ot.dist(X, Y), ot.dist(X), ot.dist(Y), 0.2
LABELS = np.arange(20) % 2
# POT's barycenter divides its first change by inf.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:ot.solvers._bary")


@pytest.fixture
def runs(monkeypatch):
    """The stages in which SOR has made a step."""
    return watch(monkeypatch, Sor)


def spelt(keyword, options):
    return {keyword: options["method"]} if options else {}


def fields(result):
    return [result.plan, result.value, result.value_linear, *result.marginals]


def transport(**method):
    model = ot.da.SinkhornTransport(reg_e=REG, tol=1e-10, **method).fit(Xs=X, Xt=Y)
    assert model.method == method.get("method", "sinkhorn_log")
    return [model.coupling_, model.transform(Xs=X + 0.1), model.inverse_transform(Xt=Y + 0.1)]


def lazy(**method):
    f, g, log = ot.bregman.empirical_sinkhorn(X, Y, REG, a, b, isLazy=True, log=True, **method)
    return [f[:, None] + g, log["lazy_plan"][:], log["u"][:, None] + log["v"]]


def lazy_sample(**method):
    result = ot.solve_sample(X, Y, a, b, reg=REG, lazy=True, **method)
    return [
        result.lazy_plan[:],
        result.value_linear,
        result.potential_a[:, None] + result.potential_b,
    ]


def batch(reg_type, **method):
    options = spelt(BATCH, method)
    result = ot.solve_batch(
        np.stack([M, M**2]), REG, np.stack([a, a[::-1]]), tol=1e-10, reg_type=reg_type, **options
    )
    return [
        result.plan,
        result.value,
        result.value_linear,
        result.potential_a[..., None] + result.potential_b[:, None],
    ]


NAMED = {
    "sinkhorn": lambda **m: [ot.sinkhorn(a, b, M, REG, **m)],
    "sinkhorn2": lambda **m: [ot.sinkhorn2(a, b, M, REG, **m)],
    "2-D b": lambda **m: [ot.sinkhorn(a, np.c_[b, b[::-1]], M, REG, **m)],
    "empirical": lambda **m: [ot.bregman.empirical_sinkhorn(X, Y, REG, a, b, **m)],
    "empirical2": lambda **m: [ot.bregman.empirical_sinkhorn2(X, Y, REG, a, b, **m)],
    "divergence": lambda **m: [ot.bregman.empirical_sinkhorn_divergence(X, Y, REG, a, b, **m)],
    "lazy": lazy,
    "lazy2": lambda **m: [
        ot.bregman.empirical_sinkhorn2(X, Y, REG, metric="chebyshev", isLazy=True, **m)
    ],
    "solve": lambda **m: fields(ot.solve(M, 2 * a, 2 * b, REG, **m)),
    "solve entropy": lambda **m: fields(ot.solve(M, 2 * a, 2 * b, REG, reg_type="entropy", **m)),
    "solve uniform": lambda **m: fields(ot.solve(M, reg=REG, reg_type="entropy", **m)),
    "solve_sample": lambda **m: fields(ot.solve_sample(X, Y, a, b, "euclidean", REG, **m)),
    "solve_sample lazy": lazy_sample,
    "SinkhornTransport": transport,
    "gcg": lambda **m: [
        ot.optim.gcg(a, b, M, REG, 0.5, lambda G: (G**2).sum() / 2, lambda G: G, log=True, **m)[0]
    ],
    "factored": lambda **m: ot.factored_optimal_transport(
        X, Y, reg=REG, r=3, X0=X[:3], numItermax=5, log=True, **m
    )[:3],
    "barycenter": lambda **m: [
        ot.bregman.free_support_sinkhorn_barycenter([X, Y], [a, b], X[:4], REG, numItermax=5, **m)
    ],
    "coot": lambda **m: ot.coot.co_optimal_transport(
        X, Y, epsilon=REG, tol_sinkhorn=1e-10, **spelt("method_sinkhorn", m)
    ),
    "gw": lambda **m: [
        ot.gromov.entropic_gromov_wasserstein(
            C1, C2, a, b, epsilon=REG, warmstart=True, max_iter=8, **m
        )
    ],
    "gw2": lambda **m: [
        ot.gromov.entropic_gromov_wasserstein2(
            C1, C2, a, b, epsilon=1, solver="PPA", max_iter=3, **m
        )
    ],
    "fgw": lambda **m: [
        ot.gromov.entropic_fused_gromov_wasserstein(M, C1, C2, a, b, epsilon=REG, max_iter=8, **m)
    ],
}
if hasattr(ot, "solve_batch"):
    NAMED["batch"] = lambda **m: batch("entropy", **m)
    NAMED["batch kl"] = lambda **m: batch("kl", **m)
    NAMED["sample_batch"] = lambda **m: [
        ot.solve_sample_batch(X[None], Y[None], REG, tol=1e-10, **spelt(BATCH, m)).plan
    ]
if hasattr(ot, "solve_bary_sample"):
    NAMED["bary_sample"] = lambda **m: [
        ot.solve_bary_sample([X, Y], 4, X_b_init=X[:4], reg=REG, tol_bary=0.1, **m).X
    ]
    NAMED["debias"] = lambda **m: [ot.solve_sample(X, Y, reg=REG, debias=True, **m).value]

UNNAMED = {
    "Lpl1": lambda: [ot.da.SinkhornLpl1Transport(reg_e=REG).fit(Xs=X, ys=LABELS, Xt=Y).coupling_],
    "L1l2": lambda: [ot.da.SinkhornL1l2Transport(reg_e=REG).fit(Xs=X, ys=LABELS, Xt=Y).coupling_],
    "solve_gromov": lambda: [ot.solve_gromov(C1, C2, a=a, b=b, reg=REG, max_iter=8).plan],
    "sinkhorn_log": lambda: [ot.bregman.sinkhorn_log(a, b, M, REG)],
    "leaked options": lambda: [ot.sinkhorn(a, b, M, REG, tau=1e3, print_period=3, anything=1)],
}


def assert_same(ours, pots):
    for mine, theirs in zip(ours, pots, strict=True):
        assert_allclose(mine, theirs, rtol=1e-5, atol=1e-7)


few_steps = pytest.mark.filterwarnings("ignore:Gromov-Wasserstein did not converge. It used all")


@few_steps
@pytest.mark.parametrize("name", NAMED)
def test_by_name(name, runs):
    expected = NAMED[name]()
    assert not runs
    assert_same(NAMED[name](method="sor"), expected)
    assert runs


@few_steps
@pytest.mark.parametrize("name", NAMED | UNNAMED)
def test_under_use(name, runs):
    program = (NAMED | UNNAMED)[name]
    expected = program()
    assert not runs
    with pot_accel.use("sor"):
        assert_same(program(), expected)
    assert runs


def test_solve_takes_a_warm_start_and_fills_the_status():
    first = ot.solve(M, a, b, 0.01, method="newton")
    assert (first.status, first.n_iter > 0) == ("Converged", True)
    assert (
        ot.solve_sample(X, Y, a, b, reg=0.01, method="sor", potentials_init=first.potentials).n_iter
        == 0
    )
    with pytest.warns(UserWarning, match="did not converge"):
        assert "did not converge" in ot.solve(M, a, b, 0.01, method="sor", max_iter=1).status


@pytest.mark.parametrize("name", ["auto", "mdot_pncg"])
def test_solve_without_reg_is_certified(name):
    for result in (ot.solve(M, a, b, method=name), ot.solve_sample(X, Y, a, b, method=name)):
        assert (
            result.lower_bound - 1e-14
            <= ot.emd2(a, b, M)
            <= result.value
            <= result.lower_bound * (1 + 1e-6)
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ot.solve(M, reg=1, unbalanced=1, unbalanced_type="TV", method="sor"),
            "unbalanced_type='KL', or omit `method`",
        ),
        (
            lambda: ot.solve_sample(X, Y, unbalanced=1, method="sor", lazy=True),
            "needs the method 'auto'",
        ),
        (
            lambda: ot.solve_sample(X, Y, reg=1, reg_type="L2", method="sor"),
            "reg_type='KL', or omit `method`",
        ),
        (lambda: ot.solve(M, reg=1, grad="all", method="sor"), "`grad`"),
        (lambda: ot.solve_gromov(C1, C2, method="sor"), r"pot_accel.use\('sor'\)"),
        (lambda: ot.coot.co_optimal_transport(X, Y, method_sinkhorn="sor"), "positive `epsilon`"),
    ],
)
def test_a_name_is_never_ignored(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_empirical_sinkhorn_honours_warn():
    assert np.isfinite(
        ot.bregman.empirical_sinkhorn(X, Y, 1e-3, numIterMax=1, warn=False, method="sor")
    ).all()
    with pytest.warns(UserWarning, match="did not converge"):
        ot.bregman.empirical_sinkhorn(X, Y, 1e-3, numIterMax=1, method="sor")


def test_transform_of_new_samples_at_small_reg():
    model = ot.da.SinkhornTransport(reg_e=1e-4, method="newton").fit(Xs=X, Xt=Y + 1)
    assert_allclose(
        model.transform(Xs=X + 1e-12, batch_size=7), 20 * model.coupling_ @ (Y + 1), rtol=1e-6
    )
