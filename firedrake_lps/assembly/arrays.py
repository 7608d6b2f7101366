"""Functions as arrays that are laid out like PETSc's vectors."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend


def read_values(function: Any, array: np.ndarray) -> np.ndarray:
    """Copy the owned values of a Function or Cofunction into an array laid out like its PETSc vector."""
    return np.concatenate(backend.owned_values(function), out=array)


def values_of(function: Any) -> np.ndarray:
    """Return such an array as a new one."""
    return np.concatenate(backend.owned_values(function))


def write_values(function: Any, array: np.ndarray) -> None:
    """Copy such an array into a Function or Cofunction."""
    start = 0
    for target in backend.owned_values(function, write=True):
        target[:] = array[start : start + len(target)]
        start += len(target)
    backend.share_reals(function)


def holding(space: backend.Space, array: np.ndarray) -> Any:
    """Return a new Function or Cofunction with such an array's values."""
    result = fd.Cofunction(space) if ufl.duals.is_dual(space) else fd.Function(space)
    write_values(result, array)
    return result


def scaled(function: fd.Function, factor: float) -> fd.Function:
    """Return a multiple of a Function on a plain space, which no tape sees."""
    space = fd.FunctionSpace(function.function_space().mesh(), function.ufl_element())
    result = fd.Function(space, name=function.name())
    result.dat.data_wo[...] = factor * function.dat.data_ro
    return result
