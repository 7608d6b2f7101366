"""The mesh for a solution's next steps: refined where it is rough or soon will be, and coarsened elsewhere."""

import numpy as np

from firedrake_lps.adaptivity import marking
from firedrake_lps.adaptivity.built import Built
from firedrake_lps.adaptivity.motion import entering, feature_shifts, swept
from firedrake_lps.meshes.adapted.forest import Forest

_MOST_HALVINGS = 2  # of a leaf's size at one change: a coarse cell cannot tell where in it more would be needed
_MOST_DOUBLINGS = 3
# Multiples of a leaf's usual error:
_RECURRING = 2  # this much is expected there again, as in a vortex street
_ARRIVED = 100  # above this, a feature has come from elsewhere
_LEFT = 1 / 16  # below this, it has gone
_REACH = 4  # leaves; a feature that was there before is not believed to move further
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
    errors, order = built.adapted.by_leaf(built.roughness.present()), built.roughness.order
    shifts = np.zeros((len(errors), model.mesh.geometric_dimension))
    if change is not None:
        shifts = built.adapted.by_leaf(feature_shifts(model, change))
    if (own_usual := built.roughness.usual()) is not None:
        usual = built.adapted.by_leaf(own_usual)
        has_arrived, has_left = errors > _ARRIVED * usual, errors < _LEFT * usual
        shifts = np.where(has_arrived[:, None], shifts, _kept_near(forest, shifts))
        errors = np.where(has_left, errors, np.maximum(errors, _RECURRING * usual))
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


def _kept_near(forest: Forest, shifts: np.ndarray) -> np.ndarray:
    """Keep short shifts, and fade out long ones: a feature that seems fast but is still in place only sways."""
    reach = _REACH * forest.volumes[:, None] ** (1 / forest.roots.dimension)
    return shifts * (reach / np.maximum(np.linalg.norm(shifts, axis=1, keepdims=True), reach)) ** 3
