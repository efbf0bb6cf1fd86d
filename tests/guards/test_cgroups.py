"""Limits of control groups, read from a made-up /proc and /sys."""

import os
from types import SimpleNamespace

import psutil
import pytest

import pot_accel
from pot_accel.compiled import threads
from pot_accel.guards import cgroups, memory

GB = 10**9
VERSION_2 = {
    "proc/cgroup": "0::/jobs/7/step\n",
    "proc/mountinfo": "30 24 0:26 / {root}/sys rw - cgroup2 cgroup2 rw\n",
    "sys/jobs/cpu.max": "250000 100000",
    "sys/jobs/7/cpu.max": "800000 100000",
    "sys/jobs/7/step/cpu.max": "max 100000",
    "sys/jobs/7/memory.max": str(2 * GB),
    "sys/jobs/7/memory.current": str(19 * GB // 10),
    "sys/jobs/7/memory.stat": f"anon 1\ninactive_file {GB // 20}\nactive_file {GB // 20}\n",
    "sys/jobs/7/step/memory.max": "max",
    "sys/other/memory.max": "1",
}
THROTTLED = VERSION_2 | {"sys/jobs/7/memory.max": "max", "sys/jobs/7/memory.high": str(2 * GB)}
VERSION_1 = {  # In a container, whose own group is the root of the mounts.
    "proc/cgroup": "5:cpu,cpuacct:/docker/x/inner\n4:memory:/docker/x/inner\n3:cpuset:/\n",
    "proc/mountinfo": "1 0 0:1 /docker/x {root}/cpu rw shared:1 - cgroup cgroup rw,cpu,cpuacct\n"
    "2 0 0:2 /docker/x {root}/memory rw - cgroup cgroup rw,memory\n"
    "3 0 0:3 / /proc rw - proc proc rw\n",
    "cpu/cpu.cfs_quota_us": "250000",
    "cpu/cpu.cfs_period_us": "100000",
    "cpu/inner/cpu.cfs_quota_us": "-1",
    "cpu/inner/cpu.cfs_period_us": "100000",
    "memory/memory.limit_in_bytes": "9223372036854771712",
    "memory/inner/memory.limit_in_bytes": str(GB),
    "memory/inner/memory.usage_in_bytes": str(GB),
    "memory/inner/memory.stat": f"total_inactive_file {GB // 10}\ntotal_active_file {GB // 10}\n",
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def make(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.format(root=tmp_path))

    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path / "proc")
    monkeypatch.setattr(cgroups, "cpus", cgroups.cpus.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return make


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2, THROTTLED])
def test_the_tightest_limit_above_the_process_holds(machine, files):
    machine(files)
    assert threads.available() == 3
    assert memory.available() == GB // 5
    with pytest.raises(MemoryError, match=r"0\.2 GB are available"):
        _ = pot_accel.solve(pot_accel.Grid((80, 80)), reg=1).plan


def test_without_control_groups(machine):
    assert threads.available() == 64
    assert cgroups.free_memory() == float("inf")


def test_a_container_full_of_warm_page_cache_has_room(machine):
    full = {"memory.current": str(2 * GB), "memory.stat": f"active_file {GB}\ninactive_file 0"}
    machine(VERSION_2 | {f"sys/jobs/7/{name}": text for name, text in full.items()})
    assert pot_accel.solve(pot_accel.Grid((65, 65)), reg=1).plan.sum() == pytest.approx(1)


def test_windows_has_a_budget_too(machine, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=GB // 5))
    assert memory.budget(float("inf"), GB) == pytest.approx(GB / 15)
    with pytest.raises(MemoryError, match=r"0\.2 GB are available"):
        _ = pot_accel.solve(pot_accel.Grid((80, 80)), reg=1).plan
