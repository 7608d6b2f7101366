"""The package as users install it, and as the next maintainer finds it."""

import ast
import dataclasses
import inspect
import os
import pkgutil
import re
import shutil

import numpy as np
import pytest
from commands import PYTHON, ROOT, run

import firedrake_lps as lps
from firedrake_lps.backend import check_environment
from firedrake_lps.cases.case import option
from firedrake_lps.errors import import_extra
from firedrake_lps.models.flow import FlowKeywords
from firedrake_lps.runs.options import CaseKeywords
from firedrake_lps.solvers.solver import SolverKeywords

LAYERS = (
    *(
        "errors",
        "parallel",
        "memory",
        "neighbours",
        "pixels",
        "backend",
        "meshes",
        "compiler",
        "projection",
        "assembly",
        "stabilization",
    ),
    *(
        "models",
        "solvers",
        "timestepping",
        "analysis",
        "adaptivity",
        "diagnostics",
        "runs",
        "cases",
        "check",
        "arguments",
        "request",
        "reports",
        "cli",
        "__main__",
        "__init__",
    ),
)
PIP = (*PYTHON, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index")


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "firedrake_lps", copy / "firedrake_lps", ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.iterdir():
        if path.is_file() and path.name != ".git":
            shutil.copy(path, copy)
    run(*PYTHON, "-m", "build", "--no-isolation", cwd=copy)
    return copy


def committed(repository):
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m source"):
        run("git", *command.split(), cwd=repository)
    return repository


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["whl", "tar.gz", "git"])
def test_an_installed_copy_runs_the_main_job(repository, folder, kind):
    source = f"git+file://{committed(repository)}" if kind == "git" else next(repository.glob(f"dist/*.{kind}"))
    elsewhere = {"PYTHONPATH": str(folder / "site")}
    run(*PIP, "--target", "site", source, cwd=folder, env=elsewhere)
    assert all((folder / "site/firedrake_lps" / name).exists() for name in ("py.typed", "__init__.pyi"))
    assert str(folder) in run(*PYTHON, "-c", "import firedrake_lps as p; print(p.__file__)", cwd=folder, env=elsewhere)
    job = ("run", "cavity", "--t-end", 0.25, "--fields-every", 0)
    assert "finished at t = 0.25" in run(folder / "site/bin/firedrake-lps", *job, cwd=folder, env=elsewhere)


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


@pytest.mark.slow
def test_importing_everything_is_quiet_and_changes_nothing(folder):
    (folder / "script.py").write_text(QUIET_IMPORT)
    assert run(*PYTHON, "script.py", cwd=folder) == "True\n"


def test_public_names_are_documented():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in lps.__all__ if f".{name}\n" not in reference] == []
    assert [name for name in lps.__all__ if callable(value := getattr(lps, name)) and not value.__doc__] == []


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_and_pyop2_stays_in_the_backend():
    for path in (ROOT / "firedrake_lps").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, *rest in (module.split(".") for module in imports_of(path)):
            assert package not in ("pyop2", "tsfc") or layer == "backend", path
            if package == "firedrake_lps" and rest != ["__version__"]:
                assert rest, f"{path} hides its dependencies behind the public names"
                assert rest[0] in LAYERS[: LAYERS.index(layer) + 1], (path, rest)
                assert path.parent.name != "storage" or rest[0] != "runs" or rest[1] == "storage", (path, rest)


def test_the_module_paths_of_the_manual_stay():
    paths = ["models.flow:IncompressibleFlow", "stabilization.local_projection:LocalProjection"]
    paths += ["stabilization.residual_based:ResidualBased", "solvers.presets:PRESETS"]
    flow, projection, residual, presets = (pkgutil.resolve_name(f"firedrake_lps.{path}") for path in paths)
    assert (lps.Stokes.__base__, lps.GradientLPS.__base__, lps.GLS.__base__) == (flow, projection, residual)
    assert presets is lps.PRESETS


MISSPELT = """
import firedrake as fd
import firedrake_lps as lps
def use(z: fd.Function) -> None:
    lps.NavierStokes(z, nu=1e-3, neumann={1: (0, 1)}, stabilization=lps.GradientLPS(delta0=0.1))
    lps.GradientLPS(detla0=0.1)
    lps.NavierStokes(z, nu=1e-3, stabilisation=None)
    lps.solve(z == 0, z, solver_parameter={})
    lps.Cavity(cells=8).run("run", wall_time=60)
    lps.GradientLSP()
"""


@pytest.mark.slow
def test_a_type_checker_catches_misspelt_names(folder):
    (folder / "script.py").write_text(MISSPELT)
    options = ("--config-file", ROOT / "pyproject.toml", "--cache-dir", ROOT / ".mypy_cache", "--follow-imports=silent")
    output = run(*PYTHON, "-m", "mypy", *options, "script.py", cwd=folder, env={"MYPYPATH": str(ROOT)}, status=1)
    found = re.findall(r'error: .*?(?:argument|attribute) "(\w+)"', output)
    assert found == ["detla0", "stabilisation", "solver_parameter", "wall_time", "GradientLSP"]
    assert "Found 5 errors" in output


@pytest.mark.parametrize(
    ("keywords", "function", "others"),
    [
        (FlowKeywords, lps.Stokes, {"z"}),
        (SolverKeywords, lps.Solver, {"equation", "u", "bcs"}),
        (CaseKeywords, lps.run, {"stepper", "t_end", "output", "initial", "report", "command"}),
    ],
)
def test_keywords_that_are_passed_on_are_all_typed(keywords, function, others):
    assert set(keywords.__annotations__) == set(inspect.signature(function).parameters) - others


def test_an_unsupported_environment_or_a_missing_extra_is_named(caplog):
    check_environment("2027.4.0.dev0", np.float64)
    assert "tested with Firedrake 2026.10, not 2027.4" in caplog.text
    with pytest.raises(lps.InputError, match=r"needs Firedrake 2026\.4 or newer, but this is 2025\.4"):
        check_environment("2025.4.1", np.float64)
    with pytest.raises(lps.InputError, match="real double precision, not complex128"):
        check_environment("2026.10.0", np.complex128)
    with pytest.raises(lps.InputError, match=r"firedrake-lps\[vtk\]"):
        import_extra("a_module_that_is_absent", "vtk")


def test_a_case_keeps_its_own_meaning_of_a_name_that_all_cases_have():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(lps.Cavity):
        tolerance: float = option(0.5, "of the user's own report")

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Adaptive(lps.Cavity):
        tolerance: float = 1e-3

    flow = Own(cells=4).model()
    assert [case(cells=4).stepper(flow).adapts for case in (Own, Adaptive)] == [False, True]
