"""A user's model on one adapted mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from firedrake_lps.adaptivity.roughness import Roughness
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.adapted.forest import Forest
from firedrake_lps.meshes.adapted.meshing import AdaptedMesh, Domain
from firedrake_lps.models.model import Model

Build = Callable[[Mesh], Model]


@dataclass(frozen=True, eq=False)
class Built:
    """What the user's function has returned for a mesh."""

    adapted: AdaptedMesh
    model: Model

    @classmethod
    def on(cls, build: Build, domain: Domain, forest: Forest) -> "Built":
        """Make the mesh of a forest, and the model. Collective."""
        adapted = AdaptedMesh(domain, forest)
        return cls(adapted, model_on(build, adapted.mesh))

    @property
    def forest(self) -> Forest:
        """That of the mesh."""
        return self.adapted.forest

    @property
    def unknowns(self) -> int:
        """The model's degrees of freedom."""
        return int(self.model.state.function_space().dim())

    @cached_property
    def roughness(self) -> Roughness:
        """What a mesh in time is adapted to."""
        return Roughness(self.model, self.adapted)

    def leaves_for(self, unknowns: float) -> float:
        """Return about how many leaves a forest has that gives so many."""
        return len(self.forest.leaves) * unknowns / self.unknowns

    def require_within(self, max_unknowns: float) -> None:
        """Refuse a coarse mesh that leaves nothing to refine."""
        if self.unknowns > max_unknowns:
            raise InputError(
                f"the coarse mesh already gives {self.unknowns:,} unknowns, since each of its cells becomes a patch. "
                f"Raise max_unknowns from {max_unknowns:,}, or begin with a coarser mesh."
            )


def model_on(build: Build, mesh: Mesh) -> Model:
    """Return the user's model, if it is one, and lives on this mesh."""
    if not callable(build):
        raise InputError(f"build must be a function from a mesh to a model, not a {type(build).__name__}")
    model = build(mesh)
    if not isinstance(model, Model):
        raise InputError(f"build must return a model, such as lps.NavierStokes(...), not a {type(model).__name__}")
    if model.mesh is not mesh:
        raise InputError("build must make its spaces on the mesh that it is given. That has patches: do not refine it.")
    return model
