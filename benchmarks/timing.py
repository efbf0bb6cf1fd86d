"""Clocks, and a way to run a job that may never end."""

import multiprocessing
import os
import statistics
import time
import tracemalloc
import warnings

_REPEAT_FOR = 0.5  # seconds
_ONCE_IS_ENOUGH = 3.0  # seconds: a longer first call is timed as it is


def timed(function):
    """The value of one call, and its seconds."""
    start = time.perf_counter()
    value = function()
    return value, time.perf_counter() - start


def median_time(function, repeat_for=_REPEAT_FOR):
    """The median seconds of repeated calls. Call the function once before, to warm up."""
    times = [timed(function)[1]]
    while sum(times) < repeat_for or (len(times) < 3 and sum(times) < _ONCE_IS_ENOUGH):
        times.append(timed(function)[1])
    return statistics.median(times)


def clock(function):
    """The value of a function, and its seconds once it is warm."""
    value, first = timed(function)
    return value, first if first > _ONCE_IS_ENOUGH else median_time(function)


def peak_bytes(function):
    """The most memory that NumPy and Python hold during a call, beyond what they held before."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_peak():
    """The most memory, in bytes, that this process has had. On Linux only."""
    with open("/proc/self/status") as status:
        return 1024 * int(status.read().split("VmHWM:")[1].split()[0])


def _serve(job, arguments, pipe):
    warnings.simplefilter("ignore")
    try:
        for message in job(*arguments):
            pipe.send(message)
    except Exception as error:
        pipe.send(type(error).__name__)


def forked(job, *arguments, limits=(None,)):
    """`isolated`, in a process that has the peers imported already. Not for measuring memory."""
    multiprocessing.set_forkserver_preload(["ot", "regot", "ott.solvers.linear"])
    return isolated(job, *arguments, limits=limits, start="forkserver")


def isolated(job, *arguments, limits=(None,), frameworks=(), start="spawn"):
    """Run a generator in a fresh process. Returns its last message, or None if one comes too late.

    ``limits`` holds the seconds allowed for each message. POT loads only the given frameworks.
    """
    context, message = multiprocessing.get_context(start), "crashed"
    results, pipe = context.Pipe(duplex=False)
    switches = [
        f"POT_BACKEND_DISABLE_{name}" for name in ("PYTORCH", "JAX") if name not in frameworks
    ]
    os.environ.update(dict.fromkeys(switches, "1"))
    process = context.Process(target=_serve, args=(job, arguments, pipe))
    process.start()
    for switch in switches:
        del os.environ[switch]
    pipe.close()
    try:
        for limit in limits:
            if not results.poll(limit):
                return None
            message = results.recv()
    except EOFError:
        pass
    finally:
        process.kill()
        process.join()
    return message
