"""Removes a run from its folder, and nothing else. The caller holds the folder's lock."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from firedrake_lps.errors import InputError
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.folder_lock import job_in
from firedrake_lps.runs.storage.history import readable_history

# What a run writes, by the folder that it is in.
_OWN_NAMES = {
    "checkpoints": r"step_\d+\.(h5|damaged)|\.step_\d+\.h5\.tmp",
    "snapshots": r"step_\d+\.h5|\.step_\d+\.h5\.tmp",
    "fields": r"step_\d+(\.vtu|\.vtkhdf|\.pvd)?",
    "": r"history(\.(superseded|original)-\d+)?\.csv|fields\.(pvd|vtkhdf\.series)|first_guesses\.h5"
    r"|flow\.(png|gif)|comparison\.png",
}


def remove_run(folder: RunFolder) -> None:
    """Delete what the package and the run's report have written. The summary, which lists some of it, goes last."""
    if not folder.holds_run():
        return
    summary = folder.read_summary()
    if not (folder.checkpoints() or {"status", "version"} <= summary.keys() or "seconds" in readable_history(folder)):
        raise InputError(
            f"{folder.path} has a summary.json or a history.csv that no run has written. Choose another output folder."
        )
    _remove_parts(folder)
    for path in list(_files_of_run(folder, summary.get("files", []))):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    for part in (folder.path / name for name in _OWN_NAMES if name):
        if part.is_dir() and not part.is_symlink() and not any(part.iterdir()):
            part.rmdir()
    folder.summary.unlink(missing_ok=True)


def _remove_parts(study: RunFolder) -> None:
    parts = study.parts()
    for part in parts:
        if job := job_in(part):
            raise InputError(f"{part.path} is in use by another job ({job}). Stop that, or choose another folder.")
    for part in reversed(parts):
        remove_run(part)
        for leftover in (part.stop_file, part.path / "lock"):
            leftover.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it holds a user's files
            part.path.rmdir()


def _files_of_run(folder: RunFolder, reported: list[object]) -> Iterator[Path]:
    for name, pattern in _OWN_NAMES.items():
        for path in (folder.path / name).glob("*"):
            is_reported = not name and path.name in reported and path.is_file() and path != folder.summary
            if is_reported or re.fullmatch(pattern, path.name):
                yield path
