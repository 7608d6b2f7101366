"""Firedrake's checkpoint files as plain data. Its own reader unpickles their indexes, and evaluates their elements."""

import ast
import contextlib
import pickletools
from typing import Any

import finat.ufl
import firedrake as fd
import ufl

from firedrake_lps.errors import CheckpointError

_TEXT_CODES = ("SHORT_BINUNICODE", "BINUNICODE", "BINUNICODE8")
_INDEX_CODES = ("PROTO", "FRAME", "EMPTY_DICT", "MARK", "SETITEM", "SETITEMS", "STOP")


class DataOnlyCheckpointFile(fd.CheckpointFile):
    """Reads a file that anyone may have written. Nothing in it is run."""

    def _unpickle(self, stored: Any) -> dict[str, str]:
        """Return a dictionary of names, which is all that Firedrake pickles, by listing its texts."""
        texts: list[str] = []
        remembered: list[str | None] = []
        last = None
        with contextlib.suppress(ValueError, IndexError):
            for code, argument, _ in pickletools.genops(stored.tobytes()):
                if code.name == "MEMOIZE":
                    remembered.append(last)
                    continue
                last = remembered[argument] if code.name in ("BINGET", "LONG_BINGET") else None  # type: ignore[index]
                last = argument if code.name in _TEXT_CODES else last
                if last is not None:
                    texts.append(last)
                elif code.name not in _INDEX_CODES:
                    break
            else:
                return dict(zip(texts[::2], texts[1::2], strict=True))
        raise CheckpointError(f"{self.filename} holds other things than names in its index, and is not opened")

    def _load_ufl_element(self, path: str, name: str) -> Any:
        return element_from_text(self.get_attr(path, f"{name}_repr") if self.has_attr(path, f"{name}_repr") else "")


def element_from_text(text: str) -> Any:
    """Return the element that has this ``repr``."""
    try:
        element = _value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, TypeError, RecursionError) as error:
        raise CheckpointError(f"a stored element cannot be read: {text[:200]!r}") from error
    if not isinstance(element, finat.ufl.FiniteElementBase):
        raise CheckpointError(f"a stored element is none: {text[:200]!r}")
    return element


def _value(node: ast.expr) -> Any:
    """Allow numbers and texts, cells, and the constructors of elements."""
    if isinstance(node, ast.Name) and isinstance(cell := getattr(ufl, node.id, None), ufl.Cell):
        return cell
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    kind = getattr(finat.ufl, node.func.id, None) if isinstance(node.func, ast.Name) else None
    if not (isinstance(kind, type) and issubclass(kind, finat.ufl.FiniteElementBase)):
        raise ValueError("only elements are made")
    return kind(*map(_value, node.args), **{str(keyword.arg): _value(keyword.value) for keyword in node.keywords})
