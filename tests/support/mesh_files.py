"""Sample files of meshes, writers for the formats that Gmsh lacks, and what a reader has made of them."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file
from scipy.spatial import ConvexHull

from firedrake_lps.meshes.files.checked import read_checked

SAMPLES = Path(__file__).parents[1] / "data/meshes"
DUCTS = sorted(path.name for path in SAMPLES.glob("duct*"))
# The size and the centre of each boundary.
DUCT = {"inlet": (1, 0, 0.5), "outlet": (1, 2, 0.5), "walls": (4, 1, 0.5)}
THREE_CUBES = {"inlet": (1, 0, 0.5, 0.5), "outlet": (1, 3, 0.5, 0.5), "walls": (12, 1.5, 0.5, 0.5)}
USUAL_NAMES = {1: "inlet", 2: "outlet", 3: "walls", 8: "porous", 9: "fluid"}  # for formats that have only numbers


def size_and_centre(corners):
    """Of simplices or parallelograms ``[element, corner, axis]``."""
    is_parallelogram = corners.shape[1] == 4 and np.linalg.matrix_rank(corners[0] - corners[0, 0], tol=1e-7) == 2
    edges = (corners[:, [1, 3]] if is_parallelogram else corners[:, 1:]) - corners[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    sizes /= 1 if is_parallelogram else [1, 2, 6][edges.shape[1] - 1]
    return (sizes.sum(), *(sizes @ corners.mean(axis=1) / sizes.sum()))


def facts(path, **keywords):
    """Return the size and the centre of the domain, of each region and of each boundary."""
    mesh = read_checked(Path(path), **keywords)
    found = {"domain": size_and_centre(mesh.points[mesh.cells.nodes])}
    regions = {tag: mesh.cells.nodes[rows] for tag, rows in mesh.regions.items()}
    for codimension, groups in enumerate((regions, mesh.boundaries)):
        for tag, corners in groups.items():
            name = mesh.names.get((codimension, tag)) if mesh.names else USUAL_NAMES.get(tag)
            found[name if codimension or name in ("porous", "fluid") else None] = size_and_centre(mesh.points[corners])
    return found | ({"untagged": size_and_centre(mesh.points[mesh.untagged])} if len(mesh.untagged) else {})


def assert_facts(found, expected, tolerance=1e-9):
    assert "untagged" not in found
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=tolerance, err_msg=name)


def saved_by_gmsh(script, path, **options):
    """Mesh a script, and save it in the format of the path's suffix."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(script))
        parts = options.pop("parts", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def saved_as_adf(script, path):
    """Save CGNS in its older container. The library reads that choice once in a process."""
    program = "import gmsh, sys; gmsh.initialize(); gmsh.open(sys.argv[1]); gmsh.model.mesh.generate(); "
    command = [sys.executable, "-c", program + "gmsh.write(sys.argv[2])", script, path]
    subprocess.run(command, env=os.environ | {"CGNS_FILETYPE": "adf"}, check=True, capture_output=True)
    return path


def write_msh(path, points, *groups):
    """Write MSH 2.2. Each group is a type of Gmsh's, a tag, and the elements' points, counted from 0."""
    nodes = [" ".join(map(str, (label, *point, 0)[:4])) for label, point in enumerate(points, 1)]
    rows = [(kind, 2, tag, 0, *np.add(element, 1)) for kind, tag, elements in groups for element in elements]
    elements = [" ".join(map(str, (label, *row))) for label, row in enumerate(rows, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    path.write_text("\n".join(map(str, [*lines, "$Elements", len(rows), *elements, "$EndElements\n"])))
    return path


def cells_of_three_cubes(folder):
    """Return the points of mixed.geo, and its cells in blocks of one region and shape."""
    import meshio

    mesh = meshio.read(saved_by_gmsh(SAMPLES / "mixed.geo", folder / "cubes.msh"), "gmsh")
    blocks = zip(mesh.cells, mesh.cell_data["gmsh:physical"], strict=True)
    return mesh.points, [(int(tags[0]), block.data) for block, tags in blocks if block.dim == 3]


def boundary_of(points):
    """Return the tag of a face of the three cubes, or 0 if it is inside."""
    sides = [(0, 0, 1), (0, 3, 2), *((axis, end, 3) for axis in (1, 2) for end in (0, 1))]
    return next((tag for axis, end, tag in sides if np.allclose(points[:, axis], end)), 0)


def faces_of(points, cell):
    """Find a convex cell's faces from its geometry alone, each with its corners in their order round it."""
    corners, faces = points[cell], {}
    for *normal, offset in ConvexHull(corners).equations:
        members = np.flatnonzero(np.abs(corners @ normal + offset) < 1e-9)
        rays = corners[members] - corners[members].mean(axis=0)
        angles = np.arctan2(np.cross(rays[0], rays) @ normal, rays @ rays[0])
        faces[tuple(members)] = cell[members[np.argsort(angles)]]
    return list(faces.values())


def write_fluent(path, points, blocks):
    cells, faces = [cell for _, block in sorted(blocks, key=lambda block: block[0]) for cell in block], {}
    for label, cell in enumerate(cells, 1):
        for face in faces_of(points, cell):
            faces.setdefault(frozenset(face), [len(face), *(face + 1)]).append(label)
    porous = sum(len(block) for tag, block in blocks if tag == 8)
    text = f"(2 3)\n(10 (5 1 {len(points):x} 1 3)(\n" + "".join(f"{x} {y} {z}\n" for x, y, z in points) + "))\n"
    text += f"(12 (8 1 {porous:x} 1 4))\n(12 (9 {porous + 1:x} {len(cells):x} 1 0))\n"
    first = 1
    for tag in range(4):
        rows = [[*row, 0][: row[0] + 3] for face, row in faces.items() if boundary_of(points[list(face)]) == tag]
        text += f"(13 ({tag or 4} {first:x} {first + len(rows) - 1:x} {3 if tag else 2} 0)(\n"
        text += "".join(" ".join(f"{value:x}" for value in row) + "\n" for row in rows) + "))\n"
        first += len(rows)
    path.write_text(text + "".join(f"(39 ({tag} wall {name})())\n" for tag, name in USUAL_NAMES.items()))
    return path


# The corners of each side, from the tables of the Exodus manual.
EXODUS_SIDES = {
    "TETRA4": "124 234 143 132",
    "PYRAMID5": "125 235 345 154 1432",
    "WEDGE6": "1254 2365 1463 132 456",
    "HEX8": "1265 2376 3487 1584 1432 5678",
}


def write_exodus(path, points, blocks, is_classic):
    """Write a block for each shape, and a side set for each boundary."""
    arrays, kinds, sets, labels = (
        dict(zip(("coordx", "coordy", "coordz"), points.T, strict=True)),
        {},
        {},
        itertools.count(1),
    )
    for position, (_, cells) in enumerate(blocks, 1):
        kind = kinds[f"connect{position}"] = next(name for name in EXODUS_SIDES if int(name[-1]) == cells.shape[1])
        arrays[f"connect{position}"] = cells + 1
        for cell, label in zip(cells, labels, strict=False):
            for side, corners in enumerate(EXODUS_SIDES[kind].split(), 1):
                sets.setdefault(boundary_of(points[cell[[int(c) - 1 for c in corners]]]), []).append((label, side))
    for tag in (1, 2, 3):
        arrays[f"elem_ss{tag}"], arrays[f"side_ss{tag}"] = np.transpose(sets[tag])
    arrays |= {"eb_prop1": 10 + np.arange(len(blocks)), "ss_prop1": np.arange(1, 4)}
    for kind, tags in (("eb", [tag for tag, _ in blocks]), ("ss", (1, 2, 3))):
        arrays[f"{kind}_names"] = np.array([USUAL_NAMES[tag] for tag in tags], "S33").view("S1").reshape(-1, 33)
    with (netcdf_file if is_classic else h5py.File)(path, "w") as file:
        for name, values in arrays.items():
            values = values.astype(np.int32) if values.dtype.kind == "i" else values
            if is_classic:
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                for axis, size in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, size)
                file.createVariable(name, values.dtype, axes)[:] = values
                file.variables[name].elem_type = kinds.get(name, "none")
            else:
                file.create_dataset(name, data=values).attrs["elem_type"] = kinds.get(name, "none")
    return path
