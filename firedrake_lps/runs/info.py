"""A description of a run folder, made without Firedrake."""

import time
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

from firedrake_lps.errors import CheckpointError
from firedrake_lps.runs.storage.checkpoint_file import read_metadata
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.folder_lock import job_in
from firedrake_lps.runs.storage.history import last_row, readable_history, seconds_spent

_FOLLOW_SECONDS = 1.0


def describe(folder: RunFolder) -> Iterator[str]:
    """Yield lines on the run's status, progress, settings and checkpoints."""
    folder.require_run()
    summary, lines = folder.read_summary(), []
    stored: dict[str, Any] = {}
    for path in folder.checkpoints():
        try:
            metadata = read_metadata(path)
        except CheckpointError as error:
            lines.append(f"  {path.name}  unusable: {str(error).removeprefix(f'{path} ')}")
        else:
            stored = stored or metadata
            lines.append("  {}  usable: step {step}, t = {t:g}, from {ranks} rank(s)".format(path.name, **metadata))
    yield f"status: {_status(folder, summary)}"
    if history := readable_history(folder):
        goal = f" of {summary['t_end']:g}" if "t_end" in summary else ""
        spent = timedelta(seconds=round(seconds_spent(history)))
        yield f"progress: step {history['step'][-1]:.0f}, t = {history['t'][-1]:g}{goal}, in {spent}"
    elif stored:
        yield f"progress: unknown, since {folder.history.name} is missing or damaged; a resume begins a new one"
    for title in ("command", "settings"):
        if values := summary.get(title) or stored.get(title):
            yield f"{title}:"
            yield from _indented(values, "  ")
    if parts := folder.parts():
        yield from (f"{part.path.name}: {_status(part, part.read_summary())}" for part in parts)
        return
    yield "checkpoints:" if lines else "checkpoints: none"
    yield from lines


def follow(folder: RunFolder) -> Iterator[str]:
    """Yield a line whenever a job has got further, and its status once it has ended."""
    shown = None
    while True:
        is_running = job_in(folder) is not None
        row = last_row([folder, *folder.parts()][-1])
        if "t" in row and row.get("step", shown) != shown:
            shown = row["step"]
            values = ", ".join(f"{name} = {row[name]:.6g}" for name in list(row)[1:4])
            yield f"step {shown:.0f}: {values}"
        if not is_running:
            yield f"status: {_status(folder, folder.read_summary())}"
            return
        time.sleep(_FOLLOW_SECONDS)


def _status(folder: RunFolder, summary: Mapping[str, Any]) -> str:
    status = summary.get("status", "unknown")
    if job := job_in(folder):
        return f"running ({job})"
    if status == "running":
        return "interrupted"
    return f"{status} ({summary['reason']})" if "reason" in summary else status


def _indented(values: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, dict):
            if inner := list(_indented(value, indent + "  ")):
                yield from (f"{indent}{key}:", *inner)
        elif value is not None:
            yield f"{indent}{key}: {value}"
