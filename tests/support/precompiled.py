"""Precompiles PETSc's headers, which take half the time of compiling one of Firedrake's kernels."""

import atexit
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

PREFIX = "lps-headers-"


def make_folder():
    """Put a new folder on the compiler's path and return it, unless a parent process has done so."""
    searched = os.environ.get("CPATH", "")
    if PREFIX in searched:
        return None
    folder = tempfile.mkdtemp(prefix=PREFIX)
    atexit.register(shutil.rmtree, folder)
    os.environ["CPATH"] = os.pathsep.join(filter(None, [folder, searched]))
    return Path(folder)


def compile_headers(folder, comm):
    """GCC takes the result for a kernel's first header. Another compiler, or other flags, just pass it over."""
    import petsctools
    from pyop2.compilation import sniff_compiler

    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], comm)(includes)
    headers = folder / "headers.h"
    headers.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    subprocess.run([compiler.cc, *compiler.cflags, "-c", headers, "-o", folder / "complex.h.gch"], check=True)
