"""The flows that the command line can run, one to a file. They use the public interface alone.

A case imports all that needs Firedrake inside its methods, so that ``--help`` and bad input are answered at once.
"""

import importlib
import pkgutil

from firedrake_lps.cases.case import Case


def all_cases() -> dict[str, type[Case]]:
    """Return every case in this folder, by name."""
    modules = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    return {case.name: case for case in classes if issubclass(case, Case) and "name" in vars(case)}
