"""What ``setup.py`` asks of the compiler on the systems where it has not run."""

import platform
import runpy
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import pytest

from pot_accel.compiled import core


@pytest.fixture
def build(monkeypatch):
    """From a description of a system, to the functions of ``setup.py`` as they are there."""
    names = runpy.run_path(str(Path(__file__).parents[1] / "setup.py"))["compiler"].__globals__

    def on(system, pythons_platform, machine="", target=None, **variables):
        for name in ("ARCHFLAGS", "MACOSX_DEPLOYMENT_TARGET"):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        names.update(
            sys=SimpleNamespace(platform=system),
            platform=SimpleNamespace(machine=lambda: machine),
            sysconfig=SimpleNamespace(
                get_platform=lambda: pythons_platform, get_config_var=lambda _: target
            ),
            system_compiler=lambda: ["c++"],
        )
        return SimpleNamespace(**names)

    return on


AVX2 = {"_baseline": [], "_avx2": ["-mavx2", "-mfma"]}
BOTH = {"_baseline": [], "_avx2": ["-Xarch_x86_64", "-mavx2", "-Xarch_x86_64", "-mfma"]}


@pytest.mark.parametrize(
    ("machine", "variables", "tag", "variants"),
    [
        ("x86_64", {}, "macosx_10_14_x86_64", AVX2),
        ("arm64", {}, "macosx_11_0_arm64", {"_baseline": []}),
        ("arm64", {"ARCHFLAGS": "-arch x86_64"}, "macosx_10_14_x86_64", AVX2),
        ("arm64", {"ARCHFLAGS": "-arch arm64 -arch x86_64"}, "macosx_10_14_universal2", BOTH),
        ("x86_64", {"MACOSX_DEPLOYMENT_TARGET": "13"}, "macosx_13_0_x86_64", AVX2),
    ],
)
def test_a_universal_python_on_macos(build, machine, variables, tag, variants):
    setup = build("darwin", "macosx-10.9-universal2", machine, "10.9", **variables)
    assert (setup.macos_tag(), setup.variants()) == (tag, variants)
    assert setup.compiler()[-1] == "-mmacosx-version-min={}.{}".format(*tag.split("_")[1:3])


def test_windows_keeps_the_backslashes_of_a_path(build):
    setup = build("win32", "win-amd64", CXX=r'"C:\Program Files\bin\g++.exe" -IC:\msys64\include')
    assert setup.variable("CXX") == [r"C:\Program Files\bin\g++.exe", r"-IC:\msys64\include"]
    assert setup.variants() == AVX2


def test_this_system_gets_the_variants_that_were_built(build):
    variants = build(sys.platform, sysconfig.get_platform(), platform.machine()).variants()
    assert core.__name__.rpartition(".")[2] in variants
    assert build("linux", "linux-aarch64").variants() == {"_baseline": []}
