"""The table with which the launcher's ``--verbose`` ends. It imports nothing of ours or of POT."""

import logging
import os
import re
import sys
from collections import defaultdict
from dataclasses import dataclass

_MOST_REASONS = 3  # rows for the calls of one function that were left to POT
_NUMBER = re.compile(r"(?<![\w-])-?\d[\d.]*(e[-+]?\d+)?(?<!\.)")


@dataclass
class _Row:
    """The calls whose outcomes differ only in their numbers. The first one's is shown."""

    outcome: str
    calls: int = 0
    seconds: float = 0.0


class Ledger:
    """It adds up the records of `routing`, by function and by what became of the call."""

    def __init__(self, logger: logging.Logger) -> None:
        self._process = os.getpid()
        self._rows: dict[str, dict[str, _Row]] = defaultdict(dict)
        # A handler would not do: the script's own set-up of logging may disable the logger.
        vars(logger).update(isEnabledFor=lambda level: True, handle=self._add)

    def _add(self, record: logging.LogRecord) -> None:
        function, _, outcome = record.getMessage().splitlines()[0].partition(": ")
        key, rows = _NUMBER.sub("", outcome), self._rows[function]
        if key not in rows and key.startswith("left") and len(rows) >= _MOST_REASONS:
            key = outcome = "left to POT for other reasons"
        row = rows.setdefault(key, _Row(outcome))
        row.calls += 1
        row.seconds += getattr(record, "seconds", 0.0)

    def show(self) -> None:
        """Print the table, with the slowest function first. A forked child prints nothing."""
        if os.getpid() != self._process:
            return
        width = max(map(len, ["function", *self._rows]))
        lines = [f"{'function':{width}}  {'calls':>8}  {'seconds':>8}  what happened"]
        for function in sorted(self._rows, key=self._seconds, reverse=True):
            for _, row in sorted(self._rows[function].items(), reverse=True):
                figures = f"{row.calls:8d}  {row.seconds:8.3f}"
                lines.append(f"{function:{width}}  {figures}  {row.outcome}")
        empty = "pot_accel saw no call of a function that it covers."
        print("\n".join(lines) if self._rows else empty, file=sys.stderr)

    def _seconds(self, function: str) -> float:
        return sum(row.seconds for row in self._rows[function].values())
