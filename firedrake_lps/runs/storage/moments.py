"""The times at which a run has fields: those of its snapshots and checkpoints. Nothing here needs Firedrake."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firedrake_lps.errors import CheckpointError, InputError, require_finite
from firedrake_lps.parallel import Comm, log
from firedrake_lps.runs.storage.checkpoint_file import read_metadata
from firedrake_lps.runs.storage.folder import RunFolder, step_of

_SAME_TIME = 5e-6  # relative, since a time is printed with six digits


@dataclass(frozen=True)
class Moments:
    """The stored times, in ascending order, and the files of each. The first has the most fields."""

    folder: RunFolder
    times: np.ndarray
    files: list[list[Path]]

    @classmethod
    def of(cls, folder: RunFolder, history: dict[str, np.ndarray]) -> "Moments":
        """List them. A file is opened only if the history lacks its step."""
        by_step: dict[int, list[Path]] = {}
        for path in (*folder.snapshots(), *folder.checkpoints()):
            by_step.setdefault(step_of(path), []).append(path)
        steps = history.get("step", np.zeros(0))
        known = np.isin(steps, list(by_step))
        times = dict(zip(steps[known].astype(int).tolist(), history.get("t", steps)[known].tolist(), strict=True))
        for step in by_step.keys() - times.keys():
            if (t := _time_in(by_step[step][0])) is not None:
                times[step] = t
        return cls(folder, np.array([times[step] for step in sorted(times)]), [by_step[step] for step in sorted(times)])

    def place_of(self, t: float | None) -> int:
        """Return that of a stored time, by default the last."""
        if not len(self.times):
            raise InputError(f"{self.folder.path} has no checkpoint or snapshot yet")
        if t is None:
            return len(self.times) - 1
        distances = np.abs(self.times - require_finite("the time", t))
        nearest = np.argsort(distances)[:2]
        if distances[nearest[0]] > _SAME_TIME * max(abs(t), np.ptp(self.times[nearest])):
            listed = " and ".join(f"{time:.12g}" for time in sorted(self.times[nearest]))
            raise InputError(f"{self.folder.path} has no fields at t = {t:g}. The nearest are at {listed}.")
        return int(nearest[0])

    def open(self, t: float | None, comm: Comm) -> tuple[Path, dict[str, Any]]:
        """Return a sound file of a time, and its metadata. Without a time, damaged ones are passed over. Collective."""
        place = self.place_of(t)
        candidates = [path for files in self.files[::-1] for path in files] if t is None else self.files[place]
        problems: list[CheckpointError] = []
        for path in candidates:
            try:
                metadata = read_metadata(path, comm)
            except CheckpointError as error:
                problems.append(error)
                continue
            for problem in problems:
                log(comm, logging.WARNING, f"{problem}; using {path.name} instead")
            return path, metadata
        raise problems[0]


def _time_in(path: Path) -> float | None:
    try:
        return float(read_metadata(path)["t"])
    except CheckpointError:
        return None
