"""history.csv: one row for each step. Nothing here communicates."""

import os
import shutil
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from firedrake_lps.errors import InputError, OutputError
from firedrake_lps.parallel import logger
from firedrake_lps.runs.storage.folder import PathLike, RunFolder, write_atomically
from firedrake_lps.runs.storage.table import Row, Table, header_text, parse, read_names

_BOOKKEEPING = (
    "step",
    "t",
    "seconds",
    "nonlinear_iterations",
    "linear_iterations",
    "unknowns",
    "dt",
    "courant",
    "unresolved_share",
)


def read_history(folder: PathLike) -> dict[str, np.ndarray]:
    """Return the columns of a finished or running job's history, in the order of the steps."""
    run = RunFolder(folder)
    if not run.history.exists():
        raise InputError(f"{folder} has no history.csv")
    if columns := _read_quickly(run.history):
        return columns
    table = _read(run.history)
    if table.unread and not table.names:
        raise InputError(
            f"{run.history} is damaged, or was not saved as CSV: it has no column 'step'. Put a copy of it back."
        )
    return _columns(run, table)


def readable_history(folder: RunFolder) -> dict[str, np.ndarray]:
    """Return the same for what can do without a history: nothing, unless it has rows with their times."""
    columns = _read_quickly(folder.history) or _columns(folder, _read(folder.history))
    return columns if len(columns.get("t", ())) else {}


def _read_quickly(path: Path) -> dict[str, np.ndarray]:
    """Return the columns of a file that is as the package has written it, and else none. It may have a million rows."""
    try:
        with path.open(encoding="utf-8", newline="") as file, warnings.catch_warnings(action="error"):
            names = read_names(file) if _is_as_written(path) else []
            rows = np.loadtxt(_ended(file), delimiter=",", comments=None, ndmin=2) if names else np.zeros((0, 1))
    except (OSError, ValueError, UserWarning):
        return {}
    is_plain = rows.shape[1] == len(names) and (np.diff(rows[:, 0]) > 0).all() and (rows[:, 0] % 1 == 0).all()
    return dict(zip(names, rows.T, strict=True)) if is_plain and rows[0, 0] >= 0 else {}


def _ended(lines: Iterable[str]) -> Iterable[str]:
    """Leave out a line that a job is writing just now."""
    return (line for line in lines if line.endswith("\n"))


def last_row(folder: RunFolder) -> dict[str, float]:
    """Return the newest complete row, or nothing. Only the file's two ends are read."""
    try:
        with folder.history.open(encoding="utf-8", newline="") as file:
            names = read_names(file)
        with folder.history.open("rb") as stream:
            stream.seek(max(stream.seek(0, os.SEEK_END) - 100 * len(names), 0))
            cells = stream.read().split(b"\n")[-2].split(b",")
        return dict(zip(names, map(float, cells), strict=True))
    except (OSError, ValueError, IndexError):
        return {}


def _columns(folder: RunFolder, table: Table) -> dict[str, np.ndarray]:
    rows = table.complete_rows(folder.read_summary().get("step", -1))
    values = np.array([[*map(float, row.cells)] for row in rows]).reshape(len(rows), len(table.names))
    return dict(zip(table.names, values.T, strict=True))


def append_row(path: Path, row: Mapping[str, float], optional: Mapping[str, float] | None = None) -> None:
    """Add a row, at full precision, and the header if the file has none. An older file may lack `optional` columns."""
    optional = optional or {}
    try:
        if not _is_as_written(path):  # another program has saved it while the job runs
            rewind(RunFolder(path.parent), int(row["step"]) - 1)
        with path.open("a+", encoding="utf-8", newline="") as file:
            file.seek(0)
            names = read_names(file)
            added = [name for name in optional if name not in row and (name in names or not names)]
            row = {**row, **{name: optional[name] for name in added}}
            if names and set(names) != set(row):
                raise InputError(
                    f"{path} has the columns {names}, but this run records {list(row)}. "
                    "Record the same ones at every step, or rename that file to begin a new one."
                )
            header = "" if names else header_text(row)
            file.write(header + ",".join(repr(row[name]) for name in names or row) + "\n")
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error


def _is_as_written(path: Path) -> bool:
    """Look at a file's two ends only, since this is asked at every step."""
    if not path.exists() or not path.stat().st_size:
        return True
    with path.open("rb") as file:
        head = file.read(5)
        file.seek(max(path.stat().st_size - 2, 0))
        tail = file.read()
    return head in (b"step,", b"step\n") and tail.endswith(b"\n") and tail != b"\r\n"


def sync(path: Path) -> None:
    """Put the rows on disk, so that no checkpoint is ever ahead of them."""
    with path.open("a") as file:
        os.fsync(file.fileno())


def count_rows(path: Path) -> int:
    """Return the number of lines below the header, readable or not."""
    table = _read(path)
    return len(table.rows) + table.unread + (table.unended is not None)


def rewind(folder: RunFolder, last_step: int) -> None:
    """Move the rows after `last_step`, which will be computed again, to the file of superseded rows.

    The others are written as the package writes them. If that changes what the file says, a copy of it is kept.
    """
    path, table = folder.history, _read(folder.history)
    if table.is_altered:
        shutil.copyfile(path, original := folder.unused_history("original"))
        logger.warning(f"{path} was damaged or changed, and is written anew; {original.name} keeps it as it was")
    rows = table.complete_rows(last_step)
    kept = [row for row in rows if row.step <= last_step]
    if len(kept) <= last_step:
        logger.warning(f"{path} lacks {last_step + 1 - len(kept)} of the steps up to {last_step}")
    if later := rows[len(kept) :]:
        _write(folder.unused_history("superseded"), table.names, later)
    if kept:
        _write(path, table.names, kept)
    else:
        path.unlink(missing_ok=True)


def time_means(history: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return each column's trapezoidal mean over time."""
    t = history["t"]
    columns = {name: values for name, values in history.items() if name not in ("step", "t")}
    with np.errstate(all="ignore"):
        return {n: float(np.trapezoid(v, t) / (t[-1] - t[0]) if len(t) > 1 else v[0]) for n, v in columns.items()}


def seconds_spent(history: Mapping[str, np.ndarray]) -> float:
    """Return the wall time of all steps."""
    seconds = np.asarray(history.get("seconds", ()))
    return float(seconds[np.isfinite(seconds)].sum())


def _read(path: Path) -> Table:
    try:
        return parse(path.read_bytes())
    except FileNotFoundError:
        return Table()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Put it right, or rename it.") from error


def _write(path: Path, names: list[str], rows: Iterable[Row]) -> None:
    write_atomically(path, header_text(names) + "".join(row.text() for row in rows))


def main_columns(columns: Iterable[str]) -> list[str]:
    """Return those that tell of the solution, and not of the work."""
    return [name for name in columns if name not in _BOOKKEEPING]
