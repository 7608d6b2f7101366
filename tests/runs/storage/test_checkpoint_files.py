"""Damaged and foreign files, and the stored run of each format version."""

import shutil

import h5py
import numpy as np
import pytest
from commands import CLI, ROOT, run

import firedrake_lps as lps
from firedrake_lps.cli import main
from firedrake_lps.runs.storage.checkpoint_file import FORMAT_VERSION
from firedrake_lps.runs.storage.checksum import append_checksum

CASE = lps.Cavity(cells=4, t_end=0.1, scheme="bdf2")


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[len(contents) // 2] ^= 4
    path.write_bytes(contents)


def replace_with_foreign(path):
    with h5py.File(path, "w") as file:
        file["x"] = np.arange(100)


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file["firedrake_lps"].attrs["format_version"] = 99
    append_checksum(path)


DAMAGE = {
    "is truncated": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "checksum does not match": flip_a_bit,
    "is empty": lambda path: path.write_bytes(b""),
    "not an HDF5 file": lambda path: path.write_text("step,t\n" * 50),
    "not a firedrake_lps checkpoint": replace_with_foreign,
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    lps.run(CASE.stepper(CASE.model()), 0.1, folder, checkpoint_every=1, fields_every=0, progress=False)
    return folder


def resume(folder):
    return lps.run(CASE.stepper(CASE.model()), 0.15, folder, resume=True, fields_every=0, progress=False)


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(finished, folder, cause, caplog, capsys):
    shutil.copytree(finished, folder, dirs_exist_ok=True)
    DAMAGE[cause](folder / "checkpoints/step_00000002.h5")
    assert main(["info", str(folder)]) == 0
    assert cause in capsys.readouterr().out
    assert resume(folder)["step"] == 3
    assert cause in caplog.text
    assert "using step_00000001.h5" in caplog.text
    assert lps.read_history(folder)["step"].tolist() == [0, 1, 2, 3]


def test_with_no_sound_checkpoint_nothing_is_touched(finished, folder):
    shutil.copytree(finished, folder, dirs_exist_ok=True)
    for path in folder.glob("checkpoints/*"):
        flip_a_bit(path)
    with pytest.raises(lps.CheckpointError, match="no usable checkpoint"):
        resume(folder)
    assert (folder / "history.csv").read_text() == (finished / "history.csv").read_text()


def test_a_newer_format_is_not_passed_over(finished, folder):
    shutil.copytree(finished, folder, dirs_exist_ok=True)
    make_newer(folder / "checkpoints/step_00000002.h5")
    with pytest.raises(lps.CheckpointError, match=r"format 99.*Upgrade"):
        resume(folder)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_of_each_format_resumes(folder, version):
    """The stored runs are never regenerated: they stand for what users have on their disks."""
    shutil.copytree(ROOT / f"tests/data/format-{version}", folder / "stored")
    run(*CLI, "resume", "stored", "--t-end", 0.3, cwd=folder)
    lps.Cavity(cells=4, t_end=0.3, scheme="bdf2", rtol=1e-11).run(folder / "fresh", fields_every=0, progress=False)
    stored, fresh = (lps.read_history(folder / name) for name in ("stored", "fresh"))
    assert stored["kinetic_energy"] == pytest.approx(fresh["kinetic_energy"], rel=1e-7)
