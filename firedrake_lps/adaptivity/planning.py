"""The mesh for a solution's next steps: refined where it is rough or soon will be, and coarsened elsewhere."""

import numpy as np

from firedrake_lps.adaptivity import fluctuations, marking
from firedrake_lps.adaptivity.built import Built
from firedrake_lps.adaptivity.motion import entering, feature_velocities, swept
from firedrake_lps.meshes.adapted.forest import Forest

_MOST_HALVINGS = 2  # of a leaf's size at one change: a coarse cell cannot tell where in it more would be needed
_MOST_DOUBLINGS = 3
_RESOLVED = 1e-9  # a relative error that is not worth a finer mesh
_NEWS = 0.08  # the share of new cells that is worth a change


def planned_forest(built: Built, leaves: float, change: np.ndarray | None = None) -> Forest | None:
    """Return one with at most so many leaves, unless the present one is about as good. Collective.

    Parameters
    ----------
    change
        The state's rate, times the time that the mesh has to serve for.
    """
    forest, model = built.forest, built.model
    dimension, coarsest = model.dimension, Forest.of(forest.roots)
    errors = built.adapted.by_leaf(built.squared_errors())
    # Where there is nothing to see, as in a fluid at rest, the cells get equal sizes.
    order = 1 + 2 * (fluctuations.degree_of(model) + 1) / dimension
    errors = errors + _RESOLVED**2 * (forest.volumes / forest.volumes.sum()) ** order
    shifts = np.zeros((len(errors), model.mesh.geometric_dimension))
    if change is not None:
        shifts = built.adapted.by_leaf(feature_velocities(model, change))
    fewest = -np.minimum(forest.leaves.depths, _MOST_DOUBLINGS * dimension)

    def grow(count: float) -> Forest:
        cuts = marking.cuts_for(errors, order, count, fewest, _MOST_HALVINGS * dimension)
        finer = forest.refined(np.maximum(cuts, 0))
        centres = finer.centres
        origins = forest.locate(centres).cells
        at_boundary, more_shifts = entering(finer, shifts[origins])
        paths = np.concatenate([np.arange(len(origins)), at_boundary])
        depths = (forest.leaves.depths + cuts)[origins[paths]]
        all_shifts = np.concatenate([shifts[origins], more_shifts])
        return coarsest.resolving(*swept(forest.roots, centres.subset(paths), depths, all_shifts))

    planned = marking.fullest_within(leaves, grow, coarsest)
    is_finer = planned.leaves.depths > forest.leaves.depths[forest.locate(planned.centres).cells]
    return planned if is_finer.mean() > _NEWS or len(forest.leaves) > 1.05 * leaves else None
