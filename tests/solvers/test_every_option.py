"""No option of any method may be ignored. The other tests here check what each one does."""

from dataclasses import fields
from functools import cache

import numpy as np
import pytest
from support import METHODS, assert_solves, problem

import pot_accel
from pot_accel.engine.registry import lookup

a, b, M = problem(20, 15)
# For each option: a value other than its default, and the options under which it matters.
COMMON = {
    "anneal": (False, {}),
    "first_reg": (0.5, {}),
    "ratio": (2, {}),
    "schedule": ([0.3], {}),
    "extrapolation": ("quadratic", {"schedule": (0.3, 0.1, 0.03)}),
    "tau": (1e-3, {}),
    "start": ("ones", {}),
}
OWN = {
    "auto": {},
    "sor": {
        "relaxation": ("once", {}),
        "estimate_after": (4, {}),
        "safeguard": (False, {"relaxation": 1.9, "anneal": False}),
        "security": (0.5, {}),
    },
    "rna": {
        "order": (2, {}),
        "relaxation": (1.3, {}),
        "ridge": (1e-2, {}),
        "absolute_ridge": (True, {}),
        "safeguard": (False, {"anneal": False}),
    },
    "newton": {
        "cg_tol": (0.9, {"preconditioner": "diagonal"}),
        "cg_max_iter": (1, {"preconditioner": "diagonal"}),
        "preconditioner": ("none", {}),
        "full_steps": (True, {"tau": 1e-3}),
    },
    "greedy_stochastic": {
        "sampling": ("uniform", {}),
        "alpha": (3, {}),
        "temperature": (1e-3, {"sampling": "softmax"}),
        "block_size": (1, {}),
        "random_state": (1, {}),
    },
    "mdot_pncg": {
        "projection": ("sinkhorn", {}),
        "projection_options": ({"order": 2}, {"projection": "rna"}),
        "semi_dual": (False, {}),
    },
}


@pytest.mark.parametrize("name", METHODS)
def test_the_table_is_complete(name):
    assert {field.name for field in fields(lookup(name))} == {*COMMON, *OWN[name]}


def errors(name, **options):
    seen = []

    def watch(progress):
        seen.append(progress.error)
        return progress.reg == 2e-3 and len(seen) > 60

    pot_accel.solve(M, a, b, 2e-3, name, callback=watch, warn=False, **options)
    return seen


@cache
def repeatable_errors(name, **options):
    first = errors(name, **options)
    assert errors(name, **options) == first
    return first


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("name", "option"), [(name, option) for name in METHODS for option in COMMON | OWN[name]]
)
def test_an_option_changes_the_iterates(name, option, compiled):
    value, others = (COMMON | OWN[name])[option]
    default = repeatable_errors(name, compiled=compiled, **others)
    changed = errors(name, compiled=compiled, **others, **{option: value})
    assert len(default) != len(changed) or not np.allclose(default, changed, rtol=1e-3, atol=0)


@pytest.mark.parametrize("anneal", [True, False])
def test_the_papers_start_reaches_the_same_plan(method, anneal):
    assert_solves(
        pot_accel.solve(M, a, b, 0.02, method, start="ones", anneal=anneal), a, b, M, 0.02
    )


@pytest.mark.parametrize("name", ["sor", "greedy_stochastic", "rna"])
def test_the_papers_start_is_the_kernel_itself(name):
    K = np.exp(-M / 0.1)
    expected = K * (a / K.sum(1))[:, None] if name == "rna" else K
    options = {"start": "ones", "anneal": False, "max_iter": 0, "warn": False}
    np.testing.assert_allclose(pot_accel.solve(M, a, b, 0.1, name, **options).plan, expected)
