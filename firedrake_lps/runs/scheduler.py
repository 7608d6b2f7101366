"""What Slurm allows the job that this process belongs to. Nothing here communicates."""

import os
import re
import subprocess
import time

_USUAL_GRACE = 30.0  # Slurm's default KillWait


def seconds_left() -> float | None:
    """Return the time to the job's limit, if there is a job and it has one."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    answer = _ask("squeue", "--noheader", "--format=%L", f"--jobs={os.environ['SLURM_JOB_ID']}")
    if match := re.match(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", answer):
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # as it was at the start; a container has no squeue
    return int(end) - time.time() if end.isdigit() and not answer.startswith("UNLIMITED") else None


def grace_seconds() -> float | None:
    """Return the time from the scheduler's SIGTERM to its SIGKILL, if there is a job."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    match = re.search(r"^KillWait\s*=\s*(\d+)", _ask("scontrol", "show", "config"), re.MULTILINE)
    return float(match[1]) if match else _USUAL_GRACE


def _ask(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=10).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        return ""
