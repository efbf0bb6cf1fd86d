import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal
from support import assert_solves, problem, python

import pot_accel
from pot_accel.compiled import threads

a, b, M = problem(800, 700)


def test_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads.cgroups, "cpus", lambda: 99)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    for variable, expected in [("", 6), ("2", 2), ("3,1", 3), ("99", 6), ("many", 6)]:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
        assert threads.available() == expected


@pytest.mark.parametrize(
    ("size", "n_threads", "helpers"), [(800, 1, set()), (50, 4, set()), (800, 3, {1, 2})]
)
def test_helpers_are_asked_only_when_allowed_and_useful(monkeypatch, size, n_threads, helpers):
    asked = set()
    monkeypatch.setattr(
        threads._pool, "offer", lambda job, count: asked.add(count)
    )  # and none comes
    u, v, cost = problem(size, size)
    assert_solves(pot_accel.solve(cost, u, v, 0.05, n_threads=n_threads), u, v, cost, 0.05)
    assert asked <= helpers
    assert bool(asked) == bool(helpers)


def test_an_error_in_a_helper_reaches_the_caller():
    with threads.limited(3), pytest.raises(ZeroDivisionError):
        threads.run(lambda x: 1 / x, [2, 1, 0])


def test_the_caller_does_all_the_work_if_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", pool := threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with threads.limited(3):
        assert threads.run(abs, [-1, -2, -3]) == [1, 2, 3]
    assert pool.jobs.empty()  # Nobody would ever take them.


@pytest.mark.parametrize("reg", [0.05, 1e-3])
def test_concurrent_solves_repeat_bit_for_bit(reg):
    def solve(_):
        return pot_accel.solve(M, a, b, reg, n_threads=2).plan

    expected = solve(None)
    with ThreadPoolExecutor(4) as pool:
        for plan in pool.map(solve, range(6)):
            assert_array_equal(plan, expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_after_fork():
    code = """
        import multiprocessing, threading, numpy, pot_accel
        def solve(_):
            M = numpy.random.default_rng(0).random((800, 800))
            return pot_accel.solve(M, reg=0.05, n_threads=2).value, threading.active_count()
        expected = solve(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map(solve, [0]) == [expected], expected[1])
    """
    assert python(code) == "True 2"


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
@pytest.mark.parametrize("name", ["newton", "greedy_stochastic"])
def test_ctrl_c_ends_the_iteration_in_which_it_comes(name):
    code = f"""
        import os, signal, threading, numpy, pot_accel
        signal.signal(signal.SIGINT, signal.default_int_handler)
        M, seen = numpy.random.default_rng(0).random((1500, 1500)), []
        def interrupt():
            os.kill(os.getpid(), signal.SIGINT)
            seen.append("sent")
        def callback(progress):
            seen.append(progress.n_iter)
            if progress.n_iter == 2:
                threading.Thread(target=interrupt).start()
        try:
            pot_accel.solve(M, reg=1e-6, method={name!r}, callback=callback, n_threads=2)
        except KeyboardInterrupt:
            usable = pot_accel.solve(M, reg=1, n_threads=2).converged
            print(usable, len(seen) - seen.index("sent") <= 2)
    """
    assert python(code) == "True True"


def test_helpers_do_not_keep_the_context_of_the_solve_that_started_them():
    code = """
        import contextvars, threading
        from pot_accel.compiled import threads
        from pot_accel.guards import heartbeat

        class Inheriting(threading.Thread):  # as in free-threaded Python
            def start(self):
                self.context = contextvars.copy_context()
                super().start()
            def run(self):
                self.context.run(super().run)

        threading.Thread, both = Inheriting, threading.Barrier(2)
        def beat(_):
            both.wait()
            return heartbeat.beat()
        with threads.limited(2), heartbeat.heard_by(lambda: True):
            print(sorted(threads.run(beat, [0, 1])))
    """
    assert python(code) == "[False, True]"
