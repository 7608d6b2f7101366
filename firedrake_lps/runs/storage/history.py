"""history.csv: one row for each step. Nothing here communicates."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from firedrake_lps.errors import InputError, OutputError
from firedrake_lps.parallel import logger
from firedrake_lps.runs.storage.folder import PathLike, RunFolder, write_atomically

_FORMULA = r"'*[=+\-@\t\r]"  # a spreadsheet would compute a name that begins so; an apostrophe keeps it text
_NUMPY_NUMBER = re.compile(r"np\.\w+\((.*?)\)")  # runs of format 1 may hold these


def read_history(folder: PathLike) -> dict[str, np.ndarray]:
    """Return the columns of a finished or running job's history."""
    path = RunFolder(folder).history
    if not path.exists():
        raise InputError(f"{folder} has no history.csv")
    names, lines = _read(path)
    rows = [row for line in lines if line.endswith(("\n", "\r")) and (row := _row(line, names))]
    return dict(zip(names, np.array(rows).reshape(len(rows), len(names)).T, strict=True))


def append_row(path: Path, row: Mapping[str, float], optional: Mapping[str, float] | None = None) -> None:
    """Add a row, at full precision, and the header if the file has none. An older file may lack `optional` columns."""
    optional = optional or {}
    try:
        with path.open("a+", encoding="utf-8", newline="") as file:
            file.seek(0)
            names = _names(file)
            added = [name for name in optional if name not in row and (name in names or not names)]
            row = {**row, **{name: optional[name] for name in added}}
            if names and set(names) != set(row):
                raise InputError(
                    f"{path} has the columns {names}, but this run records {list(row)}. "
                    "Record the same ones at every step, or rename that file to begin a new one."
                )
            file.write(("" if names else _header(row)) + ",".join(repr(row[name]) for name in names or row) + "\n")
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error


def sync(path: Path) -> None:
    """Put the rows on disk, so that no checkpoint is ever ahead of them."""
    with path.open("a") as file:
        os.fsync(file.fileno())


def count_rows(path: Path) -> int:
    """Return the number of lines below the header, readable or not."""
    return len(_read(path)[1]) if path.exists() else 0


def rewind(folder: RunFolder, last_step: int) -> None:
    """Move the rows after `last_step`, which will be computed again, to the file of superseded rows."""
    path = folder.history
    names, lines = _read(path) if path.exists() else ([], [])
    if lines and names[:1] != ["step"]:
        raise InputError(
            f"{path} does not begin with the column 'step'; another program may have saved it. "
            "Put the original back, or rename it to begin a new one."
        )
    kept, later = [], []
    for line in lines:
        row, is_whole = _row(line, names), line.endswith(("\n", "\r"))
        if row and row[0] > last_step:
            later += [_tidy(line)] * is_whole
        elif row or is_whole:  # the rows up to a checkpoint are complete, even if an editor took the last line end
            kept.append(_tidy(line))
    if len(kept) <= last_step:
        logger.warning(f"{path} lacks {last_step + 1 - len(kept)} of the steps before the checkpoint")
    if later:
        write_atomically(folder.superseded_history(), "".join([_header(names), *later]))
    if kept:
        write_atomically(path, "".join([_header(names), *kept]))
    else:
        path.unlink(missing_ok=True)


def time_means(history: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return each column's trapezoidal mean over time."""
    t = history["t"]
    columns = {name: values for name, values in history.items() if name not in ("step", "t")}
    with np.errstate(all="ignore"):
        return {n: float(np.trapezoid(v, t) / (t[-1] - t[0]) if len(t) > 1 else v[0]) for n, v in columns.items()}


def _header(names: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(re.sub(f"^(?={_FORMULA})", "'", name) for name in names)
    return line.getvalue().removesuffix("\r\n") + "\n"


def _names(lines: Iterable[str]) -> list[str]:
    """Read the header, which may take several lines, and no more."""
    return [re.sub(f"^'(?={_FORMULA})", "", name) for name in next(csv.reader(lines), [])]


def _read(path: Path) -> tuple[list[str], list[str]]:
    """Return the names of the columns, and the lines below them."""
    contents = path.read_bytes()
    encoding = "utf-16" if contents.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    file = io.StringIO(contents.decode(encoding, errors="replace"), newline="")
    names, lines = _names(file), file.readlines()
    first = _row(lines[0], None) if lines and lines[0].endswith("\n") else None
    return (_rejoined(names, len(first)) if first and len(first) < len(names) else names), lines


def _rejoined(pieces: list[str], count: int) -> list[str]:
    """Mend a header of format 1, which did not quote the commas in the names of a model's diagnostics."""
    if "nonlinear_iterations" not in pieces:
        return pieces
    names = pieces.copy()
    while len(names) > count and (places := range(2, names.index("nonlinear_iterations") - 1)):
        is_open = (i for i in places if sum(map(names[i].count, "([{")) > sum(map(names[i].count, ")]}")))
        place = next(is_open, next((i for i in places if names[i + 1].startswith(" ")), places[-1]))
        names[place : place + 2] = [",".join(names[place : place + 2])]
    return names


def _tidy(line: str) -> str:
    return _NUMPY_NUMBER.sub(r"\1", line).rstrip("\r\n") + "\n"


def _row(line: str, names: list[str] | None) -> list[float] | None:
    """Return a line's numbers, if it has one for each name."""
    try:
        row = [float(entry.strip('"\n')) for entry in _tidy(line).split(",")]
    except ValueError:
        return None
    return row if names is None or len(row) == len(names) else None
