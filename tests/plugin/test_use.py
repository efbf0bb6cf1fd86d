import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor

import ot
import pytest
from numpy.testing import assert_array_equal
from support import problem, python

import pot_accel

a, b, M = problem()


def ran(**options):
    return ot.sinkhorn(a, b, M, 0.1, log=True, warn=False, **options)[1].get("method", "POT")


def test_nesting_and_exceptions():
    with pot_accel.use("sor"):
        with pytest.raises(KeyError), pot_accel.use("rna"):
            raise KeyError(ran())
        with pot_accel.use("newton"):
            assert ran(method="sinkhorn_log") == "newton"
        assert (ran(), ran(method="rna"), ran(method="greenkhorn")) == (
            "sor",
            "rna",
            "POT",
        )
    assert ran() == "POT"


def test_options():
    with pot_accel.use("sor", relaxation=1.25, tol=1e-13):
        log = ot.sinkhorn(a, b, M, 0.1, log=True, stopThr=1e-2)[1]
    assert log["relaxation"] == 1.25
    assert log["err"][-1] <= 1e-13
    with pytest.raises(TypeError, match="no option `order`"), pot_accel.use("sor", order=2):
        pass


def test_threads_and_tasks_keep_their_own_method():
    async def task(name):
        with pot_accel.use(name):
            await asyncio.sleep(0)
            return ran()

    async def both():
        return await asyncio.gather(task("sor"), task("rna"))

    assert asyncio.run(both()) == ["sor", "rna"]
    with pot_accel.use("sor"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(ran).result() == "POT"


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        (lambda: ot.sinkhorn(a, 1.1 * b, M, 0.1, warn=False), "same mass"),
        (lambda: ot.solve(M, a, b).plan, "not regularised"),
        (
            lambda: ot.solve(M, a, b, 0.1, unbalanced=1, unbalanced_type="L2", max_iter=20).plan,
            "Pass unbalanced_type='KL'",
        ),
        (lambda: ot.sinkhorn(a, b, M, 0.1, "greenkhorn", warn=False), "another method"),
    ],
)
@pytest.mark.filterwarnings("ignore:If reg_type")
def test_what_we_cannot_solve_goes_to_pot(caplog, program, reason):
    expected = program()
    with caplog.at_level(logging.INFO, "pot_accel"), pot_accel.use():
        assert_array_equal(program(), expected)
        ran()
    left, solved = caplog.messages
    assert "left to POT" in left
    assert reason in left
    assert solved == "sinkhorn: solved by 'auto'"


def test_running_a_script(tmp_path):
    (tmp_path / "helper.py").write_text("COST = [[0.0, 1.0], [1.0, 0.0]]")
    (tmp_path / "script.py").write_text(
        "import sys, threading, ot, helper\n"
        "def main():\n"
        "    _, log = ot.sinkhorn([], [], helper.COST, 1, log=True)\n"
        "    print(log['method'], __name__, sys.argv[1:])\n"
        "threading.Thread(target=main).start()\n"
    )
    command = [
        "-m",
        "pot_accel",
        "--method",
        "sor",
        str(tmp_path / "script.py"),
        "x",
        "--method",
        "y",
    ]
    assert python(command) == "sor __main__ ['x', '--method', 'y']"
