"""What Slurm allows the job that this process belongs to. Nothing here communicates."""

import math
import os
import re
import subprocess
import time

_USUAL_GRACE = 30.0  # Slurm's default KillWait


def slurm_seconds(text: str) -> float | None:
    """Return a time as ``sbatch --time`` takes it and ``squeue`` prints it, or None for other text."""
    if text.strip().upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text.strip())
    if match is None:
        return None
    days, parts = match[1], match[2].split(":")
    units = (3600, 60, 1) if days is not None or len(parts) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(int(part) * unit for part, unit in zip(parts, units, strict=False))


def seconds_left() -> float | None:
    """Return the time to the job's limit, if there is a job and it has one."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    left = slurm_seconds(_ask("squeue", "--noheader", "--format=%L", f"--jobs={_job_name()}"))
    if left is not None:
        return None if math.isinf(left) else left
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # as it was at the start; a container has no squeue
    return int(end) - time.time() if end.isdigit() else None


def _job_name() -> str:
    """Return what means this job alone. In a job array, one task's own number is that of the whole array."""
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{task}" if array and task else os.environ["SLURM_JOB_ID"]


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
