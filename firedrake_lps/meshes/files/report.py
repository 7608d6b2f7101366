"""What ``firedrake-lps mesh`` prints and draws. Nothing here needs Firedrake."""

from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from firedrake_lps.meshes.files.checked import CheckedMesh
from firedrake_lps.meshes.files.contacts import normals
from firedrake_lps.meshes.files.defects import corner_volumes
from firedrake_lps.meshes.files.faces import place
from firedrake_lps.meshes.files.shapes import TETRAHEDRON, TRIANGLE

_WORST = 3
_REGULAR_CORNER = {TRIANGLE: 3**0.5 / 2, TETRAHEDRON: 2**-0.5}  # the volume that its unit edges span
_MOST_CELLS_DRAWN, _LONGEST_LEGEND = 30_000, 24
_UNTAGGED = "no tag"
_COLOURS = [*matplotlib.color_sequences["tab10"], *matplotlib.color_sequences["tab20b"][::2]]
_VIEWS = ((25, -60), (-25, 120))  # elevation and azimuth, from opposite sides


def describe(mesh: CheckedMesh) -> Iterator[str]:
    """Yield the lines of the report."""
    shape, vertices = mesh.cells.shape, np.unique(mesh.cells.nodes)
    of_cells, of_facets = ("area", "length") if shape.dimension == 2 else ("volume", "area")
    sizes = _cell_sizes(mesh)
    curved = f" of order {mesh.curvature.degree}, measured as straight" if mesh.curvature.degree > 1 else ""
    periodic = ", periodic" if (mesh.same_points[vertices] != vertices).any() else ""
    yield f"cells: {len(mesh.cells)} {shape.plural}{curved}, {len(vertices)} vertices{periodic}"
    ranges = zip("xyz", mesh.points[vertices].min(axis=0), mesh.points[vertices].max(axis=0), strict=False)
    yield "extent: " + ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in ranges)
    yield f"{of_cells}: {sizes.sum():.6g}"
    yield "regions:"
    for tag, rows in sorted(mesh.regions.items()):
        yield f"  {_title(mesh, 0, tag)}: {len(rows)} cells, {of_cells} {sizes[rows].sum():.6g}"
    yield "boundaries:"
    for title, corners in _groups(mesh).items():
        yield f"  {title}: {len(corners)} facets, {of_facets} {_flat_sizes(mesh.points[corners]).sum():.6g}"
    yield from _worst_cells(mesh)


def _title(mesh: CheckedMesh, codimension: int, tag: int) -> str:
    return f"{tag} {mesh.names.get((codimension, tag), '')}".strip()


def _groups(mesh: CheckedMesh) -> dict[str, np.ndarray]:
    groups = {_title(mesh, 1, tag): corners for tag, corners in sorted(mesh.boundaries.items())}
    return groups | ({_UNTAGGED: mesh.untagged} if len(mesh.untagged) else {})


def _flat_sizes(corners: np.ndarray) -> np.ndarray:
    """Return the sizes of lines, triangles or quadrilaterals ``[element, corner, axis]``."""
    if corners.shape[1] == 2:
        return np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    return np.linalg.norm(normals(np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])), axis=1)


def _cell_sizes(mesh: CheckedMesh) -> np.ndarray:
    corners = mesh.points[mesh.cells.nodes]
    if mesh.cells.shape.dimension == 2:
        return _flat_sizes(corners)
    corners -= corners[:, :1].copy()
    cones = ((normals(corners[:, face]) * corners[:, face].mean(axis=1)).sum(axis=1) for face in mesh.cells.shape.faces)
    return np.abs(np.sum(list(cones), axis=0)) / 3


def _worst_cells(mesh: CheckedMesh) -> Iterator[str]:
    volumes, lengths = map(np.stack, zip(*corner_volumes(mesh.points, mesh.cells), strict=True))
    scaled = np.sign(volumes.sum(axis=0)) * volumes / lengths.prod(axis=1)
    quality = scaled.min(axis=0) / _REGULAR_CORNER.get(mesh.cells.shape, 1.0)
    stretch = lengths.max(axis=(0, 1)) / lengths.min(axis=(0, 1))
    yield f"edges: from {lengths.min():.3g} to {lengths.max():.3g}"
    yield "worst cells, by the scaled Jacobian (1 is regular, 0 is flat):"
    for row in np.argsort(quality, kind="stable")[:_WORST]:
        centre = place(mesh.points[mesh.cells.nodes[row]].mean(axis=0))
        yield f"  element {mesh.cells.labels[row]} near {centre}: {quality[row]:.3g}, aspect ratio {stretch[row]:.3g}"


@matplotlib.rc_context({"text.parse_math": False, "text.usetex": False})  # names are text, dollar signs and all
def draw(mesh: CheckedMesh, title: str, target: Path) -> None:
    """Draw each boundary in its own colour: in 3D from two sides."""
    groups = _groups(mesh)
    colours = {name: _COLOURS[number % len(_COLOURS)] for number, name in enumerate(groups)} | {_UNTAGGED: "black"}
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    figure.suptitle(title)
    (_draw_plane if mesh.points.shape[1] == 2 else _draw_space)(figure, mesh, groups, colours)
    names = list(groups)[: _LONGEST_LEGEND - 1] + list(groups)[_LONGEST_LEGEND - 1 :][-1:]
    if names:
        handles = [Line2D([], [], color=colours[name], linewidth=4) for name in names]
        figure.legend(handles, names, loc="outside right upper")
    figure.savefig(target, dpi=120)


def _draw_plane(figure: Figure, mesh: CheckedMesh, groups: dict[str, np.ndarray], colours: dict) -> None:
    axes = figure.add_subplot(xlabel="x", ylabel="y")
    if len(mesh.cells) <= _MOST_CELLS_DRAWN:
        cells = mesh.points[mesh.cells.nodes]
        axes.add_collection(PolyCollection(list(cells), facecolors="0.96", edgecolors="0.75", linewidths=0.3))
    # A group within a larger one is drawn over it, and thinner.
    drawn: list[set[tuple[int, ...]]] = []
    for name, corners in sorted(groups.items(), key=lambda group: -len(group[1])):
        facets = set(map(tuple, corners.tolist()))
        width = 5 / 2 ** min(sum(not facets.isdisjoint(other) for other in drawn), 2)
        axes.add_collection(LineCollection(list(mesh.points[corners]), colors=colours[name], linewidths=width))
        drawn.append(facets)
    axes.autoscale()
    extents = np.ptp(mesh.points[mesh.cells.nodes].reshape(-1, 2), axis=0)
    axes.set_aspect("equal" if extents.max() < 20 * extents.min() else "auto")


def _draw_space(figure: Figure, mesh: CheckedMesh, groups: dict[str, np.ndarray], colours: dict) -> None:
    ordered = sorted(groups.items(), key=lambda group: -len(group[1]))
    painted = {tuple(facet): colours[name] for name, corners in ordered for facet in corners.tolist()}
    used = mesh.points[np.unique(mesh.cells.nodes)]
    extents = np.ptp(used, axis=0)
    for position, (elevation, azimuth) in enumerate(_VIEWS, start=1):
        axes = figure.add_subplot(1, 2, position, projection="3d", elev=elevation, azim=azimuth)
        if painted:
            facets, paints = mesh.points[np.array(list(painted))], list(painted.values())
            edges = paints if mesh.cells.shape.dimension == 2 else (1, 1, 1, 0.3)
            width = 3 if mesh.cells.shape.dimension == 2 else 0.2
            # Translucent, so that a body inside shows.
            faces = matplotlib.colors.to_rgba_array(paints, alpha=0.55)
            axes.add_collection(Poly3DCollection(facets, facecolors=faces, edgecolors=edges, linewidths=width))
        axes.auto_scale_xyz(*used.T)
        axes.set(xlabel="x", ylabel="y", zlabel="z")
        axes.set_box_aspect(np.maximum(extents, extents.max() / 5), zoom=0.85)
        for axis, extent in zip((axes.xaxis, axes.yaxis, axes.zaxis), extents, strict=True):
            bins = 3 if extent > extents.max() / 2 else 1  # a short axis has room for few numbers
            axis.set_major_locator(MaxNLocator(bins, min_n_ticks=1))
