"""Incompressible flow: Oseen, Stokes and Navier-Stokes."""

import dataclasses
import logging
import numbers
from collections.abc import Sequence
from typing import Any, Required, TypedDict, Unpack

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions, RegionCondition
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, choose, require_positive
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.files import SURFACE_REMEDY
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.meshes.tags import Tags
from firedrake_lps.models.boundaries import Boundaries
from firedrake_lps.models.buoyancy import with_buoyancy
from firedrake_lps.models.conditions import conditions_on
from firedrake_lps.models.data import (
    BoundaryData,
    Data,
    MatrixData,
    VectorData,
    as_conditions,
    as_data,
    as_neumann,
    as_viscosity,
    is_zero,
    require_function,
)
from firedrake_lps.models.fields import Fields, Role
from firedrake_lps.models.mirrors import Mirrors
from firedrake_lps.models.model import essential_bcs
from firedrake_lps.models.placeholders import Dt, lagged
from firedrake_lps.models.resistance import resistance
from firedrake_lps.models.scalars import Scalar, buoyancy_of, checked_scalars, require_scalar_space
from firedrake_lps.models.stabilized import StabilizedModel
from firedrake_lps.models.terms import TermsLike
from firedrake_lps.models.viscosity import depends_on_shear, shear_viscosity
from firedrake_lps.models.walls import is_curved
from firedrake_lps.parallel import log, on_any_rank
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation, default_quadrature_degree

_STRESSES = {"laplacian": False, "symmetric": True}


class FlowKeywords(TypedDict, total=False):
    """The keywords of `IncompressibleFlow`, for the subclasses that pass them on."""

    nu: Required[Data]
    density: float | None
    reaction: MatrixData
    forchheimer: MatrixData
    rotation: VectorData
    scalars: Scalar | Sequence[Scalar]
    solid: Tags
    forcing: VectorData | None
    divergence: Data
    bcs: BoundaryConditions
    neumann: BoundaryData
    slip: Tags
    mirror: Tags
    outflow: Tags
    stress: str | None
    stabilization: Stabilization | None
    convection: str
    extra: TermsLike
    time: fd.Constant | None
    quadrature_degree: int | None


class IncompressibleFlow(StabilizedModel):
    """``du/dt - div(nu grad u) + (b . grad) u + reaction u + grad p = forcing`` and ``div u = divergence``.

    A boundary with no condition is a do-nothing outflow. Without one the pressure has zero mean.

    Parameters
    ----------
    z
        The state: velocity and pressure on a mixed space, and then a part for each scalar. Unknowns in the Real
        space may follow, with their equations in `extra`.
    nu, reaction, forcing, divergence
        Numbers, Constants or UFL expressions, which may read ``split(z)``. `reaction` may be a matrix. For Darcy's
        drag in a porous region it is `nu` over the permeability.
    density
        A number, such as 998 for water in SI units. Forces, torques, wall shear stresses, energies and the pressure in
        the output are multiplied by it. The state's pressure and all data stay per unit density.
    forchheimer
        A number or a matrix F, which adds the drag ``-F |u| u``.
    rotation
        The frame's angular velocity, in 2D a number. It adds the Coriolis force. The pressure takes up the
        centrifugal one.
    scalars
        Each `Scalar` that the velocity carries, such as a temperature or a dye.
    solid
        Tags or names of the regions in which the velocity is zero, and scalars only diffuse.
    bcs
        Dirichlet conditions. One on the pressure of an open boundary sets ``nu du/dn - p n`` to ``-value n``.
    neumann
        ``{tag: g}`` sets the traction, the stress less p times the normal.
        On a line inside the domain, g is a force on the fluid.
    slip
        Tags or names of free-slip walls, of any direction, imposed by Nitsche's method.
    mirror
        Those of symmetry planes. One that is normal to an axis holds exactly, and any other like `slip`.
    outflow
        Those of open boundaries that are to stay stable under backflow.
    stress
        ``"laplacian"``, the default: the viscous stress is ``nu grad u``. ``"symmetric"``: it is
        ``nu (grad u + grad u^T)``, which a variable viscosity, a true traction and a curved slip wall need.
    stabilization
        By default `GradientLPS` for equal order and `ThreeTermLPS` for inf-sup stable pairs, or
        another that suits the mesh.
    convection
        ``"convective"``, ``"skew"`` or ``"divergence"``. All three are consistent with a mass source.
    extra
        A form to add to the residual, or a `Term`, or a list of them. The stabilization sees them.
    time
        The Constant that the data depend on.
    quadrature_degree
        By default enough for the convection term.
    """

    def __init__(
        self,
        z: fd.Function,
        *,
        nu: Data,
        density: float | None = None,
        reaction: MatrixData = 0.0,
        forchheimer: MatrixData = 0.0,
        rotation: VectorData = 0.0,
        scalars: Scalar | Sequence[Scalar] = (),
        solid: Tags = (),
        forcing: VectorData | None = None,
        divergence: Data = 0.0,
        bcs: BoundaryConditions = None,
        neumann: BoundaryData = None,
        slip: Tags = (),
        mirror: Tags = (),
        outflow: Tags = (),
        stress: str | None = None,
        stabilization: Stabilization | None = None,
        convection: str = "convective",
        extra: TermsLike = 0,
        time: fd.Constant | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        scalars = checked_scalars(scalars)
        fields = _checked_fields(z, scalars)
        space = z.function_space()
        u, p, *_ = ufl.split(z)
        v, q, *_ = fd.TestFunctions(space)
        nu = as_viscosity(nu)
        if scalars and self.viscosity_factor is None:
            self.viscosity_factor = fd.Constant(1.0)
        factor = 1 if self.viscosity_factor is None else self.viscosity_factor
        equation = Equation(
            u=u,
            v=v,
            space=space[0],
            p=p,
            q=q,
            pressure_space=space[1],
            rate=Dt(u),
            nu=factor * (shear_viscosity(nu, z) if depends_on_shear(nu, z) else nu),
            wind=self._wind(u),
            reaction=resistance(u, reaction, forchheimer, rotation),
            forcing=as_data("forcing", forcing, u.ufl_shape),
            divergence=as_data("divergence", divergence, ()),
            has_symmetric_stress=choose("stress", "laplacian" if stress is None else stress, _STRESSES),
            quadrature_degree=quadrature_degree or default_quadrature_degree(space[0]),
        )
        equation = with_buoyancy(equation, list(map(buoyancy_of, scalars, fields.with_role(Role.SCALAR))))
        solids = Regions.of(equation.mesh, () if solid is None else solid)
        bcs = as_conditions(bcs, z)
        mirrors = Mirrors(space, mirror, [*conditions_on(0, bcs), *conditions_on(1, bcs)], outflow)
        bcs = (*bcs, *mirrors.bcs, *_conditions_in(solids, space))
        tractions = as_neumann(neumann, u.ufl_shape)
        boundaries = Boundaries(equation, fields[0], bcs, tractions, slip, outflow, mirrors=mirrors)
        super().__init__(
            fields,
            equation,
            wind=lagged(u) if scalars and is_zero(equation.wind) else equation.wind,
            stabilization=stabilization,
            convection=convection,
            boundaries=boundaries,
            extra=extra,
            bcs=bcs,
            time=time,
            domain=~solids,
            scalars=scalars,
            quadrature_degree=quadrature_degree,
        )
        if density is not None:
            self._adopt(dataclasses.replace(self.formulation, density=require_positive("density", density)))
        self.formulation.require_usable_data(self.time)
        self._warn_of_pressures(boundaries)
        if stress is None:
            self._warn_of_laplacian(nu, neumann, boundaries.slip)

    def _warn_of_pressures(self, boundaries: Boundaries) -> None:
        """Say where a condition on the pressure cannot hold as it was written."""
        effect = "it has no effect" if self.nullspace is None else "it only sets the pressure's mean"
        for _, facets in boundaries.levels:
            message = f"on boundary {facets} the velocity or the traction is given as well as the pressure"
            log(self.mesh.comm, logging.WARNING, f"{message}. The pressure cannot be imposed too, so {effect} there.")
        given = [bc for bc in essential_bcs(self) if not isinstance(bc, RegionCondition)]
        if self.formulation.null_space is None and conditions_on(1, given):
            message = "the pressure is fixed at single nodes, but an open boundary sets its level already"
            log(self.mesh.comm, logging.WARNING, f"{message}. Mass is lost there: leave that condition out.")

    def _warn_of_laplacian(self, nu: Expr, neumann: BoundaryData, slip: Facets) -> None:
        is_variable = any(not backend.is_real(f.function_space()) for f in ufl.algorithms.extract_coefficients(nu))
        cases = {
            "a variable viscosity": is_variable or ufl.algorithms.analysis.has_type(nu, ufl.classes.GeometricQuantity),
            "a traction": bool(neumann),
            "a curved slip wall": bool(slip) and is_curved(slip),
        }
        if found := " and ".join(case for case, applies in cases.items() if applies):
            message = f'with {found}, the Laplacian form is not the physical stress. Pass stress="symmetric"'
            log(self.mesh.comm, logging.WARNING, f'{message}, or stress="laplacian" to keep it.')

    def settings(self) -> dict[str, Any]:
        """Return plain values that a checkpoint must agree with."""
        return super().settings() | {"stress": "symmetric" if self.equation.has_symmetric_stress else "laplacian"}

    def _wind(self, u: Expr) -> Expr:
        raise NotImplementedError

    @property
    def velocity(self) -> fd.Function:
        """The state's velocity."""
        return self.state.subfunctions[0]

    @property
    def pressure(self) -> fd.Function:
        """The state's pressure."""
        return self.state.subfunctions[1]


class Stokes(IncompressibleFlow):
    """Flow without convection. The keywords are those of `IncompressibleFlow`."""

    def _wind(self, u: Expr) -> Expr:
        return ufl.zero(u.ufl_shape)


class Oseen(IncompressibleFlow):
    """Flow with a given advecting velocity, `wind`. The other keywords are those of `IncompressibleFlow`."""

    def __init__(self, z: fd.Function, *, wind: VectorData, **keywords: Unpack[FlowKeywords]) -> None:
        self._given_wind = wind
        super().__init__(z, **keywords)

    def _wind(self, u: Expr) -> Expr:
        return as_data("wind", self._given_wind, u.ufl_shape)


class NavierStokes(IncompressibleFlow):
    """Flow that convects itself. The keywords are those of `IncompressibleFlow`."""

    def __init__(self, z: fd.Function, **keywords: Unpack[FlowKeywords]) -> None:
        is_inviscid = isinstance(keywords.get("nu"), numbers.Real) and keywords["nu"] == 0
        self.viscosity_factor = None if is_inviscid else fd.Constant(1.0)
        super().__init__(z, **keywords)

    def _wind(self, u: Expr) -> Expr:
        return lagged(u)


def _conditions_in(solids: Regions, space: backend.Space) -> list[RegionCondition]:
    """The pressure has no equation inside a solid, and is set to zero."""
    if not solids:
        return []
    if not on_any_rank(space.comm, (~solids).cells().any()):
        raise InputError("`solid` covers the whole mesh. For conduction alone, use ConvectionDiffusion.")
    return [RegionCondition(space.sub(0), solids, border=True), RegionCondition(space.sub(1), solids, border=False)]


def _checked_fields(z: fd.Function, scalars: Sequence[Scalar]) -> Fields:
    require_function(z)
    mesh = backend.mesh_of(z.function_space())
    if mesh.topological_dimension == 2 < mesh.geometric_dimension:
        log(
            mesh.comm,
            logging.WARNING,
            f"this mesh is a surface in space, but the flow is not along it. {SURFACE_REMEDY}",
        )
    shapes = [p.ufl_shape for i, p in enumerate(z.subfunctions) if i < 2 or not backend.is_real(p.function_space())]
    if shapes[:2] != [(mesh.geometric_dimension,), ()]:
        raise InputError(
            f"a flow needs a Function on VectorFunctionSpace * FunctionSpace, but its parts have shapes {shapes}"
        )
    count = len(shapes) - 2
    if count < len(scalars):
        raise InputError(
            f"the state has no space for {scalars[count].name}. Make it on V * Q * W, with one W for each scalar."
        )
    if count > len(scalars):
        raise InputError(
            f"the state's parts have shapes {shapes}: {count} beside the velocity and the pressure, but the flow has "
            f"{len(scalars)} scalar(s). List an lps.Scalar for each in `scalars`."
        )
    roles = {"velocity": Role.VELOCITY, "pressure": Role.PRESSURE} | {scalar.name: Role.SCALAR for scalar in scalars}
    fields = Fields.of(z, roles)
    for field in fields.with_role(Role.SCALAR):
        require_scalar_space(field)
    return fields
