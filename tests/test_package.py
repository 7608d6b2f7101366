"""The package as users install it, and as the next maintainer finds it."""

import ast
import os
import shutil

import numpy as np
import pytest
from commands import PYTHON, ROOT, run

import firedrake_lps as lps
from firedrake_lps.errors import import_extra
from firedrake_lps.projection.backend import check_environment

LAYERS = (
    *("errors", "parallel", "memory", "projection", "meshes", "stabilization", "models", "solvers"),
    *("timestepping", "diagnostics", "runs", "cases", "arguments", "cli", "__main__"),
)
PIP = (*PYTHON, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index")


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "firedrake_lps", copy / "firedrake_lps", ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.iterdir():
        if path.is_file() and path.name != ".git":
            shutil.copy(path, copy)
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m source"):
        run("git", *command.split(), cwd=copy)
    run(*PYTHON, "-m", "build", "--no-isolation", cwd=copy)
    return copy


@pytest.mark.parametrize("kind", ["whl", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("tar.gz", "git"))])
def test_an_installed_copy_runs_the_main_job(repository, folder, kind):
    source = f"git+file://{repository}" if kind == "git" else next(repository.glob(f"dist/*.{kind}"))
    elsewhere = {"PYTHONPATH": str(folder / "site")}
    run(*PIP, "--target", "site", source, cwd=folder, env=elsewhere)
    assert (folder / "site/firedrake_lps/py.typed").exists()
    assert str(folder) in run(*PYTHON, "-c", "import firedrake_lps as p; print(p.__file__)", cwd=folder, env=elsewhere)
    job = ("run", "cavity", "--t-end", 0.1, "--fields-every", 0)
    assert "finished at t = 0.1" in run(folder / "site/bin/firedrake-lps", *job, cwd=folder, env=elsewhere)


def test_the_installer_is_silent_when_warm_and_execs_in_the_callers_folder(folder):
    output = run("sh", "-c", f"echo $$; exec \"{ROOT}/install.sh\" sh -c 'echo $$; pwd -P'", cwd=folder)
    before, after, directory = output.splitlines()
    assert (before, directory) == (after, os.path.realpath(folder))


QUIET_IMPORT = """
import logging, signal, firedrake
def state():
    return repr((firedrake.parameters, logging.root.handlers, logging.root.level, signal.getsignal(signal.SIGTERM),
                 firedrake.PETSc.Options().getAll()))
before = state()
from firedrake_lps import *
print(state() == before)
"""


def test_importing_everything_is_quiet_and_changes_nothing(folder):
    assert run(*PYTHON, "-c", QUIET_IMPORT, cwd=folder) == "True\n"


def test_public_names_are_documented():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in lps.__all__ if f".{name}\n" not in reference] == []
    assert [name for name in lps.__all__ if callable(value := getattr(lps, name)) and not value.__doc__] == []


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_and_pyop2_stays_in_the_backend():
    for path in (ROOT / "firedrake_lps").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for parts in (module.split(".") for module in imports_of(path)):
            assert parts[0] not in ("pyop2", "tsfc") or path.name == "backend.py", path
            if parts[0] == "firedrake_lps" and len(parts) > 1:
                assert LAYERS.index(parts[1]) <= LAYERS.index(layer), (path, parts)


def test_an_unsupported_environment_or_a_missing_extra_is_named():
    with pytest.raises(lps.InputError, match=r"needs Firedrake 2026\.10, but this is 2025\.4"):
        check_environment("2025.4.1", np.float64)
    with pytest.raises(lps.InputError, match="real double precision, not complex128"):
        check_environment("2026.10.0", np.complex128)
    with pytest.raises(lps.InputError, match=r"firedrake-lps\[vtk\]"):
        import_extra("a_module_that_is_absent", "vtk")
