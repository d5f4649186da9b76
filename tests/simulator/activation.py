"""Deciding whether the simulator is needed and can run, and putting it behind CuPy."""

import ctypes.util
import importlib.metadata
import importlib.util
import mmap
import os
import platform
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from tests.simulator.settings import CACHE, ROOT

ADDRESS_SPACE = 1 << 43  # for device pointers, and for the bytes behind them
_LEAST_GCC = 12  # the first with _Float16 on x86-64
_COUNT_CARDS = """
import ctypes
driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
raise SystemExit(driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)) or not count)
"""


@cache
def is_chosen():
    """Whether the tests use it: where there is no real card, or with CUDA_SIM=1 beside one."""
    return not obstacle() and (os.environ.get("CUDA_SIM") == "1" or not _has_real_card())


def _has_real_card():
    """Asked in another process, since a driver that is once loaded cannot be replaced."""
    if not ctypes.util.find_library("cuda"):
        return False
    job = subprocess.run([sys.executable, "-I", "-c", _COUNT_CARDS], capture_output=True)
    return job.returncode == 0


@cache
def obstacle():
    """Why this machine cannot run the simulator; None if it can."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "the simulator needs x86-64 Linux"
    if not importlib.util.find_spec("cupy"):
        return "CuPy is not installed: install the test extra"
    if not cuda_major():
        return "the simulator needs CuPy's wheel from PyPI, cupy-cuda12x or cupy-cuda13x"
    if not (shutil.which("gcc") and shutil.which("nm")):
        return "the simulator needs gcc and nm"
    version = subprocess.check_output(["gcc", "-dumpversion"], text=True).strip()
    if int(version.partition(".")[0]) < _LEAST_GCC:
        return f"the simulator needs gcc {_LEAST_GCC} or later, not {version}"
    try:
        mmap.mmap(-1, ADDRESS_SPACE, mmap.MAP_PRIVATE, prot=0).close()
    except OSError:
        return "the simulator needs 8 TB of addresses, though no such memory: lift ulimit -v"
    return None


def cuda_major():
    """The version of CUDA that the installed CuPy is built for; None if it is no such wheel."""
    for major in (13, 12):
        if any(importlib.metadata.distributions(name=f"cupy-cuda{major}x")):
            return major
    return None


def activate():
    """Let the next import of CuPy in this process find the simulated device."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is already imported, so the simulator comes too late.")
    before_importing("cupy_backends", _install)


def _install():
    from tests.simulator import device

    # It will hold PTX where a real device expects machine code, so it must not be CuPy's own.
    os.environ["CUPY_CACHE_DIR"] = os.environ.get("CUDA_SIM_CUPY_CACHE", str(CACHE / "cupy"))
    device.install()


def before_importing(module, action):
    """Call `action` once, when Python is about to import this module."""

    class Finder:
        def find_spec(self, name, path=None, target=None):
            if name == module:
                sys.meta_path.remove(self)
                action()

    sys.meta_path.insert(0, Finder())


def environment(**variables):
    """For a process in which Python, and any Python that it starts, finds the simulated device."""
    paths = [Path(__file__).with_name("site"), ROOT, os.environ.get("PYTHONPATH")]
    own = {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}
    return {**os.environ, **own, **{name: str(value) for name, value in variables.items()}}
