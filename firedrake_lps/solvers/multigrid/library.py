"""Compiles a smoother's C, with the part that the smoothers share."""

import ctypes
import string
from importlib import resources

from firedrake_lps import backend
from firedrake_lps.parallel import Comm


def smoother_library(path: str, comm: Comm, **constants: int) -> ctypes.CDLL:
    """Fill and load a template, given by its path in this folder."""
    template, factors = (resources.files(__package__).joinpath(name).read_text() for name in (path, "factors.h"))
    return backend.compile_library(string.Template(template).substitute(constants, factors=factors), comm)
