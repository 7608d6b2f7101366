"""Several ranks: the tests marked `mpi` again, and what could make the ranks wait for each other for ever."""

import gc
import re

import firedrake as fd
import numpy as np
import pytest
from commands import PYTHON, ROOT, finish, run, start

import firedrake_lps as lps
from firedrake_lps.backend import scalar_element
from firedrake_lps.parallel import on_root

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (2, "any_rank or lagged_source or on_every_rank"),
        pytest.param(2, "not resume", marks=SLOW),
        pytest.param(2, "resume", marks=SLOW),
        pytest.param(3, "dense or taylor or any_rank or uninterrupted", marks=SLOW),
    ],
)
def test_on_several_ranks(ranks, selection):
    # Each test prints a line as a sign of life, since Open MPI 5 passes on only whole ones.
    options = ("-n", 0, "-m", "mpi", "-k", selection, "-x", "-v", "--color=no", "--tb=short", "-p", "no:cacheprovider")
    output = run(*PYTHON, "-m", "mpi4py", "-m", "pytest", *options, cwd=ROOT, ranks=ranks)
    assert output.count(" passed") == ranks


@SLOW
@pytest.mark.parametrize(
    ("ranks", "collector"),
    [(2, "off"), (3, "off"), (2, "on rank 0"), (3, "on rank 0")],
)
def test_a_first_job_with_empty_caches(folder, ranks, collector):
    names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
    for t_end in (0.2, 0.4):
        caches = {name: str(folder / name) for name in names}
        run(*PYTHON, ROOT / "tests/support/first_job.py", collector, t_end, cwd=folder, ranks=ranks, env=caches)
    assert any((folder / "PYOP2_CACHE_DIR").iterdir())
    energy = lps.read_history(folder / "run")["kinetic_energy"]
    assert energy == pytest.approx(np.full(5, energy[0]), rel=1e-6)


UNEVEN_GARBAGE = """
import gc, firedrake as fd, firedrake_lps as lps
from firedrake import PETSc
def solve(comm):
    u = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(4, 4, comm=comm), "CG", 1))
    lps.solve((u - 1) * fd.TestFunction(u.function_space()) * fd.dx == 0, u)
def leave_garbage(comm):
    matrix, ksp = PETSc.Mat().createAIJ(4, comm=comm), PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    if comm.rank == 0:
        del matrix  # as the garbage collector may
    del ksp
    PETSc.garbage_cleanup(comm)
other = fd.COMM_WORLD.Dup()
for comm in (other, fd.COMM_WORLD):
    solve(comm)
    for _ in range(5):
        gc.collect()
        PETSc.garbage_cleanup(comm)
    leave_garbage(comm)
    PETSc.Vec().create(comm).destroy()
other.Free()
PETSc.Sys.Print("done")
"""


@SLOW
def test_a_job_ends_though_only_some_ranks_have_garbage(folder):
    assert run(*PYTHON, "-c", UNEVEN_GARBAGE, cwd=folder, ranks=2) == "done\n"


PARTITIONS = """
import firedrake as fd, zlib
for mesh in (fd.UnitSquareMesh(60, 60), fd.UnitCubeMesh(10, 10, 10)):
    fd.PETSc.Sys.Print(mesh.comm.allgather(zlib.crc32(mesh.coordinates.dat.data_ro.tobytes())))
"""


@SLOW
def test_each_launch_splits_a_mesh_in_the_same_way(folder):
    first, second = (run(ROOT / "install.sh", "mpiexec", "-n", 3, "python", "-c", PARTITIONS, cwd=folder) for _ in "12")
    assert first == second


def test_no_writable_view_of_a_vector_is_left_to_the_garbage_collector():
    sources = {path.name: path.read_text() for path in (ROOT / "firedrake_lps").rglob("*.py")}
    assert [name for name, text in sources.items() if re.search(r"\.array(_w)?\b(?!\()|\.getArray\(", text)] == []


def test_equal_elements_are_one_object_whatever_was_collected():
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=True)
    first = scalar_element(fd.VectorFunctionSpace(mesh, "CG", 3))
    gc.collect()
    assert (
        first
        is scalar_element(fd.FunctionSpace(mesh, "CG", 3))
        is scalar_element(fd.TensorFunctionSpace(mesh, "CG", 3))
    )


@pytest.mark.mpi
def test_any_error_of_the_first_rank_is_raised_on_every_rank():
    with pytest.raises(ZeroDivisionError):
        on_root(fd.COMM_WORLD, lambda: 1 / 0)


HANGS = """
from mpi4py import MPI
def waits_for_the_other():
    print(flush=True)
    MPI.COMM_WORLD.recv(source=1 - MPI.COMM_WORLD.rank)
waits_for_the_other()
"""


@SLOW
def test_a_hang_fails_with_the_stack_of_each_rank(folder):
    job = start(*PYTHON, "-c", HANGS, cwd=folder, ranks=2)
    job.stdout.readline()
    with pytest.raises(AssertionError, match=r"(?s)silent for(.*in waits_for_the_other){2}"):
        finish(job, patience=1)
