"""Builds the native kernels with CMake. If that fails, the package installs and records why."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from shutil import rmtree, which

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
NATIVE = Path("dfkernels", "backends", "cpu", "native")


class BuildKernels(build_ext):
    def run(self) -> None:
        in_place = self.inplace or self.editable_mode
        target = (ROOT / "python" if in_place else Path(self.build_lib)) / NATIVE
        rmtree(target, ignore_errors=True)
        target.mkdir(parents=True)
        build = Path(self.build_temp, "kernels")
        jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", str(min(os.cpu_count() or 1, 16)))
        flags = ["-GNinja"] * bool(which("ninja")) + shlex.split(os.environ.get("CMAKE_ARGS", ""))
        try:
            cmake("--fresh", "-S", ROOT, "-B", build, *flags)
            cmake("--build", build, "--parallel", jobs)
            cmake("--install", build, "--prefix", target.resolve())
        except (OSError, RuntimeError) as error:
            (target / "build_error.txt").write_text(str(error), encoding="utf-8")
            print(f"warning: the native kernels were not built: {error}", file=sys.stderr)


def cmake(*arguments: str | Path) -> None:
    result = subprocess.run(["cmake", *arguments], capture_output=True, text=True, errors="replace")
    if result.returncode:
        print(result.stdout, result.stderr, file=sys.stderr)
        raise RuntimeError(" ".join((result.stderr or result.stdout).split())[:400])


class NativeDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class AnyPythonWheel(bdist_wheel):
    """The libraries are loaded with ctypes, so one wheel serves every version of Python."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    distclass=NativeDistribution,
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPythonWheel},
)
