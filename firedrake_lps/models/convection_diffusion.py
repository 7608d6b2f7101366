"""Convection (advection), diffusion and reaction of a scalar."""

import firedrake as fd

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.meshes.tags import Tags
from firedrake_lps.models.bounds import Bounds, BoundsLike
from firedrake_lps.models.data import (
    BoundaryData,
    Data,
    MatrixData,
    VectorData,
    as_conditions,
    as_data,
    as_number_or_matrix,
    as_viscosity,
    require_function,
)
from firedrake_lps.models.fields import Fields, Role
from firedrake_lps.models.scalars import RobinData, Scalar, scalar_boundaries, scalar_equation
from firedrake_lps.models.stabilized import StabilizedModel
from firedrake_lps.models.terms import TermsLike
from firedrake_lps.projection.restriction import indicator
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import default_quadrature_degree


class ConvectionDiffusion(StabilizedModel):
    """``capacity (du/dt + wind . grad u) - div(diffusivity grad u) + reaction u = source``.

    Parameters
    ----------
    u
        The state, a scalar Function. Its name in `fields` is ``"solution"``.
    wind
        The advecting velocity.
    diffusivity, capacity, reaction, source
        Numbers, Constants or UFL expressions. The diffusivity may be a matrix.
    nu, forcing
        Other names for `diffusivity` and `source`.
    bcs
        Dirichlet conditions.
    neumann
        ``{tag: g}`` sets ``nu du/dn = g``. It is zero on any other boundary without a condition.
        On a line inside the domain, g is a source.
    robin, bounds
        As for a `Scalar`.
    solid
        Tags or names of the regions in which the wind is zero.
    stabilization
        By default `ThreeTermLPS`, of which a scalar has the streamline term, or another that suits the mesh.
    convection
        ``"convective"``, ``"skew"`` or ``"divergence"``. The last two add half or all of ``div(wind) u``.
    extra
        A form to add to the residual, or a `Term`, or a list of them.
    time
        The Constant that the data depend on.
    quadrature_degree
        By default enough for a wind in the state's space.
    """

    def __init__(
        self,
        u: fd.Function,
        *,
        wind: VectorData,
        diffusivity: MatrixData | None = None,
        nu: MatrixData | None = None,
        capacity: Data = 1.0,
        reaction: Data = 0.0,
        source: Data = 0.0,
        forcing: Data = 0.0,
        bcs: BoundaryConditions = None,
        neumann: BoundaryData = None,
        robin: RobinData = None,
        bounds: BoundsLike = None,
        solid: Tags = (),
        stabilization: Stabilization | None = None,
        convection: str = "convective",
        extra: TermsLike = 0,
        time: fd.Constant | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        require_function(u)
        if u.ufl_shape:
            raise InputError(f"ConvectionDiffusion needs a scalar Function, not one of shape {u.ufl_shape}")
        fields, space = Fields.of(u, {"solution": Role.SCALAR}), u.function_space()
        mesh = backend.mesh_of(space)
        scalar = Scalar(
            "the solution",
            _diffusivity(nu, diffusivity, mesh.geometric_dimension),
            capacity=capacity,
            reaction=as_data("reaction", reaction, ()),
            source=as_data("forcing", forcing, ()) + as_data("source", source, ()),
            neumann=neumann,
            robin=robin,
        )
        wind = indicator(~Regions.of(mesh, solid)) * as_data("wind", wind, (mesh.geometric_dimension,))
        equation = scalar_equation(scalar, fields[0], wind, quadrature_degree or default_quadrature_degree(space))
        bcs = as_conditions(bcs, u)
        kept = Bounds.of("the solution", bounds)
        if kept is not None:
            kept.require_within(fields[0], bcs)
        super().__init__(
            fields,
            equation,
            wind=wind,
            stabilization=stabilization,
            convection=convection,
            boundaries=scalar_boundaries(scalar, fields[0], equation, bcs),
            extra=extra,
            bcs=bcs,
            time=time,
            bounds=kept,
        )


def _diffusivity(nu: MatrixData | None, diffusivity: MatrixData | None, dimension: int) -> MatrixData:
    if (nu is None) == (diffusivity is None):
        raise InputError("ConvectionDiffusion needs `diffusivity`, or its other name `nu`, but not both")
    if nu is None:
        return diffusivity
    return nu if as_number_or_matrix("nu", nu, dimension).ufl_shape else as_viscosity(nu)
