"""What the caller sees of a running solve: a table, a progress bar, a callback."""

from typing import Any

from .settings import Progress, Settings

_HEADER_EVERY = 20  # printed lines


class Monitor:
    """Passes each iteration on to whoever asked for it."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lines = settings, 0
        self.active = settings.is_watched
        self._bar: Any = None
        if settings.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="pot_accel", unit=" iterations")

    def report(self, progress: Progress, stage: int) -> bool:
        """Show an iteration, and tell whether the callback wants to stop."""
        n_iter, _, reg, error, target = progress
        if self._bar is not None:
            text = f"stage {stage} at reg {reg:.2g}, error {error:.1e}, target {target:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
        if self._settings.verbose and (n_iter <= 10 or n_iter % 10 == 0 or error <= target):
            if self._lines % _HEADER_EVERY == 0:
                print(f"{'It.':5}|{'Err':12}|{'Reg':12}\n" + "-" * 31)
            print(f"{n_iter:5d}|{error:8e}|{reg:8e}")
            self._lines += 1
        return bool(self._settings.callback and self._settings.callback(progress))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
