from itertools import pairwise

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from support import assert_solves, gibbs, problem, trace

import pot_accel
from pot_accel.engine.annealing import Path
from pot_accel.linalg.line_search import CURVATURE, DECREASE, approximate_wolfe
from pot_accel.solvers.mdot import MdotPncg

a, b, M = problem()


def run(reg, **options):
    return pot_accel.solve(M, a, b, reg, "mdot_pncg", **options)


@pytest.mark.parametrize(
    ("options", "regs"),
    [
        ({"anneal": False}, [0.004]),
        ({"first_reg": 0.1, "ratio": 3}, [0.1, 0.1 / 3, 0.1 / 9, 0.004]),
        ({"schedule": [1, 0.02, 0.001]}, [1, 0.02, 0.004]),
        (
            {"schedule": [1, 0.1, 0.02], "extrapolation": "quadratic", "tau": 1e-3},
            [1, 0.1, 0.02, 0.004],
        ),
        ({"schedule": [0.01], "extrapolation": "scaling"}, [0.01, 0.004]),
    ],
)
def test_the_result_does_not_depend_on_the_schedule(options, regs):
    result = run(0.004, **options)
    assert_allclose(result.log["regs"], regs)
    assert_solves(result, a, b, M, 0.004)


@pytest.mark.parametrize("reg", [1, 1e-2, 1e-3])
def test_eq_10(reg):
    entropy = min(-w @ np.log(w) for w in (a, b))
    assert 0 < run(reg).value_linear - ot.emd2(a, b, M) <= reg * entropy


def test_early_stages_end_by_eq_16():
    def targets(tau, v=b):
        seen = {}
        options = {"tau": tau, "callback": lambda p: seen.update({p.reg: p.target})}
        pot_accel.solve(M, a, v, 0.002, "mdot_pncg", schedule=[0.02, 0.01], **options)
        return np.array([seen[0.02], seen[0.01]])

    assert_allclose(targets(1e-2), 10 * targets(1e-3))
    assert np.divide(*targets(1e-3)) == pytest.approx(2)
    sharp = b**5 / (b**5).sum()
    assert_allclose(targets(1e-3, sharp) / targets(1e-3), (sharp @ np.log(sharp)) / (b @ np.log(b)))


@pytest.mark.parametrize(
    ("rule", "expected"), [("scaling", 34), ("linear", 17 + 4 * 6), ("quadratic", 17 + 4 * 8)]
)
def test_the_guesses_along_a_parabola(rule, expected):
    path = Path(np.ones(1), rule)
    for gamma in (1, 2, 4):
        path.add(1 / gamma, np.array([1.0 + gamma**2]))
    assert path.guess(1 / 8) == pytest.approx([expected])


@pytest.mark.parametrize("semi_dual", [True, False])
def test_steps_are_conjugate_and_meet_the_approximate_wolfe_conditions(semi_dual):
    reg, weights, direction, previous, conjugated = 0.02, np.r_[a, b], 0, None, 0
    free = slice(len(a) if semi_dual else 0, None)
    points = list(trace(MdotPncg(semi_dual=semi_dual), a, b, M, reg, 15))
    for old, new in pairwise(points):
        before, after = (np.r_[P.sum(1), P.sum(0)] for P in (gibbs(*z, M, reg) for z in (old, new)))
        gradient, s = (before - weights)[free], np.log(before / weights)[free]
        beta = 0 if previous is None else (gradient - previous) @ s / -(previous @ direction)
        direction, previous = beta * direction - s, gradient
        if gradient @ direction >= 0:
            direction, beta = -s, 0
        conjugated += beta > 0.05
        move = (np.concatenate(new) - np.concatenate(old))[free]
        assert_allclose(
            move / np.linalg.norm(move), direction / np.linalg.norm(direction), atol=1e-6
        )
        slope = gradient @ move
        assert CURVATURE * slope <= (after - weights)[free] @ move <= (2 * DECREASE - 1) * slope
    assert conjugated > 5


@pytest.mark.parametrize("guess", [1e-6, 1, 30])
def test_the_line_search_copes_with_an_exponential_wall(guess):
    step, _ = approximate_wolfe(lambda t: (np.exp(t) - 20, None), -19, guess, 100)
    assert -19 * CURVATURE <= np.exp(step) - 20 <= -19 * (2 * DECREASE - 1)


def test_projections():
    v = b**5 / (b**5).sum()
    results = {
        name: pot_accel.solve(M, a, v, 0.01, "mdot_pncg", projection=name)
        for name in ("pncg", "ncg", "sinkhorn", "newton")
    }
    for result in results.values():
        assert_solves(result, a, v, M, 0.01)
    assert results["pncg"].n_sweeps < min(results["ncg"].n_sweeps, results["sinkhorn"].n_sweeps)
    assert results["newton"].log["n_newton"] > 0


def test_the_options_of_a_projection():
    plain = run(0.05, projection="sinkhorn", anneal=False).log["err"]
    order_one = run(0.05, projection="rna", projection_options={"order": 1}, anneal=False)
    assert_allclose(order_one.log["err"][:15], plain[:15], rtol=1e-6)
    for projection, options in [("rna", {"ordre": 1}), ("rna", {"tau": 1}), ("pncg", {"order": 1})]:
        with pytest.raises(TypeError, match="`projection_options` has"):
            run(0.05, projection=projection, projection_options=options)


def test_extrapolation_makes_better_guesses():
    def iterations(rule):
        return run(2e-3, first_reg=0.1, ratio=1.2, tau=1e-3, extrapolation=rule).n_iter

    assert max(iterations("quadratic"), iterations("linear")) < iterations("scaling")
