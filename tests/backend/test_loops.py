"""Compiled loops."""

import firedrake as fd
import numpy as np
import pytest
from problems import unit_mesh

import firedrake_lps as lps
from firedrake_lps import backend

pytestmark = pytest.mark.mpi


def test_each_item_gets_its_own_row_and_the_shared_array():
    rows, factor = np.arange(6.0).reshape(3, 2), np.array([7.0])
    source = (
        "struct work {}; static void scale(struct work *work, double *row, const double *factor) { row[1] *= *factor; }"
    )
    backend.Loop(source, "scale", 3, [backend.per_item(rows), backend.shared(factor)], fd.COMM_WORLD)()
    assert rows.tolist() == [[0, 7], [2, 21], [4, 35]]


def test_a_function_of_integers_is_not_read_as_doubles():
    mesh = unit_mesh("quadrilateral", 4)
    marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0), dtype=np.int32)
    with pytest.raises(lps.InputError, match="does not hold doubles"):
        lps.assemble(lps.Fluctuation(mesh, 0).inner(marker, marker))
