"""Compiled code on disk is never stale, and never a cause of errors."""

import io
import shutil
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import python

import pot_accel

PACKAGE = Path(pot_accel.__file__).parent
# `scaling` has the code of exponential.py inlined. The package's __init__ is skipped, for speed.
SCALE = """
    import sys, types, numpy as np
    sys.modules["pot_accel"] = package = types.ModuleType("pot_accel")
    package.__path__ = ["pot_accel"]
    from pot_accel.compiled.vectors import scaling
    {before}
    out = np.empty(1)
    scaling(np.ones(1, "{dtype}"), np.zeros(1), out)
    print(out[0].round(3), "compiled" if scaling.stats.cache_misses else "loaded")
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    shutil.copytree(PACKAGE, tmp_path / "pot_accel", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def scale(site, before="", dtype="f8"):
    return python(SCALE.format(before=before, dtype=dtype), cwd=site)


def spoil_exp(site):
    file = site / "pot_accel" / "compiled" / "exponential.py"
    file.write_text(
        file.read_text().replace("_scalar_step(logs, shift,", "_scalar_step(logs, 1.0,")
    )


def test_a_change_to_an_inlined_file_is_noticed(site):
    assert [scale(site), scale(site)] == ["2.718 compiled", "2.718 loaded"]
    count = len([*site.rglob("*.nbc")])
    spoil_exp(site)
    assert scale(site) == "1.0 compiled"
    assert len([*site.rglob("*.nbc")]) == count


def test_an_upgrade_from_the_first_release(site):
    command = ["git", "archive", "c3a501a", "pot_accel/compiled"]
    root = Path(__file__).parents[2]
    archive = shutil.which("git") and subprocess.run(command, cwd=root, capture_output=True).stdout
    if not archive:
        pytest.skip("the history is not here")
    with tarfile.open(fileobj=io.BytesIO(archive)) as old:
        for member in filter(tarfile.TarInfo.isfile, old):
            (site / member.name).write_bytes(old.extractfile(member).read())
    spoil_exp(site)
    assert scale(site) == "1.0 compiled"
    # Even `scaling`'s own file stays as it was, with its date.
    shutil.copytree(
        PACKAGE,
        site / "pot_accel",
        ignore=shutil.ignore_patterns("__pycache__", "vectors.py"),
        dirs_exist_ok=True,
    )
    assert scale(site) == "2.718 compiled"
    assert not [*site.rglob("*.nbi")]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-900] + bytes(900)])
def test_a_damaged_file_is_replaced(site, damage):
    scale(site)
    for file in site.rglob("*.nbc"):
        file.write_bytes(damage(file.read_bytes()))
    assert [scale(site), scale(site)] == ["2.718 compiled", "2.718 loaded"]


def test_a_full_disk(site):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert [scale(site, full), scale(site)] == ["2.718 compiled"] * 2
    assert not [*site.rglob("*.tmp")]


def test_concurrent_first_runs(site):
    dtypes = ["f8", "f4", "i8"]
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda x: scale(site, dtype=x), dtypes)) == {"2.718 compiled"}
        assert set(pool.map(lambda x: scale(site, dtype=x), dtypes)) == {"2.718 loaded"}


def test_with_nowhere_to_write(site):
    blocked = site / "pot_accel" / "compiled" / "__pycache__"
    blocked.touch()  # Not even root can write beneath a file.
    code = """
        import pot_accel
        result = pot_accel.solve([[0, 1], [1, 0]], reg=1, method="sor")
        print(result.converged, pot_accel.compiled.scans.fill.stats.cache_path)
    """
    env = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert python(code, env=env, cwd=site) == "True None"
