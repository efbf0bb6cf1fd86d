"""What the caller sees of a running solve: a table, a progress bar, a callback."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..guards import heartbeat
from .settings import Progress, Settings

_HEADER_EVERY = 20  # printed lines
_LONGEST_SILENCE = 1.0  # seconds of work, after which the latest iteration is reported again
_LONGEST_BEAT = 0.25  # seconds that one pause counts for, so that compiling is not a long step


class Monitor:
    """Passes each iteration on to whoever asked for it, and a sign of life during a long one."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lines = settings, 0
        self.active = settings.is_watched
        self.stopped = False
        """Whether the callback has asked to stop."""
        self._bar: Any = None
        self._latest: tuple[Progress, int] | None = None
        self._counts: Counter[str] = Counter()
        self._silence = self._last_beat = 0.0

    @contextmanager
    def watching(self) -> Iterator["Monitor"]:
        """The time of the solve."""
        if self._settings.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="pot_accel", unit=" iterations", miniters=0)
        try:
            with heartbeat.heard_by(self._on_beat if self.active else None):
                yield self
        finally:
            if self._bar is not None:
                self._bar.close()

    def begin(self, reg: float, counts: Counter[str]) -> None:
        """Follow a run that has made no iteration yet, and counts its sweeps in ``counts``."""
        self._latest, self._counts = (Progress(0, 0, reg, math.inf, self._settings.tol), 1), counts

    def report(self, progress: Progress, stage: int) -> None:
        """Show an iteration."""
        n_iter, _, reg, error, target = progress
        if self._settings.verbose and (n_iter <= 10 or n_iter % 10 == 0 or error <= target):
            if self._lines % _HEADER_EVERY == 0:
                print(f"{'It.':5}|{'Err':12}|{'Reg':12}\n" + "-" * 31)
            print(f"{n_iter:5d}|{error:8e}|{reg:8e}")
            self._lines += 1
        self._latest = progress, stage
        self._tell(progress, stage, iterations=1)

    def _on_beat(self) -> bool:
        now = time.monotonic()
        self._silence += min(now - self._last_beat, _LONGEST_BEAT)
        self._last_beat = now
        if self._latest and self._silence >= _LONGEST_SILENCE:
            progress, stage = self._latest
            self._tell(progress._replace(n_sweeps=self._counts["n_sweeps"]), stage, iterations=0)
        return self.stopped

    def _tell(self, progress: Progress, stage: int, iterations: int) -> None:
        _, n_sweeps, reg, error, target = progress
        if self._bar is not None:
            text = f"stage {stage} at reg {reg:.2g}, error {error:.1e}, target {target:.1e}"
            self._bar.set_postfix_str(f"{text}, {n_sweeps} sweeps", refresh=False)
            self._bar.update(iterations)
        if self._settings.callback and not self.stopped:
            with heartbeat.heard_by(None):  # The callback may use the solver too.
                self.stopped = bool(self._settings.callback(progress))
        self._silence = 0.0
