"""Each format gives the mesh that was written, with its names."""

import gzip
import shutil

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import (
    DUCT,
    DUCTS,
    SAMPLES,
    THREE_CUBES,
    assert_facts,
    cells_of_three_cubes,
    facts,
    saved_as_adf,
    saved_by_gmsh,
    write_exodus,
    write_fluent,
)

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.checked import read_checked

WHOLE = {"domain": (3, 1.5, 0.5, 0.5)}
REGIONS = {"porous": (1, 0.5, 0.5, 0.5), "fluid": (2, 2, 0.5, 0.5)}


@pytest.mark.parametrize("name", DUCTS)
def test_a_sample_of_each_text_format(name):
    assert_facts(facts(SAMPLES / name), DUCT | {"domain": (2, 1, 0.5)})


@pytest.mark.parametrize("name", DUCTS)
def test_gzipped_and_in_capitals(tmp_path, name):
    path = tmp_path / f"{name.upper()}.gz"
    path.write_bytes(gzip.compress((SAMPLES / name).read_bytes()))
    assert_facts(facts(path), DUCT)


ENCODINGS = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Western code page": lambda text: text.replace("A duct", "Düse").encode("cp1252"),
    "old Macintosh": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "trailing blanks": lambda text: text.replace("\n", "  \n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("name", DUCTS)
def test_text_as_people_save_it(tmp_path, name):
    for saved in ENCODINGS.values():
        (tmp_path / name).write_bytes(saved((SAMPLES / name).read_text()))
        assert_facts(facts(tmp_path / name), DUCT)


@pytest.mark.parametrize("name", [name for name in DUCTS if name != "duct.bdf"])  # whose fields are columns
def test_tabs_for_blanks(tmp_path, name):
    (tmp_path / name).write_text((SAMPLES / name).read_text().replace(" ", "\t"))
    assert_facts(facts(tmp_path / name), DUCT)


@pytest.mark.parametrize("name", [name for name in DUCTS if not name.endswith((".geo", ".xml", ".xdmf", ".vtu"))])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_keywords_in_any_letter_case(tmp_path, name, case):
    (tmp_path / name).write_text(case((SAMPLES / name).read_text()))
    assert_facts({str(key).lower(): values for key, values in facts(tmp_path / name).items()}, DUCT)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("msh", {"MshFileVersion": 2.2, "Binary": 1}),
        ("msh", {"MshFileVersion": 4.0}),
        ("msh", {"MshFileVersion": 1}),
        ("msh", {"Binary": 1}),
        ("msh", {"parts": 3}),
        ("msh", {"parts": 3, "Binary": 1, "PartitionCreateGhostCells": 1}),
        ("msh", {"parts": 3, "MshFileVersion": 2.2}),
        ("med", {}),
        ("cgns", {}),
        ("inp", {}),
        ("su2", {}),
        ("bdf", {"SaveElementTagType": 2, "BdfFieldFormat": 0}),
        ("bdf", {"SaveElementTagType": 2, "BdfFieldFormat": 1}),
        ("bdf", {"SaveElementTagType": 2, "BdfFieldFormat": 2}),
        ("vtk", {}),
    ],
)
def test_mixed_cells_as_gmsh_exports_them(tmp_path, suffix, options):
    found = facts(saved_by_gmsh(SAMPLES / "mixed.geo", tmp_path / f"cubes.{suffix}", **options))
    assert_facts(found, THREE_CUBES | WHOLE | ({} if suffix == "su2" else REGIONS), tolerance=1e-5)


def test_medit_in_3d(tmp_path):
    """Gmsh crashes while it writes groups to this format."""
    mesh = meshio.read(saved_by_gmsh(SAMPLES / "mixed.geo", tmp_path / "cubes.msh"), "gmsh")
    references = {"medit:ref": mesh.cell_data["gmsh:physical"]}
    meshio.write_points_cells(tmp_path / "cubes.mesh", mesh.points, mesh.cells, cell_data=references)
    assert_facts(facts(tmp_path / "cubes.mesh"), THREE_CUBES | WHOLE | REGIONS)


def test_cgns_in_its_older_container(tmp_path):
    path = saved_as_adf(SAMPLES / "mixed.geo", tmp_path / "cubes.cgns")
    assert b"ADF Database" in path.read_bytes()[:32]
    assert_facts(facts(path), THREE_CUBES | WHOLE | REGIONS)


def test_cgns_with_a_condition_on_vertices_or_with_named_sections_alone(tmp_path):
    path = saved_by_gmsh(SAMPLES / "duct.geo", tmp_path / "duct.cgns")
    with h5py.File(path, "r+") as file:
        zone = file["duct.cgns/duct_Part0"]
        condition = zone["ZoneBC/L_4"]
        del condition["GridLocation"], condition["FamilyName"], condition["PointRange/ data"]
        condition["PointRange/ data"] = np.unique(zone["2_L_4/ElementConnectivity/ data"])[:, None]
        condition["PointRange"].attrs.modify("name", np.bytes_("PointList"))
        condition["PointRange"].attrs.modify("label", np.bytes_("IndexArray_t"))
        condition.move("PointRange", "PointList")
    assert facts(path)["L_4"] == pytest.approx(DUCT["inlet"])
    with h5py.File(path, "r+") as file:
        del file["duct.cgns/duct_Part0/ZoneBC"]
    assert_facts(facts(path), {"2_L_4": DUCT["inlet"], "2_L_2": DUCT["outlet"]})


def test_fluent_in_3d(tmp_path):
    path = write_fluent(tmp_path / "cubes.cas", *cells_of_three_cubes(tmp_path))
    assert_facts(facts(path), THREE_CUBES | WHOLE | REGIONS)


@pytest.mark.parametrize("is_classic", [True, False])
def test_exodus_with_side_sets(tmp_path, is_classic):
    path = write_exodus(tmp_path / "cubes.e", *cells_of_three_cubes(tmp_path), is_classic)
    assert_facts(facts(path), THREE_CUBES | WHOLE | {"porous": REGIONS["porous"]})


def write_straight_box(path, how):
    path.write_text(f'SetFactory("OpenCASCADE"); Box(1) = {{0, 0, 0, 1, 2, 3}}; Mesh.MeshSizeMin = 2; {how}\n')
    return path


@pytest.mark.parametrize("suffix", ["msh", "inp", "unv", "bdf", "med", "cgns", "vtk", "vtu", "xdmf"])
@pytest.mark.parametrize("how", ["", "Mesh.SubdivisionAlgorithm = 2; Mesh.SecondOrderIncomplete = 1;"])
def test_each_node_of_order_2_is_taken_for_what_it_is(tmp_path, suffix, how):
    """With two of them exchanged, these straight cells would be curved or inverted."""
    script, path = write_straight_box(tmp_path / "box.geo", how), tmp_path / f"box.{suffix}"
    if suffix in ("vtu", "xdmf"):
        mesh = meshio.read(saved_by_gmsh(script, tmp_path / "box.msh", ElementOrder=2), "gmsh")
        meshio.write_points_cells(path, mesh.points, mesh.cells[-1:])
    else:
        saved_by_gmsh(script, path, ElementOrder=2)
    curvature = read_checked(path).curvature
    assert curvature.degree == 2
    assert np.abs(curvature.shifts).max(initial=0) < 1e-4  # Nastran has few digits


def split_into_dolfin_files(folder):
    """Return the sample without its tags, and a file of these."""
    mesh, _, rest = (SAMPLES / "duct.xml").read_text().partition("<domains>")
    collection, _, end = rest.partition("</domains>")
    (folder / "duct.xml").write_text(mesh + end)
    return folder / "duct.xml", f"<dolfin><mesh_function>{collection}</mesh_function></dolfin>"


def test_dolfin_xml_finds_its_gzipped_file_of_tags(tmp_path):
    path, tags = split_into_dolfin_files(tmp_path)
    assert "untagged" in facts(path)
    (tmp_path / "duct_facet_region.xml.gz").write_bytes(gzip.compress(tags.encode()))
    assert_facts(facts(path), DUCT)


def test_dolfin_xml_with_a_value_for_each_numbered_facet(tmp_path):
    path, _ = split_into_dolfin_files(tmp_path)
    values = [3, 1, 0, 3, 0, 0, 2, 3, 3]  # of the edges 01 03 04 12 14 15 25 34 45
    entities = "".join(f'<entity index="{index}" value="{value}"/>' for index, value in enumerate(values))
    (tmp_path / "marks.xml").write_text(f'<dolfin><mesh_function dim="1">{entities}</mesh_function></dolfin>')
    assert_facts(facts(path, tag_files=[tmp_path / "marks.xml"]), DUCT)


def test_xdmf_with_a_file_of_facets_whose_points_are_in_another_order(tmp_path):
    whole = meshio.read(SAMPLES / "duct.vtu")
    meshio.write_points_cells(tmp_path / "duct.xdmf", whole.points, whole.cells[1:])
    lines = [("line", 5 - whole.cells[0].data)]
    markers = {"name_to_read": whole.cell_data["markers"][:1]}
    meshio.write_points_cells(tmp_path / "duct_facets.xdmf", whole.points[::-1], lines, cell_data=markers)
    assert_facts(facts(tmp_path / "duct.xdmf"), DUCT)
    (tmp_path / "duct_facets.h5").unlink()
    with pytest.raises(InputError, match=r"duct_facets\.h5, which is missing"):
        facts(tmp_path / "duct.xdmf")


def test_an_included_file_is_read_once(tmp_path):
    shutil.copy(SAMPLES / "duct.inp", tmp_path / "the mesh.inp")
    (tmp_path / "job.inp").write_text("*Heading\n*Include, input=the mesh.inp\n")
    assert_facts(facts(tmp_path / "job.inp"), DUCT)
    (tmp_path / "job.inp").write_text("*Heading\n*Include, input=job.inp\n")
    with pytest.raises(InputError, match=r"line 2: .*itself"):
        facts(tmp_path / "job.inp")


def test_a_script_without_a_last_line_end_that_includes_one_from_above(tmp_path):
    shutil.copy(SAMPLES / "duct.geo", tmp_path)
    (tmp_path / "case").mkdir()
    (tmp_path / "case/a.geo").write_text('Include "../duct.geo";\nside = 1; Physical Curve("heater", 5) = {side};')
    assert_facts(facts(tmp_path / "case/a.geo"), DUCT | {"heater": (2, 1, 0)})


def test_a_name_with_blanks_and_accents(tmp_path):
    (tmp_path / "duct.unv").write_text((SAMPLES / "duct.unv").read_text().replace("inlet", "entrée d'air"), "cp1252")
    assert facts(tmp_path / "duct.unv")["entrée d'air"] == pytest.approx(DUCT["inlet"])


def test_only_a_script_is_run(tmp_path):
    """Gmsh runs any text that it does not know as a script, and so it does a file of options beside a mesh."""
    script = f'Printf("x") > "{tmp_path}/was run";\n'
    for suffix in ("msh", "med", "cgns", "unv", "txt"):
        (tmp_path / f"mesh.{suffix}").write_text(script)
        with pytest.raises(InputError):
            facts(tmp_path / f"mesh.{suffix}")
    (tmp_path / "cubes.med.opt").write_text(script)
    assert_facts(facts(saved_by_gmsh(SAMPLES / "mixed.geo", tmp_path / "cubes.med")), THREE_CUBES)
    assert not (tmp_path / "was run").exists()
