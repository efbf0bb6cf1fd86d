"""The driver's promises: stopping, the log, progress."""

import re

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_sample_images
from support import assert_optimal, assert_solves, marginal_error, problem, reference

import pot_accel
from pot_accel.kernels import storage

a, b, M = problem()


def test_two_points_in_closed_form(method):
    stay = 0.5 / (1 + np.exp(-1 / 0.3))
    expected = [[stay, 0.5 - stay], [0.5 - stay, stay]]
    assert_allclose(ot.sinkhorn([], [], [[0, 1], [1, 0]], 0.3, method.upper()), expected)


@pytest.mark.parametrize("tol", [1e-3, 1e-13])
def test_the_tolerance_bounds_both_marginals(method, tol):
    P, log = ot.sinkhorn(a, b, M, 0.01, method, 10**6, tol, False, True)
    assert_optimal(P, log["log_u"], log["log_v"], a, b, M, 0.01, tol)
    assert log["err"][-1] == pytest.approx(marginal_error(P, a, b), abs=1e-16)
    assert_allclose(log["u"][:, None] * np.exp(-M / 0.01) * log["v"], P, atol=1e-14)
    assert len(log["err"]) == log["niter"] <= log["n_sweeps"]


def test_photographs(method):
    rng = np.random.default_rng(0)
    X, Y = (rng.choice(image.reshape(-1, 3), 400) / 255 for image in load_sample_images().images)
    cost, even = ot.dist(X, Y), np.full(400, 1 / 400)
    reg = 3e-3 if method == "greedy_stochastic" else 3e-4
    assert_solves(pot_accel.solve(cost, reg=reg, method=method), even, even, cost, reg)


@pytest.mark.parametrize("name", ["auto", "newton"])
@pytest.mark.parametrize("seed", range(3))
def test_very_small_reg_with_weights_over_many_decades(name, seed):
    rng, cells = np.random.default_rng(seed), np.indices((16, 16)).reshape(2, -1).T / 30
    u, v = (w / w.sum() for w in 10 ** rng.uniform(-12, 0, (2, 256)))
    cost = ot.dist(cells, metric="cityblock")
    assert_solves(pot_accel.solve(cost, u, v, 2.0**-19, name), u, v, cost, 2.0**-19)


def test_a_storage_that_drops_too_much_is_caught(monkeypatch):
    monkeypatch.setattr(
        storage.Anchor, "depth", property(lambda anchor: max(2, -9 - np.log(anchor.accuracy)))
    )
    u, v, cost = problem(300, 300)
    result = pot_accel.solve(cost, u, v, 2e-3, "newton")
    assert result.log["n_builds"] > len(result.log["regs"])
    assert_solves(result, u, v, cost, 2e-3)


def test_scalings_do_not_overflow_needlessly():
    _, log = ot.sinkhorn(a, b, M + 10, 0.01, "auto", log=True)  # u * v is about exp(1000)
    assert np.isfinite(np.log(np.r_[log["u"], log["v"]])).all()


def test_result_fields():
    result, P = pot_accel.solve(M, 2 * a, 2 * b, 0.1), reference(2 * a, 2 * b, M, 0.1)
    assert isinstance(result, ot.utils.OTResult)
    assert result.status == "Converged"
    assert result.value_linear == pytest.approx((P * M).sum())
    assert result.value == pytest.approx((P * (M + 0.1 * np.log(P / np.outer(2 * a, 2 * b)))).sum())
    assert result.potential_a @ a == pytest.approx(result.potential_b @ b)
    assert_allclose(result.sparse_plan.toarray(), P, atol=1e-9)
    assert_allclose(result.lazy_plan[3:5, 2], P[3:5, 2], atol=1e-9)
    assert_allclose(result.apply(M.T), P @ M.T, atol=1e-8)
    assert_allclose(result.apply_transpose(a), a @ P, atol=1e-9)
    assert_allclose(np.concatenate(result.marginals), 2 * np.r_[a, b], atol=2e-9)
    with pytest.raises(ValueError, match=r"`x` must have shape \(30,\)"):
        result.apply(a)


def test_callback_stops_with_the_best_iterate(method):
    seen = []
    with pytest.warns(UserWarning, match="callback stopped"):
        result = pot_accel.solve(
            M, a, b, 0.01, method, anneal=False, callback=lambda p: seen.append(p) or p.n_iter == 3
        )
    assert [p.n_iter for p in seen] == [1, 2, 3]
    assert not result.converged
    assert marginal_error(result.plan, a, b) == pytest.approx(min(p.error for p in seen))


def test_progress_and_verbose(capsys):
    pot_accel.solve(M, a, b, 1e-3)
    assert capsys.readouterr() == ("", "")
    pot_accel.solve(M, a, b, 1e-3, progress=True)
    assert re.search("stage .* error .* target", capsys.readouterr().err)
    ot.sinkhorn(a, b, M, 1e-3, "newton", verbose=True)
    assert capsys.readouterr().out.startswith("It.  |Err")


def test_a_near_warm_start_saves_work(method):
    first = pot_accel.solve(M, a, b, 2e-3, method)
    moved = M + 1e-5 * np.random.default_rng(0).random(M.shape)
    warm = pot_accel.solve(moved, a, b, 2e-3, method, init=first)
    assert_solves(warm, a, b, moved, 2e-3)
    assert warm.log["regs"] == [2e-3]
    assert warm.n_sweeps < first.n_sweeps


def test_plot_convergence():
    pytest.importorskip("matplotlib").use("Agg")
    results = [pot_accel.solve(M, a, b, 0.01, name) for name in ("sor", "newton")]
    lines = pot_accel.plot_convergence(results).get_lines()
    assert [line.get_label() for line in lines] == ["sor", "newton"]
    assert lines[1].get_xydata()[-1].tolist() == [results[1].n_sweeps, results[1].error]
    with pytest.raises(ValueError, match="results or logs"):
        pot_accel.plot_convergence([{"err": []}])


def test_plots_beside_pots_log_and_against_seconds():
    pytest.importorskip("matplotlib").use("Agg")
    ours, pots = pot_accel.solve(M, a, b, 0.002, "newton"), pot_accel.solve(M, a, b, 1.0, "rna")
    assert pot_accel.plot_convergence([ours, pots]).get_xscale() == "linear"
    slow = pot_accel.solve(M, a, b, 0.002, "sinkhorn")
    assert pot_accel.plot_convergence([slow, pots]).get_xscale() == "log"
    log = ot.sinkhorn(a, b, M, 0.05, log=True)[1]
    (line,) = pot_accel.plot_convergence(log).get_lines()
    assert line.get_xydata()[-1].tolist() == [log["niter"] + 1, log["err"][-1]]
    with pytest.raises(ValueError, match="no times"):
        pot_accel.plot_convergence([ours, log], against="seconds")
    lines = pot_accel.plot_convergence(
        [ours, slow, log | {"seconds": 2.0}], against="seconds"
    ).get_lines()
    assert all((np.diff(line.get_xdata()) > 0).all() for line in lines)
    assert lines[2].get_xdata()[-1] == pytest.approx(2)


@pytest.mark.parametrize("name", ["sor", "newton"])
def test_the_plain_run_at_a_limit_is_not_drawn(name):
    pytest.importorskip("matplotlib").use("Agg")
    cut, longer = (pot_accel.solve(M, a, b, 0.002, name, max_iter=k, warn=False) for k in (3, 9))
    first, second = (x.get_xydata() for x in pot_accel.plot_convergence([cut, longer]).get_lines())
    assert first.tolist() == second[:3].tolist()
    assert cut.n_sweeps > first[-1, 0]


def test_the_baseline_is_plain_sinkhorn_and_stays_pots_name():
    result = pot_accel.solve(M, a, b, 0.005, "sinkhorn", max_iter=20, warn=False)
    K, v = np.exp(-M / 0.005), b
    for _ in range(20):
        v = b / (K.T @ (a / (K @ v)))
    assert result.log["regs"] == [0.005]
    np.testing.assert_allclose(result.plan, (a / (K @ v))[:, None] * K * v, atol=1e-12)
    assert "sinkhorn" not in pot_accel.methods()
    assert "sweeps" not in ot.sinkhorn(a, b, M, 0.1, "sinkhorn", log=True)[1]
    with pytest.raises(ValueError, match="Unknown method"), pot_accel.use("sinkhorn"):
        pass


def test_an_unknown_option_is_told_from_the_papers_symbol():
    told = "omega is `relaxation`. Its options are `estimate_after`, `relaxation`, `safeguard`"
    with pytest.raises(TypeError, match=told):
        pot_accel.solve(M, a, b, 0.1, "sor", omega=1.5)
    with pytest.warns(UserWarning, match=told):
        ot.sinkhorn(a, b, M, 0.1, "sor", omega=1.5)
