"""A damaged file gives a mesh or an InputError, and nothing else. FUZZ=2000 tries more of them."""

import contextlib
import os
import random
import re
import tracemalloc

import pytest
from mesh_files import (
    DUCTS,
    SAMPLES,
    cells_of_three_cubes,
    facts,
    saved_as_adf,
    saved_by_gmsh,
    write_exodus,
    write_fluent,
)

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.checked import read_checked

TRIALS = int(os.environ.get("FUZZ", 100))
PARSED = [name for name in DUCTS if name != "duct.geo"]
WORDS = [
    b"",
    b"0",
    b"-1",
    b"1",
    b"2",
    b"7",
    b"4000000000",
    b"9" * 30,
    b"nan",
    b"1e999",
    b"0.5",
    b"x",
    b"\xff",
    b"(",
    b"*",
]


def damaged(data, generator):
    """Cut a file short, or replace, drop, double or move one of its bytes, words or lines."""
    pieces = generator.choice([re.split(rb"(\w+)", data), data.splitlines(True), [bytes([byte]) for byte in data]])
    place = generator.randrange(len(pieces))
    replacement = generator.choice([generator.choice(WORDS), generator.choice(pieces), 2 * pieces[place], None])
    rest = [] if replacement is None else [replacement, *pieces[place + 1 :]]
    return b"".join(pieces[:place] + rest) or b" "


def count_refusals(path, trials):
    data, refusals = path.read_bytes(), 0
    for seed in range(trials):
        generator, changed = random.Random(seed), data
        for _ in range(generator.choice([1, 1, 2, 3])):
            changed = damaged(changed, generator)
        path.write_bytes(changed)
        try:
            read_checked(path)
        except InputError as error:
            refusals += path.name in str(error)
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
    return refusals


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", PARSED)
def test_fuzzed_text(tmp_path, name):
    (tmp_path / name).write_bytes((SAMPLES / name).read_bytes())
    assert count_refusals(tmp_path / name, TRIALS) > TRIALS / 4


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "options",
    [{"Binary": 1}, {"Binary": 1, "MshFileVersion": 2.2}, {"Binary": 1, "parts": 2}, {"ElementOrder": 2}],
    ids=str,
)
def test_fuzzed_files_of_gmsh(tmp_path, options):
    path = saved_by_gmsh(SAMPLES / "duct.geo", tmp_path / "duct.msh", **options)
    assert count_refusals(path, TRIALS) > TRIALS / 4


@pytest.mark.parametrize("kind", ["fluent", "exodus"])
def test_fuzzed_files_in_3d(tmp_path, kind):
    cubes = cells_of_three_cubes(tmp_path)
    path = (
        write_fluent(tmp_path / "a.cas", *cubes) if kind == "fluent" else write_exodus(tmp_path / "a.e", *cubes, True)
    )
    assert count_refusals(path, TRIALS // 4) > TRIALS / 16


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "save"), [("med", saved_by_gmsh), ("cgns", saved_by_gmsh), ("cgns", saved_as_adf)])
def test_fuzzed_files_that_gmsh_reads(tmp_path, suffix, save):
    assert count_refusals(save(SAMPLES / "duct.geo", tmp_path / f"duct.{suffix}"), TRIALS // 10) > 0


@pytest.mark.parametrize("name", PARSED)
def test_a_truncated_file_never_passes_for_a_whole_one(tmp_path, caplog, name):
    data, whole = (SAMPLES / name).read_bytes(), facts(SAMPLES / name)
    for size in range(1, len(data), 7):
        (tmp_path / name).write_bytes(data[:size])
        caplog.clear()
        with contextlib.suppress(InputError):
            found = facts(tmp_path / name)
            assert found["domain"] == whole["domain"] or "has no tag" in caplog.text, size


@pytest.mark.parametrize(
    ("name", "count", "huge", "line"),
    [
        ("duct-2.msh", "$Nodes\n6", "$Nodes\n6000000000", None),
        ("duct-2.msh", "$Elements\n9", "$Elements\n9000000000", None),
        ("duct-4.msh", "2 1 0 6", "2 1 0 6000000000", None),
        ("duct.su2", "NPOIN= 6", "NPOIN= 6000000000", 7),
        ("duct.mesh", "Vertices\n6", "Vertices\n6000000000", None),
        ("duct.vol", "points\n6", "points\n6000000000", 28),
        ("duct-fluent.msh", "(10 (1 1 6 ", "(10 (1 1 ffffffff ", None),
        ("duct.unv", "0         4\nwalls", "0 400000000\nwalls", None),
        ("duct.xdmf", '"6 2" Format', '"6000000000 2" Format', None),
    ],
)
def test_a_count_that_the_file_cannot_hold_takes_no_memory(tmp_path, name, count, huge, line):
    read_checked(SAMPLES / name)  # the imports
    (tmp_path / name).write_text((SAMPLES / name).read_text().replace(count, huge))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"line {line}:" if line else name):
            read_checked(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("duct-2.msh", "5 1 1 0", "5 1,0 1 0"),
        ("duct-2.msh", "8 2 2 9 0 2 3 6", "8 2 2 9 0 2 3 66"),
        ("duct-4.msh", "8 2 3 6", "8 2 3 six"),
        ("duct.su2", "5 1 5 4 2", "5 1 5 44 2"),
        ("duct.inp", "3, 1., 1.", "3, 1., one"),
        ("duct.inp", "Left.1, S3", "Left.1, S7"),
        ("duct.bdf", "CTRIA3,8,9,2,3,6", "CTRIA3,8,9,2,3,66"),
        ("duct.mesh", "2 6 5 9", "2 6 55 9"),
        ("duct.vol", "3 2 6 5", "7 2 6 5"),
        ("duct-fluent.msh", "2 6 5 3 0", "2 6 5 g 0"),
        ("duct.xml", 'v0="1" v1="4"', 'v0="11" v1="4"'),
        ("duct.geo", "Rectangle(1)", "Rectangel(1)"),
    ],
)
def test_an_error_names_its_line(tmp_path, name, right, wrong):
    text = (SAMPLES / name).read_text()
    (tmp_path / name).write_text(text.replace(right, wrong))
    line = text[: text.index(right)].count("\n") + 1
    with pytest.raises(InputError, match=rf"line {line}\b"):
        read_checked(tmp_path / name)
