"""The cache of kernels, and the wait for the compiler."""

import logging
import platform
import threading

import firedrake as fd
import numpy as np
import pytest
from packaging.version import Version
from pyop2.compilation import LinuxGnuCompiler
from pyop2.configuration import configuration

import firedrake_lps as lps
from firedrake_lps import backend
from firedrake_lps.backend import compilation, waiting

COMM = fd.COMM_WORLD
CORE = ["vendor_id\t: AuthenticAMD\n", "model\t\t: 1\n", "cpu MHz\t\t: 2445.4\n", "flags\t\t: fpu sse2 avx2 ibpb\n"]


def test_processors_differ_by_model_and_instructions_but_not_by_clock_or_microcode():
    def name(old, new):
        return compilation.processor_name(line.replace(old, new) for line in CORE)

    assert name("2445.4", "3000") == name(" ibpb", "") == name("", "")
    assert len({name("", ""), name("avx2", "avx2 avx512f"), name(": 1\n", ": 17\n"), name("AMD", "Intel")}) == 4


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 processors")
@pytest.mark.mpi
def test_the_flags_choose_the_vector_width_and_never_share_code(monkeypatch):
    source, flags = "int width(void) { return LANES; }", configuration["cflags"]
    for target, lanes in (("x86-64-v2", 2), ("x86-64-v3", 4), ("x86-64-v4", 8)):
        monkeypatch.setitem(configuration, "cflags", f"{flags} -march={target}")
        toolchain = backend.Toolchain.of(COMM)
        assert toolchain.library(source).symbols.width() == toolchain.lanes == lanes


@pytest.mark.mpi
def test_a_failure_of_the_compiler_is_an_error_on_every_rank():
    with pytest.raises(lps.LPSError, match=r"(?s)the C compiler failed.*undeclared"):
        _ = backend.Toolchain.of(COMM).library("int f(void) { return undeclared; }").symbols


@pytest.mark.parametrize(("quadrilateral", "order", "degree"), [(False, 2, 2), (False, 3, 3), (True, 3, 3)])
def test_a_fully_optimized_kernel_gives_the_inflow_on_curved_cells(monkeypatch, quadrilateral, order, degree):
    monkeypatch.setitem(configuration, "cflags", "")  # a real run's flags
    square = fd.UnitSquareMesh(2, 2, quadrilateral=quadrilateral)
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(square, "CG", order)).interpolate(square.coordinates))
    space, y, t = fd.VectorFunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)[1], fd.Constant(0.3)
    inflow = fd.Function(space).interpolate(y * (1 - y) * fd.as_vector([t, 2 * t + 1]))
    heights = fd.Function(space).interpolate(mesh.coordinates).dat.data_ro[:, 1]
    np.testing.assert_allclose(inflow.dat.data_ro, np.outer(heights * (1 - heights), [0.3, 1.6]), atol=1e-13)


@pytest.mark.parametrize(("version", "vectorizes"), [("12.2", True), ("14.4", True), ("15.3", False), ("16.2", False)])
def test_only_a_gcc_that_gets_them_right_vectorizes_loops(version, vectorizes):
    assert ("-fno-tree-loop-vectorize" not in LinuxGnuCompiler(version=Version(version)).cflags) == vectorizes


def test_a_long_wait_is_explained_once_while_it_lasts(caplog):
    wait, said = waiting.Wait("busy", patience=0.01), threading.Event()
    caplog.set_level(logging.INFO, "firedrake_lps")
    caplog.handler.addFilter(lambda record: said.set() or True)
    for _ in range(2):
        with wait(COMM):
            assert said.wait(60)
    caplog.handler.filters.clear()
    assert caplog.messages == ["busy"]


@pytest.mark.parametrize(("level", "printed"), [(logging.NOTSET, "busy\n"), (logging.WARNING, "")])
def test_a_script_sees_the_reason_unless_it_has_asked_for_silence(capsys, level, printed):
    logging.getLogger("firedrake_lps").setLevel(level)
    with waiting.Wait("busy", patience=0)(COMM):
        for timer in threading.enumerate():
            if isinstance(timer, threading.Timer):
                timer.join()
    assert capsys.readouterr().err == printed
