"""Compiles the simulator's C++ against the installed torch, and loads it."""

import ctypes
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import torch

DEVICES = 2
SOURCES = Path(__file__).parent
BUILDS = SOURCES / "__pycache__"


class Memory(ctypes.Structure):
    """One device's account, in bytes."""

    _fields_ = [(name, ctypes.c_int64) for name in ("capacity", "used", "peak")]


class State(ctypes.Structure):
    """The `State` of state.h."""

    _fields_ = [
        ("memory", Memory * DEVICES),
        ("launches", ctypes.c_int64),
        ("waits", ctypes.c_int64),
        ("refuses_float64", ctypes.c_int64),
    ]


class NoCompiler(Exception):
    """The simulator cannot be built on this machine."""


def load() -> ctypes.CDLL:
    """Return the library, which is built anew whenever its sources or torch have changed."""
    sources = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cpp")])
    contents = [torch.__version__, torch.__file__, *(path.read_text() for path in sources)]
    built = BUILDS / f"{hashlib.sha256(repr(contents).encode()).hexdigest()[:16]}.so"
    if not built.exists():
        _compile(built)
    return ctypes.CDLL(str(built))


def _compile(target: Path) -> None:
    compiler = os.environ.get("CXX", "c++")
    if shutil.which(compiler) is None:
        raise NoCompiler(f"the simulated device needs a C++ compiler, and {compiler} was not found")
    root = Path(torch.__file__).parent
    BUILDS.mkdir(exist_ok=True)
    unfinished = target.with_suffix(f".{os.getpid()}")  # other processes may be building too
    command = [compiler, "-std=c++20", "-shared", "-fPIC", str(SOURCES / "backend.cpp")]
    command += ["-isystem", str(root / "include"), "-o", str(unfinished)]
    command += [f"-L{root / 'lib'}", f"-Wl,-rpath,{root / 'lib'}", "-lc10", "-ltorch_cpu"]
    subprocess.run(command, check=True)
    unfinished.replace(target)
