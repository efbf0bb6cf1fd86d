"""The account of a run with which the launcher's ``--verbose`` ends. It imports nothing of ours.

Calls of the functions that we cover are timed. The time in the rest of POT is sampled.
"""

import logging
import math
import os
import re
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType, FrameType
from typing import Any

_MOST_REASONS = 3  # rows for the calls from one place that were left to POT
_NUMBER = re.compile(r"(?<![\w-])-?\d[\d.]*(e[-+]?\d+)?(?<!\.)")
_PERIOD = 0.01  # seconds between samples
_PROMPTLY = 1.6e-5  # seconds for which the sampler waits for the interpreter's lock
_MOST_SITES = 1000  # whose rows are remembered: a program may compile new code without end
_TAKEN, _LEFT, _UNTAKEN = "solved by", "left to POT", "POT's own code, which we do not take"
_BY_AUTO = f"{_TAKEN} 'auto'"

Dispatcher = Callable[[Any, Any], Any]
Place = tuple[str, str, int]
"""A function of POT, and the file and line from which the program called it."""


@dataclass
class _Row:
    """The calls whose outcomes differ only in their numbers. The first one's is shown."""

    outcome: str
    remarks: str
    calls: int = 0
    seconds: float = 0.0


class _Outermost(threading.local):
    """What is known of a thread's outermost covered call."""

    is_running = has_failed = has_ours = False
    outcome = ""

    def remarks(self) -> str:
        is_mixed = self.has_ours and self.outcome.startswith(_LEFT)
        return " (Solves within it were ours.)" * is_mixed + " (NOT CONVERGED)" * self.has_failed


class Ledger:
    def __init__(self) -> None:
        self._process, self._began, self._call = os.getpid(), time.perf_counter(), _Outermost()
        self._rows: dict[Place, dict[str, _Row]] = defaultdict(dict)
        self._has_ended = threading.Event()
        vars(logging.getLogger("pot_accel"))["ledger"] = self  # `guards.errors` finds it there.
        threading.Thread(target=self._sample, name="pot_accel ledger", daemon=True).start()

    def tell(self, outcome: str) -> None:
        """What became of a call. The outermost ends last, and so has the last word."""
        call = self._call
        call.has_ours = call.has_ours or call.outcome.startswith(_TAKEN)
        call.outcome = outcome

    def tell_of_failure(self) -> None:
        self._call.has_failed = True

    def counting(
        self,
        dispatch: Dispatcher,
        only_if: Callable[[], object] | None,
        shortcut: Dispatcher | None,
        is_helper: bool,
    ) -> Dispatcher:
        """The same dispatcher of a covered function, with its outermost calls entered.

        The calls that a ``shortcut`` answers are so quick that a loop of them gets its own way.
        """
        call, clock, depth = self._call, time.perf_counter, 1  # of the latest call's caller
        sites: dict[Any, tuple[_Row, CodeType]] = {}  # The code is kept, as its id is in the key.

        def nested(args: Any, kwargs: Any) -> Any:
            before = call.outcome, call.has_ours
            try:
                return dispatch(args, kwargs)
            finally:
                if is_helper:
                    call.outcome, call.has_ours = before

        def counted(args: Any, kwargs: Any) -> Any:
            nonlocal depth
            if call.is_running:
                return nested(args, kwargs)
            call.is_running, call.outcome = True, _UNTAKEN
            call.has_failed = call.has_ours = False
            start = clock()
            try:
                return dispatch(args, kwargs)
            finally:
                call.is_running, seconds = False, clock() - start
                if not (site := sites.get(_key(depth, call))):
                    place, caller, own_depth = _place(sys._getframe(0))
                    site = self._row(place, call.outcome, call.remarks()), caller.f_code
                    if len(sites) > _MOST_SITES:
                        sites.clear()
                    if key := _key(depth := own_depth, call):
                        sites[key] = site
                site[0].calls += 1
                site[0].seconds += seconds

        if not (shortcut and only_if):
            return counted

        def repeated(args: Any, kwargs: Any) -> Any:
            try:
                caller = sys._getframe(depth - 1)
            except ValueError:  # The stack is not so deep.
                return counted(args, kwargs)
            site = sites.get((depth, id(caller.f_code), caller.f_lasti, _BY_AUTO, False, False))
            if site and only_if():
                start = clock()
                if (answer := shortcut(args, kwargs)) is not None:
                    site[0].seconds += clock() - start
                    site[0].calls += 1
                    return answer
            return counted(args, kwargs)

        return repeated

    def _row(self, place: Place, outcome: str, remarks: str = "") -> _Row:
        rows = self._rows[place]
        key = (_NUMBER.sub("", outcome) if outcome.startswith(_LEFT) else outcome) + remarks
        if key not in rows and key.startswith(_LEFT) and len(rows) >= _MOST_REASONS:
            key = (outcome := f"{_LEFT} for other reasons") + remarks
        return rows.setdefault(key, _Row(outcome, remarks))

    def _sample(self) -> None:
        """A sampler that waits for the lock sees mostly the code that releases it: POT's.

        So it does not wait, for as long as the program has no other thread that this would slow.
        """
        last, usual = time.perf_counter(), sys.getswitchinterval()

        def switch(interval: float) -> None:
            """Unless the program has set an interval of its own."""
            if any(math.isclose(sys.getswitchinterval(), x) for x in (usual, _PROMPTLY)):
                sys.setswitchinterval(interval)

        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: switch(usual))
        while not self._has_ended.wait(_PERIOD):
            before, last = last, time.perf_counter()
            for place in filter(None, map(_untaken_place, sys._current_frames().values())):
                self._row(place, _UNTAKEN).seconds += last - before
            threads = sum(not x.name.startswith("pot_accel") for x in threading.enumerate())
            switch(usual if threads > 1 else _PROMPTLY)

    def show(self) -> None:
        """Print the table, with the slowest row first. A forked child prints nothing."""
        if os.getpid() != self._process:
            return
        self._has_ended.set()
        total = time.perf_counter() - self._began
        rows = [(place, row) for place, own in [*self._rows.items()] for row in [*own.values()]]
        table = [("function", "called from", "calls", "seconds", "what happened")]
        for (function, file, line), row in sorted(rows, key=lambda x: -x[1].seconds):
            source, seconds = f"{os.path.basename(file)}:{line}", f"{row.seconds:.3f}"
            outcome = row.outcome + row.remarks
            table.append((function, source, str(row.calls or ""), seconds, outcome))
        first, second = (max(len(cells[k]) for cells in table) for k in (0, 1))
        lines = [f"{a:{first}}  {b:{second}}  {c:>8}  {d:>8}  {e}" for a, b, c, d, e in table]
        ours, left, untaken = (
            sum(row.seconds for _, row in rows if row.outcome.startswith(kind))
            for kind in (_TAKEN, _LEFT, _UNTAKEN)
        )
        summary = (
            f"{total:.2f} s in all: {ours:.2f} in calls that we took, "
            f"{left:.2f} in calls left to POT, {untaken:.2f} in the rest of POT, "
            f"{max(total - ours - left - untaken, 0):.2f} elsewhere."
        )
        summary += " Other processes are not counted." * (os.times().children_user > 0.1)
        lines = lines if rows else ["pot_accel saw no call of POT."]
        print(*lines, summary, sep="\n", file=sys.stderr)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _is_ours_or_pots(frame: FrameType) -> bool:
    """Once torch's compiler is loaded, a frame of its own lies between ours."""
    name = str(frame.f_globals.get("__name__", ""))
    return _package(frame) in ("ot", "pot_accel") or name == "torch._dynamo.eval_frame"


def _key(depth: int, call: _Outermost) -> tuple[Any, ...] | None:
    """What tells a call from others, if its caller is so far above this function's."""
    try:
        caller = sys._getframe(depth + 1)
    except ValueError:
        return None
    return depth, id(caller.f_code), caller.f_lasti, call.outcome, call.has_failed, call.has_ours


def _place(frame: FrameType) -> tuple[Place, FrameType, int]:
    """That of the outermost in a run of frames of POT and of ours, its caller, and their count."""
    depth = 1
    while frame.f_back and _is_ours_or_pots(frame.f_back):
        frame, depth = frame.f_back, depth + 1
    caller, code = frame.f_back or frame, frame.f_code
    name = getattr(code, "co_qualname", code.co_name)
    return (name, caller.f_code.co_filename, caller.f_lineno), caller, depth


def _untaken_place(frame: FrameType | None) -> Place | None:
    """None unless the thread is within POT, but neither in a covered call nor in an import."""
    outermost = None
    while frame:
        if _package(frame) == "ot":
            if frame.f_code.co_name == "<module>" or frame.f_code.co_filename.endswith("seams.py"):
                return None
            outermost = frame
        frame = frame.f_back
    return outermost and _place(outermost)[0]
