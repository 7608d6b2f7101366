"""The values of a case's options, from the text of a flag or from a stored run. Nothing here needs Firedrake."""

import dataclasses
import types
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firedrake_lps.cases.case import Case
from firedrake_lps.errors import InputError


@dataclass(frozen=True)
class OptionType:
    """The type of each `item`, and the `sequence` that holds several, with their `count` if it is fixed."""

    item: type
    sequence: type | None = None
    count: int | None = None
    choices: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, name: str, hint: Any) -> "OptionType":
        """Return that of an annotation."""
        origin, parts = typing.get_origin(hint), typing.get_args(hint)
        if origin in (types.UnionType, typing.Union):
            return cls.of(name, next(part for part in parts if part is not type(None)))
        if origin is typing.Literal:
            return cls(type(parts[0]), choices=parts)
        if origin in (tuple, list) and parts[0] in (int, float, str):
            return cls(parts[0], origin, len(parts) if origin is tuple and ... not in parts else None)
        if hint not in (bool, int, float, str, Path):
            raise InputError(
                f"the option {name} must be a bool, an int, a float, a str, a Path, or a tuple such as "
                "tuple[float, float]. For anything else leave out the type, and it is no option."
            )
        return cls(hint)

    def restored(self, value: Any) -> Any:
        """Return a value that has come as a list or as text in its own type."""
        if self.sequence and isinstance(value, list):
            return self.sequence(value)
        return Path(value) if self.item is Path and isinstance(value, str) else value


def option_types(case: type[Case]) -> dict[str, OptionType]:
    """Return those of a case's options."""
    hints = typing.get_type_hints(case)
    return {
        field.name: OptionType.of(field.name, hints[field.name]) for field in dataclasses.fields(case) if field.init
    }


def typed_options(case: type[Case], values: dict[str, Any]) -> dict[str, Any]:
    """Return parsed or stored values as the case takes them."""
    kinds = option_types(case)
    return {name: kinds[name].restored(value) for name, value in values.items() if name in kinds}
