"""Functions as arrays that are laid out like PETSc's vectors."""

from typing import Any

import numpy as np


def read_values(function: Any, array: np.ndarray) -> np.ndarray:
    """Copy the owned values of a Function or Cofunction into an array laid out like its PETSc vector."""
    return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat], out=array)


def values_of(function: Any) -> np.ndarray:
    """Return such an array as a new one."""
    return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat])


def write_values(function: Any, array: np.ndarray) -> None:
    """Copy such an array into a Function or Cofunction."""
    start = 0
    for dat in function.dat:
        target = dat.data_wo.reshape(-1)
        target[:] = array[start : start + len(target)]
        start += len(target)
