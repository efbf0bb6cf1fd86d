"""The limits that Linux's control groups put on this process, as in a container or a batch job.

A limit may be set on the process's own group or on any group above it, in version 1 or 2.
"""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PROCESS = Path("/proc/self")
# Each limit, with the file of the use. At `memory.high` a process is slowed almost to a halt.
_MEMORY_FILES = {
    "memory.max": "memory.current",
    "memory.high": "memory.current",
    "memory.limit_in_bytes": "memory.usage_in_bytes",
}
# The caches that the kernel gives back before a limit is reached, by the file that counts them.
_CACHES = {
    "memory.current": ("active_file", "inactive_file", "slab_reclaimable"),
    "memory.usage_in_bytes": ("total_active_file", "total_inactive_file"),
}


@cache
def cpus() -> float:
    """The number of processors' worth of time that the process may use."""
    least = math.inf
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            least = min(least, int(words[0]) / int(words[1]))
    return least


def free_memory() -> float:
    """The bytes that the process can still get before some group reaches its limit."""
    least = math.inf
    for group in _groups("memory"):
        words = _words(group / "memory.stat")
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, use_file in _MEMORY_FILES.items():
            limit, use = ("".join(_words(group / name)) for name in (limit_file, use_file))
            if limit.isdigit():
                cached = sum(int(statistics.get(key, 0)) for key in _CACHES[use_file])
                held = max(int(use or 0) - cached, 0)
                least = min(least, max(int(limit) - held, 0))
    return least


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it."""
    memberships = [line.split(":", 2) for line in _text(_PROCESS / "cgroup").splitlines()]
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            paths = [path for _, names, path in memberships if not names]
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            paths = [path for _, names, path in memberships if controller in names.split(",")]
        else:
            continue
        root, folder = mount[3:5]
        for path in map(Path, paths):
            inner = path.relative_to(root) if path.is_relative_to(root) else Path()
            yield from (folder / group for group in (inner, *inner.parents))


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
