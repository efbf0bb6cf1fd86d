"""Builds the compiled core. The metadata is in setup.cfg.

The core needs GCC or Clang. Where neither works, the build asks for Zig, which brings a Clang.
``CXX``, ``CXXFLAGS``, ``LDFLAGS`` and ``ARCHFLAGS`` are honoured.
"""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("pot_accel/compiled/src")
# Zig would otherwise compile for the processor that it runs on.
ZIG = [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline", "-Wno-nullability-completeness"]
COMMON = ["-std=c++17", "-O2", "-DNDEBUG", "-fPIC", "-fvisibility=hidden", "-ffunction-sections"]
# These let plain loops vectorise. Unlike -ffast-math, they keep infinities, NaN and the order of
# operations, and leave the process's handling of subnormal numbers alone.
ARITHMETIC = ["-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]
# GCC adds up the lanes of a reduction in a loop, which on short vectors costs more than the rest.
ARITHMETIC += ["-fpeel-loops", "-Wno-ignored-optimization-argument"]
# One module for each, as the linker would merge their inline functions within one.
INSTRUCTION_SETS = {"_baseline": [], "_avx2": ["-mavx2", "-mfma"]}
OLDEST_MACOS = {"x86_64": (10, 14), "arm64": (11, 0)}  # nanobind needs 10.14
PROBE = """
#include <variant>
int main() {
    using Pack [[gnu::vector_size(16)]] = double;
    return __builtin_ctzll(1) + int(Pack{}[0]) + std::get<0>(std::variant<int>());
}
"""


def variable(name: str) -> list[str]:
    """Its words. On Windows a backslash is part of a path, and escapes nothing."""
    text = os.environ.get(name, "")
    return shlex.split(text.replace("\\", "\\\\") if sys.platform == "win32" else text)


def architectures() -> list[str]:
    """Those to build for. A universal Python for macOS does not tell, so then this machine's."""
    if named := [word for word in variable("ARCHFLAGS") if word != "-arch"]:
        return named
    is_macos = sys.platform == "darwin"
    return [platform.machine() if is_macos else sysconfig.get_platform().rpartition("-")[2]]


def macos_target() -> tuple[int, ...]:
    """The oldest macOS to run on: the user's choice or Python's, if the core can do with that."""
    name = "MACOSX_DEPLOYMENT_TARGET"
    wanted = str(os.environ.get(name) or sysconfig.get_config_var(name) or 0)
    least = OLDEST_MACOS["x86_64" if "x86_64" in architectures() else "arm64"]
    return max((*map(int, wanted.split(".")), 0)[:2], least)


def macos_tag() -> str:
    """The wheel's platform. Python's own may name an architecture that was not built."""
    (major, minor), (first, *others) = macos_target(), architectures()
    return f"macosx_{major}_{minor if major < 11 else 0}_{'universal2' if others else first}"


@cache
def system_compiler() -> list[str] | None:
    """The first compiler that can build a small program in the core's dialect."""
    usual = [] if sys.platform == "win32" else [["c++"], ["g++"], ["clang++"]]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.cpp").write_text(PROBE)
        for command in filter(None, [variable("CXX"), *usual]):
            with suppress(OSError, subprocess.CalledProcessError):
                arguments = [*command, *COMMON, *ARITHMETIC, "probe.cpp", "-o", "probe"]
                subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
                return command
    return None


def compiler() -> list[str]:
    if not (system_compiler() or find_spec("ziglang")):
        raise SystemExit("pot_accel needs g++ or clang++ with C++17, or `pip install ziglang`.")
    command = [*(system_compiler() or ZIG), *variable("ARCHFLAGS")]
    if sys.platform == "darwin":
        command.append("-mmacosx-version-min={}.{}".format(*macos_target()))
    return command


def variants() -> dict[str, list[str]]:
    """The modules to build, each with its flags."""
    targets = architectures()
    if {"x86_64", "amd64"}.isdisjoint(targets):
        return {"_baseline": []}
    only_there = ["-Xarch_x86_64"] if len(targets) > 1 else []
    return {
        name: [word for flag in flags for word in (*only_there, flag)]
        for name, flags in INSTRUCTION_SETS.items()
    }


def link_flags() -> list[str]:
    if sys.platform == "darwin":
        return ["-undefined", "dynamic_lookup", "-Wl,-dead_strip"]
    if sys.platform == "win32":
        library = f"python{sys.version_info.major}{sys.version_info.minor}.lib"
        return [str(Path(sys.base_prefix, "libs", library))]
    return ["-Wl,--gc-sections"]


class BuildCore(build_ext):
    """Compiles nanobind and the variants side by side, by plain commands."""

    def run(self) -> None:
        import nanobind

        home, temporary = Path(nanobind.include_dir()).parent, Path(self.build_temp)
        temporary.mkdir(parents=True, exist_ok=True)
        folders = [home / "include", home / "ext/robin_map/include", sysconfig.get_path("include")]
        includes = [flag for folder in folders for flag in ("-isystem", str(folder))]

        def compile_one(name: str, source: Path, flags: list[str]) -> str:
            target = str(temporary / f"{name}.o")
            command = [*compiler(), *COMMON, *includes, "-DNB_COMPACT_ASSERTIONS", *flags]
            subprocess.run([*command, "-c", str(source), "-o", target], check=True)
            return target

        with ThreadPoolExecutor() as pool:
            flags = ["-fno-strict-aliasing"]
            runtime = pool.submit(compile_one, "nanobind", home / "src/nb_combined.cpp", flags)
            objects = [
                pool.submit(
                    compile_one,
                    x.name,
                    x.sources[0],
                    [*x.extra_compile_args, *variable("CXXFLAGS")],
                )
                for x in self.extensions
            ]
        for each, own in zip(self.extensions, objects, strict=True):
            self.link(each, [own.result(), runtime.result()])

    def link(self, extension: Extension, objects: list[str]) -> None:
        name = self.get_ext_filename(extension.name)
        target = Path(self.build_lib, name)
        target.parent.mkdir(parents=True, exist_ok=True)
        flags = [*link_flags(), *variable("LDFLAGS")]
        subprocess.run([*compiler(), "-shared", *objects, *flags, "-o", str(target)], check=True)
        # Python prefers a clone to the installed package when it runs there, so both get a copy.
        self.copy_file(str(target), name)


def extension(name: str, flags: list[str]) -> Extension:
    # Each has a domain of its own in nanobind, as they bind the same types.
    names = [f"-DPOT_ACCEL_MODULE={name}", f"-DNB_DOMAIN=pot_accel{name}"]
    return Extension(
        f"pot_accel.compiled.{name}",
        [(SOURCES / "bindings.cpp").as_posix()],
        extra_compile_args=[*ARITHMETIC, *flags, *names],
    )


if __name__ == "__main__":
    setup(
        ext_modules=[extension(*each) for each in variants().items()],
        cmdclass={"build_ext": BuildCore},
        setup_requires=[] if system_compiler() else ["ziglang>=0.13"],
        options={"bdist_wheel": {"plat_name": macos_tag()}} if sys.platform == "darwin" else {},
    )
