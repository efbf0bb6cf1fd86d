"""`enable`, the launcher and the bare import, in threads, workers and IPython."""

import multiprocessing
import textwrap
from concurrent.futures import ThreadPoolExecutor

import ot
import pytest
from support import python

import pot_accel

RAN = """
def ran(method="sinkhorn"):
    import ot
    log = ot.sinkhorn([], [], [[0.0, 1.0], [2.0, 0.0]], 1.0, method, log=True)[1]
    return f"{log.get('method', 'POT')}{log.get('relaxation', '')}"
"""


def ran():
    return ot.sinkhorn([], [], [[0.0, 1.0], [2.0, 0.0]], 1.0, log=True)[1].get("method", "POT")


def script(folder, code):
    (path := folder / "script.py").write_text(RAN + textwrap.dedent(code))
    return str(path)


def test_enable_reaches_threads_and_yields_to_use():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(ran).result() == "POT"
        pot_accel.enable("sor")
        try:
            with pot_accel.use("rna"):
                assert (ran(), pool.submit(ran).result()) == ("rna", "sor")
        finally:
            pot_accel.disable()
        assert (ran(), pool.submit(ran).result()) == ("POT", "POT")


def test_enable_checks_its_arguments():
    with pytest.raises(TypeError, match="no option `order`"):
        pot_accel.enable("sor", order=2)
    assert ran() == "POT"


def test_joblibs_workers_follow_the_import_enable_and_disable(tmp_path):
    code = """
        import sys
        from joblib import Parallel, delayed
        def pool(function, *args):
            print(*Parallel(2)([delayed(function)(*args)]))
        pool(ran)
        import pot_accel
        pool(lambda: "numpy" in sys.modules and "pot_accel" in sys.modules)
        pool(ran, "newton")
        pot_accel.enable("sor", relaxation=1.25, callback=lambda progress: False)
        pool(ran)
        pot_accel.disable()
        pool(ran)
    """
    assert python([script(tmp_path, code)]).split() == ["POT", "False", "newton", "sor1.25", "POT"]


@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
@pytest.mark.parametrize("imports", ["", "import ot", "import pot_accel"])
def test_the_launcher_reaches_children_and_theirs(tmp_path, start, imports):
    if imports and start != "spawn":
        pytest.skip("only a spawned child depends on what the script imports")
    code = f"""
        {imports}
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        def in_child(function, *args):
            with ProcessPoolExecutor(1, multiprocessing.get_context({start!r})) as pool:
                return pool.submit(function, *args).result()
        def both():
            return in_child(ran), ran()
        if __name__ == "__main__":
            print(*in_child(both))
    """
    assert (
        python(["-m", "pot_accel", "--method", "newton", script(tmp_path, code)]) == "newton newton"
    )


def test_a_worker_that_cannot_follow_says_so(tmp_path):
    code = """
        import multiprocessing, warnings
        def ran_and_warned():
            with warnings.catch_warnings(record=True) as caught:
                return ran(), [str(warning.message) for warning in caught]
        if __name__ == "__main__":
            import pot_accel
            pot_accel.enable("greedy_stochastic", sampling=lambda h: h)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(*pool.apply(ran_and_warned))
    """
    output = python([script(tmp_path, code)])
    assert output.startswith("POT ")
    assert "pot_accel.enable did not reach it" in output


def test_ipython(tmp_path):
    pytest.importorskip("IPython")
    cells = ["%load_ext pot_accel", "print(ran())", "%unload_ext pot_accel", "print(ran())"]
    (path := tmp_path / "cells.ipy").write_text(RAN + "\n".join(cells))
    output = python(
        ["-m", "IPython", "--colors=nocolor", str(path)], env={"IPYTHONDIR": str(tmp_path)}
    )
    assert output.endswith(("rna\nPOT", "newton\nPOT"))
