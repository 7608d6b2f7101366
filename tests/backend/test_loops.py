"""PyOP2's loops."""

import re
import zlib

import firedrake as fd
import numpy as np
import pytest

from firedrake_lps.backend import LoopSet

pytestmark = pytest.mark.mpi


def test_a_kernel_whose_checksum_reads_as_a_padded_number_is_found():
    sources = (f"/* {n} */ static void fill(double *x) {{ *x = 7; }}" for n in range(10_000))
    source = next(s for s in sources if re.fullmatch(r"0\d+", f"{zlib.crc32(s.encode()):08x}"))
    items, values = LoopSet(2, fd.COMM_WORLD), np.zeros(2)
    items.loop(source, "fill", [items.per_item(values, write=True)])()
    assert values.tolist() == [7, 7]
