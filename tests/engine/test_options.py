from dataclasses import dataclass

import numpy as np
import ot
import pytest
from support import METHODS, problem, reference

import pot_accel
from pot_accel.engine import registry

a, b, M = problem()

BAD = {
    "sor": {"relaxation": [2, "best"], "estimate_after": [1], "security": [0], "safeguard": ["no"]},
    "rna": {"order": [0, 1.5], "relaxation": [0], "ridge": [-1], "safeguard": [None]},
    "newton": {"cg_tol": [1], "cg_max_iter": [0], "preconditioner": ["ilu"]},
    "greedy_stochastic": {
        "sampling": ["top"],
        "alpha": [0],
        "temperature": [np.nan],
        "block_size": [0],
        "random_state": [-1, "x"],
    },
    "mdot_pncg": {"projection": ["x"], "semi_dual": [2]},
    "auto": {
        "anneal": ["yes"],
        "first_reg": [0],
        "ratio": [1],
        "schedule": [[1, 2], [1, -1]],
        "extrapolation": ["cubic"],
        "tau": [0],
        "n_threads": [0],
        "rtol": [0],
        "rounding": [3],
        "callback": [3],
        "max_memory": [0],
    },
}


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        (name, option, v)
        for name, options in BAD.items()
        for option, values in options.items()
        for v in values
    ],
)
def test_bad_options_are_named(name, option, value):
    with pytest.raises((ValueError, TypeError), match=f"`{option}`"):
        ot.sinkhorn(a, b, M, 0.1, name, **{option: value})


def test_unknown_method():
    for function in (ot.sinkhorn, ot.sinkhorn2):
        with pytest.raises(
            ValueError, match=r"Unknown method.*'sinkhorn_log'.*'mdot_pncg'.*mean `newton`"
        ):
            function(a, b, M, 0.1, "neuton")
    with pytest.raises(ValueError, match=r"Unknown method.*'newton'"):
        pot_accel.solve(M, reg=1, method="neuton")


def test_a_registered_method_works_everywhere(monkeypatch):
    monkeypatch.setattr(registry, "_methods", dict(registry._methods))

    @dataclass(frozen=True, kw_only=True)
    class Timid(pot_accel.Method):
        share: float = 1.0

        def iterate(self, kernel, point, context):
            context.log["share"] = self.share
            while True:
                point = kernel.sweep(point.g + self.share * point.step)
                yield point

    pot_accel.register("Timid", Timid)
    assert pot_accel.methods() == (*METHODS, "timid")
    P, log = ot.sinkhorn(a, b, M, 0.1, "timid", share=0.5, log=True)
    assert abs(P - reference(a, b, M, 0.1)).sum() < 1e-7
    assert log["share"] == 0.5
    assert pot_accel.solve(M, a, b, 0.1, "mdot_pncg", projection="timid").log["share"] == 1
    for taken in ("newton", "sinkhorn_log"):
        with pytest.raises(ValueError, match="already in use"):
            pot_accel.register(taken, Timid)
    with pytest.raises(TypeError, match="subclass"):
        pot_accel.register("other", print)
