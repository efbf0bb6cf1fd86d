"""What the caller sees of a running solve: a table, a progress bar, a callback."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..guards import heartbeat
from .settings import Progress, Settings

_HEADER_EVERY = 20  # printed lines
_LONGEST_SILENCE = 1.0  # seconds, after which the caller hears of an iteration that is not done


class Monitor:
    """Passes each iteration on to whoever asked for it, and a sign of life during a long one."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lines = settings, 0
        self.active = settings.is_watched
        self.stopped = False
        """Whether the callback has asked to stop."""
        self.remind: Callable[[], None] | None = None
        """What to call after a silence."""
        self._bar: Any = None
        self._heard = time.monotonic()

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
            self.remind = None
            if self._bar is not None:
                self._bar.close()

    def report(self, progress: Progress, stage: int, is_new: bool) -> None:
        """Show a new iteration, or the work that has been done since the latest."""
        n_iter, n_sweeps, reg, error, target = progress
        if self._bar is not None:
            text = f"stage {stage} at reg {reg:.2g}, error {error:.1e}, target {target:.1e}"
            self._bar.set_postfix_str(f"{text}, {n_sweeps} sweeps", refresh=False)
            self._bar.update(int(is_new))
        is_printed = is_new and (n_iter <= 10 or n_iter % 10 == 0 or error <= target)
        if self._settings.verbose and is_printed:
            if self._lines % _HEADER_EVERY == 0:
                print(f"{'It.':5}|{'Err':12}|{'Reg':12}\n" + "-" * 31)
            print(f"{n_iter:5d}|{error:8e}|{reg:8e}")
            self._lines += 1
        if self._settings.callback and not self.stopped:
            with heartbeat.heard_by(None):  # The callback may use the solver too.
                self.stopped = bool(self._settings.callback(progress))
        self._heard = time.monotonic()

    def _on_beat(self) -> bool:
        if self.remind and time.monotonic() - self._heard >= _LONGEST_SILENCE:
            self.remind()
        return self.stopped
