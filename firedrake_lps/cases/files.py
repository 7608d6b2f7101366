"""A user's case in a file of its own: the first draft, loading it, and the place of an error in it."""

import ast
import dataclasses
import sys
import traceback
import types
from pathlib import Path

from firedrake_lps.cases.case import FILE_MODULE, Case
from firedrake_lps.errors import InputError

_TEMPLATE = Path(__file__).with_name("template.txt")


def write_case(name: str) -> Path:
    """Write a case that runs as it is, into a file that does not exist yet."""
    path = Path(name if name.endswith(".py") else f"{name}.py")
    if path.name == ".py":
        raise InputError("give the case a name, as in: firedrake-lps new pump")
    if path.stem in sys.stdlib_module_names | {"firedrake", "firedrake_lps", "numpy", "scipy", "ufl"}:
        raise InputError(f"a file named {path.name} would hide Python's module {path.stem}. Choose another name.")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(_TEMPLATE.read_text())
    except FileExistsError:
        raise InputError(f"{path} exists already. Choose another name.") from None
    return path


def load_case(path: Path) -> type[Case]:
    """Run a file as a module, and return the case that it defines."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the case {path}: {error.strerror}") from None
    module = sys.modules[FILE_MODULE] = types.ModuleType(FILE_MODULE)
    module.__file__ = str(path.absolute())
    tree = ast.parse(source, module.__file__)
    if any(isinstance(node, ast.ClassDef) for node in ast.walk(tree)):  # or a script would do all its work first
        sys.path.append(str(path.absolute().parent))
        exec(compile(tree, module.__file__, "exec"), vars(module))
    case = _only_case(module, path)
    if "name" not in vars(case):
        case.name = path.stem
    return _as_dataclass(case)


def _only_case(module: types.ModuleType, path: Path) -> type[Case]:
    classes = [value for value in vars(module).values() if isinstance(value, type) and value.__module__ == FILE_MODULE]
    cases = {case for case in classes if issubclass(case, Case)}
    last = [case for case in cases if not any(other is not case and issubclass(other, case) for other in cases)]
    if not last:
        raise InputError(
            f"{path} defines no subclass of lps.Case; `firedrake-lps new NAME` writes one. Run a script with python."
        )
    if len(last) > 1:
        names = " and ".join(sorted(case.__name__ for case in last))
        raise InputError(f"{path} defines the cases {names}. Give each a file of its own.")
    return last[0]


def _as_dataclass(case: type[Case]) -> type[Case]:
    """Without the decorator, or without a type, a new default would be ignored."""
    for base in reversed(case.__mro__):
        if base.__module__ != FILE_MODULE or not issubclass(base, Case):
            continue
        for name in vars(base).keys() & base.__dataclass_fields__.keys() - vars(base).get("__annotations__", {}).keys():
            value = vars(base)[name]
            if name in {field.name for field in dataclasses.fields(base)}:
                raise InputError(
                    f"an option's default needs its type. Write: {name}: {type(value).__name__} = {value!r}"
                )
        if "__dataclass_fields__" not in vars(base):
            dataclasses.dataclass(frozen=True, kw_only=True)(base)
    return case


def is_in_case_file(error: BaseException) -> bool:
    """Return whether the loaded file, or a module beside it, has led to an error."""
    return bool(own_lines(error)) or (isinstance(error, SyntaxError) and FILE_MODULE in sys.modules)


def own_lines(error: BaseException) -> list[str]:
    """Return that part of its traceback."""
    if FILE_MODULE not in sys.modules:
        return []
    folder = Path(str(sys.modules[FILE_MODULE].__file__)).parent
    frames = traceback.extract_tb(error.__traceback__)
    return traceback.format_list([frame for frame in frames if Path(frame.filename).parent == folder])
