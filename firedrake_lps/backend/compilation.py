"""Compiles C in the background, with PyOP2's compiler and flags, into a cache that each kind of processor has alone."""

import ctypes
import hashlib
import itertools
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import firedrake  # noqa: F401 (it has to start PETSc before PyOP2 does)
import petsctools
from mpi4py import MPI
from pyop2 import caching, compilation, op2

from firedrake_lps.backend.waiting import compiling
from firedrake_lps.errors import LPSError
from firedrake_lps.parallel import Comm, on_all_ranks

_MODEL_KEYS = ("vendor_id", "cpu family", "model", "CPU implementer", "CPU part", "Features", "cpu", "isa")
_INSTRUCTION_SETS = re.compile(r"\b(?:s?sse|avx|amx|fma|f16c|bmi)\w*")  # a virtual machine may hide some of a model's
_MOST_COMPILERS = 8
# For a Zen 5, GCC's instruction scheduling is most of the smoother's compile time, and the code is no faster for it.
_QUICK_TO_COMPILE = ("-pipe", "-fno-schedule-insns2")
_FIRST_FAULTY_GCC = 15
_TOOLCHAINS = MPI.Comm.Create_keyval()


@cache
def processor() -> str:
    """Return a name that processors share only if they run each other's code."""
    info = Path("/proc/cpuinfo")
    if not info.exists():
        return processor_name([])
    with info.open() as lines:
        return processor_name(itertools.takewhile(str.strip, lines))  # the first core


def processor_name(cpuinfo: Iterable[str]) -> str:
    """Return that name for a core's lines in ``/proc/cpuinfo``."""
    description: list[str] = []
    for line in cpuinfo:
        key = line.partition(":")[0].strip()
        description += [line] if key in _MODEL_KEYS else _INSTRUCTION_SETS.findall(line)
    return f"{platform.machine()}-{_digest(description)[:8]}"


def kernel_cache() -> Path:
    """Return the folder of the kernels that were compiled for this processor."""
    folder = Path(op2.configuration["cache_dir"]).absolute()
    return folder if folder.name == processor() else folder / processor()


def separate_processors() -> None:
    """Move Firedrake's kernels to that folder too. It compiles them for the processor, but files them without it."""
    op2.configuration["cache_dir"] = str(kernel_cache())
    for record in caching._KNOWN_CACHES:
        if isinstance(record.cache, compilation.CompilerDiskAccess):
            record.cache.cachedir = op2.configuration["cache_dir"]


def avoid_faulty_vectorizer() -> None:
    """Keep GCC 15 and later from vectorizing loops, in Firedrake's kernels too.

    At the ``-O2`` that PyOP2 gives them, 15.3 and 16.2 put the values of an interpolation on curved cells at the wrong
    nodes. The flags are part of a kernel's key, so no kernel that was cached without this one is used.
    """
    usual_flags = compilation.Compiler.cflags.fget

    def flags(compiler: Any) -> tuple[str, ...]:
        is_faulty = compiler._version is not None and compiler._version.major >= _FIRST_FAULTY_GCC
        return ("-fno-tree-loop-vectorize", *usual_flags(compiler)) if is_faulty else usual_flags(compiler)

    compilation.LinuxGnuCompiler.cflags = property(flags)


class Library:
    """C code that is compiled while Python goes on."""

    def __init__(self, source: str, path: Path, build: Future | None, comm: Comm) -> None:
        self.source, self._path, self._build, self._comm = source, path, build, comm

    @cached_property
    def symbols(self) -> ctypes.CDLL:
        """The loaded code. The first use is collective, and waits for the compiler."""
        on_all_ranks(self._comm, self._wait)
        return ctypes.CDLL(str(self._path))

    def _wait(self) -> None:
        if self._build is not None:
            with compiling(self._comm):
                self._build.result()


class Toolchain:
    """The compiler of a communicator. One rank on each node runs it.

    Attributes
    ----------
    lanes
        How many doubles a SIMD register holds, by the compiler's flags. ``-DLANES=n`` among them sets it.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._libraries: dict[tuple[str, ...], Library] = {}
        executable = petsctools.get_petscvariables()["CC"]
        self._compiler = compilation._compiler or compilation.sniff_compiler(executable, comm)
        node = os.uname().nodename if op2.configuration["node_local_compilation"] else ""
        places = comm.allgather((node, processor()))
        builder = places.index(places[comm.rank])
        self._builds = builder == comm.rank
        target = on_all_ranks(comm, lambda: self._ask_for_target() if self._builds else None)
        self._target, self.lanes = comm.allgather(target)[builder]

    @classmethod
    def of(cls, comm: Comm) -> "Toolchain":
        """Return the one for PyOP2's present flags. Collective."""
        if comm.Get_attr(_TOOLCHAINS) is None:
            comm.Set_attr(_TOOLCHAINS, {})
        known: Any = comm.Get_attr(_TOOLCHAINS)
        key = tuple(op2.configuration[name] for name in ("cflags", "ldflags", "debug", "cache_dir"))
        if key not in known:
            known[key] = cls(comm)
        return known[key]

    def _ask_for_target(self) -> tuple[str, int]:
        """Return a digest of what the flags come to on this node, and the lanes."""
        compiler = self._compiler(debug=op2.configuration["debug"])
        listing = _run([compiler.cc, *compiler.cflags, "-dM", "-E", "-x", "c", os.devnull])
        macros = dict(re.findall(r"#define (\w+) (.*)", listing))
        widest = 8 if "__AVX512F__" in macros else 4 if "__AVX__" in macros else 2
        return _digest(sorted(macros.items())), int(macros.get("LANES", widest))

    def library(self, source: str, flags: Sequence[str] = ()) -> Library:
        """Begin to compile C code, in which ``LANES`` is defined, unless the cache has it. Collective."""
        key = (source, *flags)
        if key not in self._libraries:
            compile_command, link_flags = self._command(source, flags)
            path = kernel_cache() / "lps" / f"{_digest([self._target, compile_command, link_flags, source])}.so"
            is_missing = self._builds and not path.exists()
            build = _workers().submit(_build, source, compile_command, link_flags, path) if is_missing else None
            self._libraries[key] = Library(source, path, build, self._comm)
        return self._libraries[key]

    def _command(self, source: str, flags: Sequence[str]) -> tuple[list[str], list[str]]:
        is_debugging = op2.configuration["debug"]
        own = [f"-DLANES={self.lanes}", "-Wno-psabi", *_QUICK_TO_COMPILE, *(() if is_debugging else flags)]
        links = ["-lm"]
        if "#include" not in source and sys.platform == "linux":  # the linker then has no libraries to read
            links = ["-nostdlib"]
        if "#include <petsc" in source:
            own += petsctools.get_petsc_dirs(prefix="-I", subdir="include")
            links += petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
            links += [*petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib"), "-lpetsc"]
        compiler = self._compiler(own, links, debug=is_debugging)
        return [compiler.cc, *compiler.cflags], list(compiler.ldflags)


@cache
def _workers() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MOST_COMPILERS))


def _build(source: str, compile_command: list[str], link_flags: list[str], path: Path) -> None:
    """Compile into the cache. The file appears whole or not at all, since other jobs may be looking for it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            code, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
            code.write_text(source)
            _run([*compile_command, "-o", str(library), str(code), *link_flags])
            code.replace(path.with_suffix(".c"))
            library.replace(path)
    except OSError as error:
        raise LPSError(f"cannot write a kernel: {error}. Point PYOP2_CACHE_DIR at a folder with room.") from error


def _run(command: list[str]) -> str:
    try:
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        said = getattr(error, "stderr", None) or str(error)
        raise LPSError(
            f"the C compiler failed. Check PYOP2_CFLAGS, and that this node has {command[0]}. It said:\n{said[:2000]}"
        ) from error


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]
