"""Where a solution's features will go, so that the mesh is fine there before they come."""

import firedrake as fd
import numpy as np
import ufl
from ufl import grad, inner

from firedrake_lps.adaptivity.fluctuations import Variance, resolved_fields
from firedrake_lps.assembly.arrays import holding
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.meshes.adapted.forest import Forest, Places
from firedrake_lps.meshes.adapted.roots import Roots
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.models.model import Model
from firedrake_lps.projection.elements import polynomial_degrees

_DAMPING = 0.02  # of the gradient across a front: nothing tells how fast the front slides along itself
_MOST_SLIDE = 4  # of an entering front along the boundary, over its own way
_MOST_STOPS = 64  # along one path
_MOST_CROSSINGS = 20  # of coarse cells, between two stops


def feature_shifts(model: Model, change: np.ndarray) -> np.ndarray:
    """Return, for each of this rank's patches, the translation that best explains a change of the state. Collective.

    That is the optical flow of Lucas and Kanade, "An iterative image registration technique with an application to
    stereo vision". Unlike the fluid's velocity it is zero in a steady boundary layer, and not zero for a flame.
    """
    size, fields = model.mesh.geometric_dimension, resolved_fields(model)
    changes = holding(model.state.function_space(), change)
    products = ufl.zero(size, size + 1)
    for field in fields:
        variance, own = Variance(field), field.part_of(changes)
        weight = fd.Constant(1 / variance())
        # A field that grows manifold, as one that starts from rest does, only seems to move.
        trust = fd.Constant(1 / max(variance.growth(own) ** 2, 1))
        for index in np.ndindex(field.unknown.ufl_shape):
            slope = grad(field.unknown[index])
            products += weight * ufl.outer(slope, ufl.as_vector([*slope, trust * own[index]]))
    space = fd.TensorFunctionSpace(model.mesh, "DG", 0, shape=(size, size + 1))
    dx = fd.dx(degree=2 * max(polynomial_degrees(field.space)[0] for field in fields))
    by_cell = VectorAssembler(inner(products, fd.TestFunction(space)) * dx)().dat.data_ro.reshape(-1, size, size + 1)
    sums = by_cell[Patches.of(model.mesh, "parent").child_nodes(space)[:, :, 0]].sum(axis=1)
    traces = np.trace(sums, axis1=1, axis2=2)
    matrices = sums[..., :size] + np.where(traces > 0, _DAMPING * traces, 1)[:, None, None] * np.eye(size)
    return -np.linalg.solve(matrices, sums[..., size:])[..., 0]


def entering(forest: Forest, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return leaves at the boundary, and more shifts for them, which cover what will come in there.

    A front that enters at an angle runs along the boundary faster than it moves itself.
    """
    roots, leaves = forest.roots, forest.leaves
    rows, facets = np.nonzero(leaves.on_facets_of_roots() & (roots.neighbours[leaves.roots] < 0))
    normals = roots.gradients[leaves.roots[rows], facets]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inwards = (shifts[rows] * normals).sum(axis=1)
    rows, across = rows[inwards > 0], (inwards[:, None] * normals)[inwards > 0]
    own, along = shifts[rows], shifts[rows] - across
    squares, squares_along = (np.square(vectors).sum(axis=1, keepdims=True) for vectors in (own, along))
    slides = along * squares / np.maximum(squares_along, squares / _MOST_SLIDE**2)
    fan = [own + share * (slides - own) for share in np.linspace(0, 1, 2 * _MOST_SLIDE + 1)[1:]]
    return np.tile(rows, len(fan)), np.concatenate(fan)


def swept(roots: Roots, starts: Places, depths: np.ndarray, shifts: np.ndarray) -> tuple[Places, np.ndarray]:
    """Return points along straight paths, about a cell apart, with the depths for cells as large as at the starts.

    A path goes on across a periodic seam, and ends at the boundary.
    """
    log_volumes = np.log2(roots.volumes)
    wanted = log_volumes[starts.cells] - depths
    sizes = np.exp2(wanted / roots.dimension)
    stops = np.minimum(np.round(np.linalg.norm(shifts, axis=1) / (sizes / 2)), _MOST_STOPS)
    steps = shifts / np.maximum(stops, 1)[:, None]
    walk = _Walk(roots)
    paths, places = np.arange(len(depths)), starts
    found = [(starts.cells, starts.weights, depths)]
    for stop in range(1, int(stops.max(initial=0)) + 1):
        goes_on = stops[paths] >= stop
        paths = paths[goes_on]
        places, is_inside = walk(places.subset(goes_on), steps[paths])
        paths = paths[is_inside]
        found.append((places.cells, places.weights, np.round(log_volumes[places.cells] - wanted[paths]).astype(int)))
    cells, weights, all_depths = map(np.concatenate, zip(*found, strict=True))
    return Places(cells, weights), all_depths


class _Walk:
    """Moves points through the coarse cells, as if those were straight."""

    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        corners = roots.corners
        self._facet_centres = (corners.sum(axis=1, keepdims=True) - corners) / roots.dimension

    def __call__(self, places: Places, shifts: np.ndarray) -> tuple[Places, np.ndarray]:
        """Return the new places of those that stay inside, and which these are."""
        cells, weights, corners = places.cells.copy(), places.weights.copy(), self._roots.corners
        points = np.einsum("pc,pcx->px", weights, corners[cells]) + shifts
        is_inside, rows = np.zeros(len(cells), bool), np.arange(len(cells))
        for _ in range(_MOST_CROSSINGS):
            offsets = points[rows] - corners[cells[rows], 0]
            weights[rows] = np.einsum("px,pcx->pc", offsets, self._roots.gradients[cells[rows]])
            weights[rows, 0] += 1
            is_inside[rows] = weights[rows].min(axis=1) > -1e-9
            facets = weights[rows].argmin(axis=1)
            beyond = self._roots.neighbours[cells[rows], facets]
            crosses = ~is_inside[rows] & (beyond >= 0)
            if not crosses.any():
                break
            rows, facets = rows[crosses], facets[crosses]
            others, other_facets = np.divmod(beyond[crosses], weights.shape[1])
            points[rows] += self._facet_centres[others, other_facets] - self._facet_centres[cells[rows], facets]
            cells[rows] = others
        return Places(cells, weights).subset(is_inside), is_inside
