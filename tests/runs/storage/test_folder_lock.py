"""One job to a folder, on file systems whose locks are missing or local."""

import json
import os
import signal
import subprocess
import time

import pytest
from commands import CLI, finish, rows_in, run, start, wait_for

import firedrake_lps as lps
from firedrake_lps.runs.storage import folder_lock
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.folder_lock import FolderLock, job_in

# Lustre without locks and without fallocate, or with locks that no other node sees.
FILE_SYSTEM = """
#include <errno.h>
int flock(int descriptor, int operation) { errno = 524; return FLOCK; }
int posix_fallocate(int descriptor, long offset, long size) { return EOPNOTSUPP; }
int posix_fallocate64(int descriptor, long offset, long size) { return EOPNOTSUPP; }
"""
OTHER_NODE = ("unshare", "--user", "--map-root-user", "--pid", "--fork", "--mount-proc", "--kill-child")


@pytest.mark.slow
@pytest.mark.parametrize(("flock", "node"), [(-1, ()), (0, OTHER_NODE)], ids=["no locks", "local locks"])
def test_a_second_job_is_refused_until_the_first_is_killed(folder, flock, node):
    library = folder / "file_system.so"
    compiler = ("cc", "-shared", "-fPIC", f"-DFLOCK={flock}", "-x", "c", "-", "-o", library)
    subprocess.run(compiler, input=FILE_SYSTEM, text=True, check=True)
    there = {"cwd": folder, "env": {"LD_PRELOAD": str(library)}}
    job = start(*node, *CLI, "run", "cavity", "--cells", 4, "--t-end", 1e5, "--output", "run", **there)
    wait_for(lambda: rows_in(folder / "run") > 2, job)
    assert "in use by another job (process" in run(*CLI, "resume", "run", status=2, **there)
    assert "status: running" in run(*CLI, "info", "run", **there)
    subprocess.run(["pkill", "-KILL", "-s", str(job.pid)], check=True)
    finish(job, -signal.SIGKILL)
    assert "status: interrupted" in run(*CLI, "info", "run", **there)
    assert "finished at t = 0.2" in run(*CLI, "resume", "run", "--t-end", 0.2, ranks=2, **there)
    assert not list(folder.glob("run/lock-*"))


def moved_to_another_machine(folder):
    (path,) = folder.glob("lock-*")
    beat, owner = path.read_text().splitlines()
    path.write_text(f"{beat}\n{json.dumps(json.loads(owner) | {'machine': 'another'})}\n")
    (folder / "lock").unlink()


def test_a_job_on_another_machine_holds_the_folder_while_it_is_busy(folder):
    first, second = FolderLock(RunFolder(folder)), FolderLock(RunFolder(folder))
    first.take()
    moved_to_another_machine(folder)
    with pytest.raises(lps.InputError, match=f"in use by another job .process {os.getpid()} on"):
        second.take()
    second.release()
    first.require_held()
    first.release()
    assert job_in(RunFolder(folder)) is None


def test_a_suspended_job_that_was_taken_for_dead_does_not_go_on(folder, monkeypatch):
    monkeypatch.setattr(folder_lock, "_SILENT_SECONDS", 0.3)
    first, second = FolderLock(RunFolder(folder)), FolderLock(RunFolder(folder))
    first.take()
    subprocess.run(["pkill", "-STOP", "-f", f"heartbeat.py {folder}/"], check=True)
    time.sleep(0.1)
    moved_to_another_machine(folder)
    second.take()
    with pytest.raises(lps.OutputError, match="another job may have taken over"):
        first.require_held()
    for held in (first, second):
        held.release()
