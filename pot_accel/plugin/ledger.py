"""The table with which the launcher's ``--verbose`` ends. It imports nothing of ours or of POT."""

import logging
import os
import re
import sys
from collections import defaultdict

_MOST_REASONS = 3  # rows for the calls of one function that were left to POT
_NUMBER = re.compile(r"(?<![\w-])-?\d[\d.]*(e[-+]?\d+)?(?<!\.)")


class Ledger(logging.Handler):
    """It adds up the records of `routing`, by function and by what became of the call."""

    def __init__(self) -> None:
        super().__init__()
        self._process = os.getpid()
        self._totals: dict[str, dict[str, tuple[int, float]]] = defaultdict(dict)

    def emit(self, record: logging.LogRecord) -> None:
        function, _, outcome = record.getMessage().splitlines()[0].partition(": ")
        # Reasons that differ only in their numbers are one.
        outcome, totals = _NUMBER.sub("#", outcome), self._totals[function]
        if outcome not in totals and outcome.startswith("left") and len(totals) >= _MOST_REASONS:
            outcome = "left to POT for other reasons"
        calls, seconds = totals.get(outcome, (0, 0.0))
        totals[outcome] = calls + 1, seconds + getattr(record, "seconds", 0.0)

    def show(self) -> None:
        """Print the table, with the slowest function first. A forked child prints nothing."""
        if os.getpid() != self._process:
            return
        width = max(map(len, ["function", *self._totals]))
        lines = [f"{'function':{width}}  {'calls':>8}  {'seconds':>8}  what happened"]
        for function in sorted(self._totals, key=self._seconds, reverse=True):
            for outcome, (calls, seconds) in sorted(self._totals[function].items(), reverse=True):
                lines.append(f"{function:{width}}  {calls:8d}  {seconds:8.3f}  {outcome}")
        empty = "pot_accel saw no call of a function that it covers."
        print("\n".join(lines) if self._totals else empty, file=sys.stderr)

    def _seconds(self, function: str) -> float:
        return sum(seconds for _, seconds in self._totals[function].values())
