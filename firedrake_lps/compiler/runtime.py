"""The C libraries that kernels share, each compiled once."""

import re
from functools import cache
from importlib import resources

from firedrake_lps import backend
from firedrake_lps.parallel import Comm

# The templates of each library. The last one has the functions that it offers.
_LIBRARIES = (("nodes.c",), ("projection.c",), ("functions.c",), ("nodes.c", "matrices.c"), ("lines.c",), ("petsc.c",))
_DEFINITION = re.compile(r"^void (\w+)\(([^)]*)\)$", re.MULTILINE)
_ELEMENTARY = re.compile(r"\b(UNARY|BINARY)\((\w+), \w+\)(?! lanes)")


@cache
def template(name: str) -> str:
    """Return the text of a file in ``templates/``."""
    return resources.files(__package__).joinpath("templates", name).read_text()


def pointers_to(source: str) -> dict[str, str]:
    """Return the declaration of a pointer to each function that a library's source offers."""
    declarations = {name: f"void (*{name})({parameters});" for name, parameters in _DEFINITION.findall(source)}
    for kind, name in _ELEMENTARY.findall(source):
        declarations[f"lanes_{name}"] = f"lanes (*lanes_{name})({'lanes' if kind == 'UNARY' else 'lanes, lanes'});"
    return declarations


@cache
def _offered() -> dict[str, tuple[str, str]]:
    """Return each shared function's declaration, and the source of its library."""
    return {
        name: (declaration, "\n".join(map(template, files)))
        for files in _LIBRARIES
        for name, declaration in pointers_to(template(files[-1])).items()
    }


def imports_of(code: str, routines: dict[str, str], comm: Comm) -> tuple[list[str], dict[str, backend.Library]]:
    """Return declarations of the functions that `code` calls, and their libraries. `routines` has more sources."""
    offered = _offered() | {name: (pointers_to(source)[name], source) for name, source in routines.items()}
    declarations, libraries, toolchain = [], {}, backend.Toolchain.of(comm)
    for name in dict.fromkeys(re.findall(r"\b(\w+)\(", code)):
        if name in offered:
            declaration, source = offered[name]
            declarations.append(declaration)
            libraries[name] = toolchain.library(template("lanes.h") + source, ["-O2"])
    return declarations, libraries
