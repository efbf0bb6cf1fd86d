"""`enable`, the launcher and the bare import, in threads, workers and IPython."""

import multiprocessing
import re
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import ot
import pytest
from support import METHODS, python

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


def test_the_verbose_launcher_counts_tiny_calls_by_line_and_advises_truly(tmp_path):
    code = """
        import sys, numpy as np, ot
        sys.stderr, M = sys.stdout, np.eye(3)
        [ot.emd2([], [], M) for _ in range(5000)]
        ot.emd2(np.ones(3), np.ones(3), M, log=True)
        ot.da.UnbalancedSinkhornTransport().fit(Xs=M, Xt=M)
        ot.solve_batch(M[None], reg=0), ot.solve_sample_batch(M[None], M[None], reg=0)
    """
    table = python(["-m", "pot_accel", "--exact", "--verbose", script(tmp_path, code)])
    assert sorted(re.findall(r"emd2 +\S+ +(\d+) ", table)) == ["1", "5000"]
    assert table.count("Loop over ot.emd2") == 2
    assert ("UnbalancedSinkhornTransport.fit" if sys.version_info >= (3, 11) else "fit") in table


def test_the_verbose_launcher_tells_what_was_ours_within_a_call(tmp_path):
    code = """
        import sys, threading, time, numpy as np, ot
        sys.stderr, X = sys.stdout, np.random.default_rng(0).random((20, 2))
        M, a, usual = ot.dist(X), ot.unif(20), 0.005
        ot.solve_sample(X, X, reg=1.0, reg_type="L2", max_iter=2)
        ot.gromov.entropic_gromov_wasserstein(M, M, epsilon=1.0, max_iter=2, tol=0)
        ot.unbalanced.mm_unbalanced(a, a, M, 1.0, div="l2")
        ot.dist(X, metric="cosine")
        ot.sliced_wasserstein_distance(X, X, p=np.int64(2))
        [(ot.dist(X, X), ot.dist(M, M)) for _ in range(9)]
        try:
            ot.sinkhorn(a, a[:3], M, 1.0, method="auto")
        except ValueError:
            stop = threading.Event()
        threading.Thread(target=stop.wait).start()
        while abs(sys.getswitchinterval() - usual) > 1e-4:
            time.sleep(0.01)
        sys.setswitchinterval(0.5)
        stop.set(), time.sleep(0.05)
        assert sys.getswitchinterval() == 0.5
    """
    table = python(["-m", "pot_accel", "--verbose", script(tmp_path, code)])
    rows = {line.split()[0]: line for line in table.splitlines()}
    assert "Solves within it were ours" in rows["entropic_gromov_wasserstein"]
    assert rows["mm_unbalanced"].endswith("Pass div='kl'.")
    assert "mit `method`" not in table
    assert rows["sliced_wasserstein_distance"].endswith("Pass a plain number of at least 1.")
    assert rows["sinkhorn"].endswith("until InputError was raised")
    assert rows["solve_sample"].endswith("Pass reg_type='KL'.")
    assert "left to POT. We take Euclidean" in table
    assert re.search(r"dist +\S+ +18 .* solved by", table)


def test_the_verbose_launcher_ends_with_one_table(tmp_path):
    code = """
        import logging.config, sys, warnings
        import numpy as np, ot
        sys.stderr = sys.stdout
        logging.config.dictConfig({"version": 1})  # It disables every logger that exists.
        logging.basicConfig(level="INFO")
        for k in range(2, 52):
            ran()
            ot.sinkhorn(np.ones(1) / k, np.ones(1), np.ones((1, 1)), 1.0, numItermax=1, warn=False)
        ran("greenkhorn")
        X = np.random.default_rng(0).random((600, 2))
        [ot.dist(X[:2], X[:3]) for _ in range(2001)]
        ot.dist(X[:2], X[:3])
        ot.da.EMDTransport().fit(Xs=X[:9], Xt=X[9:20])
        ot.sinkhorn2([], [], ot.dist(X[:9], X[9:20]), 1e-3, numItermax=1, warn=False)
        warnings.simplefilter("ignore")
        ot.solve(np.eye(2), unbalanced=1.0, reg=1.0, reg_type="L2", unbalanced_type="L2")
        ot.solve(np.eye(2), unbalanced=1.0)
        for _ in range(5):
            ot.sliced_wasserstein_sphere(*[X / np.linalg.norm(X, axis=1)[:, None]] * 2)
    """
    path = script(tmp_path, code)
    header, *rows, summary = python(["-m", "pot_accel", "--verbose", path]).splitlines()
    assert header.split()[:4] == ["function", "called", "from", "calls"]
    source = Path(path).read_text().splitlines()
    cells = [
        re.fullmatch(r"(\S+) +\S+:(\d+) +(\d*) +(\d+\.\d+) +(.*)", row).groups() for row in rows
    ]

    def calls(function, words):
        found = [
            (int(line), count)
            for name, line, count, _, text in cells
            if name.endswith(function) and words in text
        ]
        assert all(function in source[line - 1] for line, _ in found)
        return [count for _, count in found]

    assert calls("sinkhorn", "solved by") == calls("sinkhorn", "mass") == ["50"]
    assert {"2001", "1"} <= set(calls("dist", "solved by"))
    assert calls("sinkhorn", "another method. Omit `method`") == ["1"]
    assert calls("fit", "run with --exact") == calls("sinkhorn2", "NOT CONVERGED") == ["1"]
    assert calls("solve", "Pass unbalanced_type='KL'") == ["1"]
    assert calls("solve", "run with --exact") == ["1"]
    assert not calls("solve", "Omit")
    assert calls("sliced_wasserstein_sphere", "do not take") == [""]
    total, *parts = map(float, re.findall(r"\d+\.\d+", summary))
    assert sum(parts) == pytest.approx(total, abs=0.03)


@pytest.mark.parametrize("space", ["", " "])
def test_the_launcher_runs_a_module(tmp_path, space):
    path = Path(script(tmp_path, "import sys; print(ran(), __name__, *sys.argv[1:])"))
    line = f"-m pot_accel --method sor -m{space}{path.stem} -x -- --exact"
    words = python(line.split(), cwd=tmp_path)
    assert words.startswith("sor")
    assert words.split()[1:] == ["__main__", "-x", "--", "--exact"]


def test_the_launcher_reaches_children_and_theirs(tmp_path):
    code = """
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        def in_child(start, function, *args):
            with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
                return pool.submit(function, *args).result()
        def and_its_children():
            return [*(in_child(x, ran) for x in multiprocessing.get_all_start_methods()), ran()]
        if __name__ == "__main__":
            print(*in_child("spawn", and_its_children))
    """
    output = python(["-m", "pot_accel", "--method", "newton", script(tmp_path, code)])
    # From Python 3.14 this process also lists those of joblib, which the script never imports.
    starts = [name for name in multiprocessing.get_all_start_methods() if "loky" not in name]
    assert output.split() == ["newton"] * (len(starts) + 1)


@pytest.mark.parametrize("module", ["ot", "pot_accel"])
def test_the_launcher_leaves_the_environment_to_the_script(tmp_path, module):
    code = f"""
        import multiprocessing, os, sys
        assert __name__ != "__main__" or not {{"numpy", "ot", "pot_accel"}} & sys.modules.keys()
        os.environ["POT_BACKEND_DISABLE_PYTORCH"] = "1"
        import {module}
        if __name__ == "__main__":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(ran(), pool.apply(ran), "torch" in sys.modules, sys.argv[1:])
            print(sys.modules["pot_accel"].solve.__name__)
    """
    command = ["-m", "pot_accel", "--method", "sor", script(tmp_path, code), "--method", "x"]
    output = python(command, env={"POT_BACKEND_DISABLE_PYTORCH": ""})
    assert re.fullmatch(r"sor\S* sor\S* False \['--method', 'x'\]\nsolve", output)


def test_the_launcher_runs_a_script_as_python_does(tmp_path):
    (tmp_path / "late.py").write_text(
        "import atexit, sys\n"
        "print(__file__, sys.argv, __package__, __spec__, type(__builtins__))\n"
        "atexit.register(lambda: print(vars(sys.modules['__main__']) is globals()))\n"
    )
    command = ["./late.py", "--", "--exact", "-h"]
    launched = python(["-m", "pot_accel", *command], cwd=tmp_path)
    assert launched.replace("/./", "/") == python(command, cwd=tmp_path).replace("/./", "/")


def test_the_launcher_lets_the_script_give_jax_float64(tmp_path):
    pytest.importorskip("jax")
    code = """
        import os
        os.environ["JAX_ENABLE_X64"] = "1"
        import jax.numpy, ot
        P, log = ot.sinkhorn([], [], jax.numpy.eye(2), 1.0, log=True)
        print(P.dtype, log["converged"])
    """
    command = ["-m", "pot_accel", script(tmp_path, code)]
    assert python(command, env={"POT_BACKEND_DISABLE_JAX": ""}) == "float64 True"


def test_the_launcher_offers_every_method():
    assert import_module("pot_accel.__main__")._METHODS == METHODS == pot_accel.methods()[:6]


def test_another_package_that_is_run_by_m_gets_the_whole_import(tmp_path):
    (package := tmp_path / "program").mkdir()
    (package / "__init__.py").write_text("from pot_accel import enable; enable('newton')")
    (package / "__main__.py").write_text(RAN + "print(ran())")
    assert python(["-m", "program", "-m", "pot_accel"], cwd=tmp_path) == "newton"


@pytest.mark.parametrize("module", ["pot_accel", "pot_accel.result"])
def test_a_worker_whose_threads_import_pot_and_us_at_once(tmp_path, module):
    code = f"""
        import importlib, multiprocessing, sys, time
        from concurrent.futures import ThreadPoolExecutor
        def import_both():
            with ThreadPoolExecutor(1) as pool:
                pot = pool.submit(ran)
                while "ot" not in sys.modules:
                    time.sleep(0.001)
                importlib.import_module({module!r})
                return pot.result(), ran()
        if __name__ == "__main__":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(*pool.apply(import_both))
    """
    command = ["-m", "pot_accel", "--method", "newton", script(tmp_path, code)]
    first, then = python(command).split()
    assert then == "newton"
    assert first in (["newton"] if module == "pot_accel" else ["newton", "POT"])


def test_the_workers_of_a_frozen_program(tmp_path):
    """As in PyInstaller's archive, the module's ``__file__`` is not on the disk."""
    code = """
        import importlib.machinery, multiprocessing, os
        loader = importlib.machinery.SourceFileLoader
        def run_as_if_archived(self, module, run=loader.exec_module):
            if module.__name__ == "pot_accel.plugin.children":
                module.__file__ = os.path.join("_MEIPASS", "children.pyc")
            run(self, module)
        loader.exec_module = run_as_if_archived
        if __name__ == "__main__":
            import pot_accel
            pot_accel.enable("newton")
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(pool.apply(ran))
    """
    assert python([script(tmp_path, code)]) == "newton"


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
