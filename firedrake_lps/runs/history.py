"""history.csv: one row for each step. Nothing here communicates."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from firedrake_lps.errors import InputError, OutputError
from firedrake_lps.parallel import logger
from firedrake_lps.runs.folder import PathLike, RunFolder, write_atomically


def read_history(folder: PathLike) -> dict[str, np.ndarray]:
    """Return the columns of a finished or running job's history."""
    path = RunFolder(folder).history
    if not path.exists():
        raise InputError(f"{folder} has no history.csv")
    names, rows = _complete_rows(path)
    table = np.array([[float(entry) for entry in row.split(",")] for row in rows]).reshape(len(rows), len(names))
    return dict(zip(names, table.T, strict=True))


def append_row(path: Path, row: Mapping[str, float]) -> None:
    """Add a row, at full precision, and the header if the file has none."""
    try:
        with path.open("a+") as file:
            file.seek(0)
            header, names = file.readline().rstrip("\n"), ",".join(row)
            if header and header != names:
                raise InputError(f"{path} has the columns {header}, but this run records {names}")
            file.write(("" if header else names + "\n") + ",".join(map(repr, row.values())) + "\n")
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error


def sync(path: Path) -> None:
    """Put the rows on disk, so that no checkpoint is ever ahead of them."""
    with path.open("a") as file:
        os.fsync(file.fileno())


def rewind(path: Path, last_step: int) -> None:
    """Drop the rows after `last_step`, and any half-written one."""
    names, rows = _complete_rows(path) if path.exists() else ([], [])
    kept = [row for row in rows if int(row.split(",", 1)[0]) <= last_step]
    if len(kept) <= last_step:
        logger.warning(f"{path} lacks {last_step + 1 - len(kept)} of the steps before the checkpoint")
    if kept:
        write_atomically(path, "".join(line + "\n" for line in [",".join(names), *kept]))
    else:
        path.unlink(missing_ok=True)


def _complete_rows(path: Path) -> tuple[list[str], list[str]]:
    header, *lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1] or [""]
    names = header.split(",") if header else []
    return names, [line for line in lines if line.count(",") == len(names) - 1 and line.split(",", 1)[0].isdigit()]


def time_means(history: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return each column's trapezoidal mean over time."""
    t = history["t"]
    columns = {name: values for name, values in history.items() if name not in ("step", "t")}
    return {name: float(np.trapezoid(v, t) / (t[-1] - t[0]) if len(t) > 1 else v[0]) for name, v in columns.items()}
