"""Incompressible flow: Oseen, Stokes and Navier-Stokes."""

import logging
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Required, TypedDict, Unpack

import firedrake as fd
import numpy as np
import ufl
from ufl import div, dot

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, choose
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reading import SURFACE_REMEDY
from firedrake_lps.meshes.tags import Tags, boundary_numbers
from firedrake_lps.models.boundaries import has_backflow, is_curved, outflow_term, slip_terms
from firedrake_lps.models.enclosure import Enclosure
from firedrake_lps.models.model import by_distinct_names, require_function
from firedrake_lps.models.placeholders import Dt, lagged
from firedrake_lps.models.smoothing import Smoothing, flow_smoothing
from firedrake_lps.models.stabilized import BoundaryData, Data, StabilizedModel, VectorData, as_data, as_viscosity
from firedrake_lps.models.viscosity import depends_on_shear, shear_viscosity
from firedrake_lps.parallel import log
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation, default_quadrature_degree
from firedrake_lps.stabilization.scales import Scales

_STRESSES = {"laplacian": False, "symmetric": True}


class FlowKeywords(TypedDict, total=False):
    """The keywords of `IncompressibleFlow`, for the subclasses that pass them on."""

    nu: Required[Data]
    reaction: Data
    forcing: VectorData | None
    divergence: Data
    bcs: BoundaryConditions
    neumann: BoundaryData
    slip: Tags
    outflow: Tags
    stress: str | None
    stabilization: Stabilization | None
    convection: str
    extra: Form | float
    time: fd.Constant | None
    quadrature_degree: int | None


class IncompressibleFlow(StabilizedModel):
    """``du/dt - div(nu grad u) + (b . grad) u + reaction u + grad p = forcing`` and ``div u = divergence``.

    A boundary with no condition is a do-nothing outflow. Without one the pressure has zero mean.

    Parameters
    ----------
    z
        The state: velocity and pressure on a mixed space. Unknowns in the Real space may follow,
        with their equations in `extra`.
    nu, reaction, forcing, divergence
        Numbers, Constants or UFL expressions.
    bcs
        Dirichlet conditions.
    neumann
        ``{tag: g}`` sets the traction, the stress less p times the normal.
    slip
        Tags or names of free-slip walls, of any direction, imposed by Nitsche's method.
    outflow
        Those of open boundaries that are to stay stable when fluid enters through them.
    stress
        ``"laplacian"``, the default: the viscous stress is ``nu grad u``. ``"symmetric"``: it is
        ``nu (grad u + grad u^T)``, which a variable viscosity, a true traction and a curved slip wall need.
    stabilization
        By default `GradientLPS` for equal order and `ThreeTermLPS` for inf-sup stable pairs, or
        another that suits the mesh.
    convection
        ``"convective"``, ``"skew"`` or ``"divergence"``.
    extra
        A form to add to the residual.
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
        reaction: Data = 0.0,
        forcing: VectorData | None = None,
        divergence: Data = 0.0,
        bcs: BoundaryConditions = None,
        neumann: BoundaryData = None,
        slip: Tags = (),
        outflow: Tags = (),
        stress: str | None = None,
        stabilization: Stabilization | None = None,
        convection: str = "convective",
        extra: Form | float = 0,
        time: fd.Constant | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        _require_velocity_and_pressure(z)
        space = z.function_space()
        (u, p, *_), (v, q, *_), nu = ufl.split(z), fd.TestFunctions(space), as_viscosity(nu)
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
            reaction=as_data("reaction", reaction, ()),
            forcing=as_data("forcing", forcing, u.ufl_shape),
            divergence=as_data("divergence", divergence, ()),
            has_symmetric_stress=choose("stress", "laplacian" if stress is None else stress, _STRESSES),
            quadrature_degree=quadrature_degree or default_quadrature_degree(space[0]),
        )
        constraint = (q * (div(u) - equation.divergence) - p * div(v)) * equation.dx
        slip, outflow = (boundary_numbers(equation.mesh, tags) for tags in (slip, outflow))
        if len(space) > 2:
            extra, own_equations = _without_real_rows(as_lps_form(extra), space)
            constraint += own_equations
        if slip:
            friction, impermeability = slip_terms(equation, slip)
            extra, constraint = as_lps_form(extra) + friction, constraint + impermeability
        if outflow and not isinstance(equation.wind, ufl.classes.Zero):
            extra = as_lps_form(extra) + outflow_term(equation, outflow)
        super().__init__(
            z,
            equation,
            stabilization=stabilization,
            convection=convection,
            neumann=neumann,
            extra=extra,
            constraint=constraint,
            bcs=bcs,
            time=time,
        )
        self._enclosure = Enclosure.of(z, as_lps_form(constraint) + extra, self.bcs, equation.dx)
        if self._enclosure is not None:
            self.nullspace = self._enclosure.nullspace
        self._guarded = {tag for tags in (slip, outflow) for tag in ([tags] if isinstance(tags, str) else tags)}
        if stress is None:
            self._warn_of_laplacian(nu, neumann, slip)

    def _warn_of_laplacian(self, nu: Expr, neumann: BoundaryData, slip: Tags) -> None:
        is_variable = any(not backend.is_real(f.function_space()) for f in ufl.algorithms.extract_coefficients(nu))
        cases = {
            "a variable viscosity": is_variable or ufl.algorithms.analysis.has_type(nu, ufl.classes.GeometricQuantity),
            "a traction": bool(neumann),
            "a curved slip wall": bool(slip) and is_curved(self.mesh, slip),
        }
        if found := " and ".join(case for case, applies in cases.items() if applies):
            message = f'with {found}, the Laplacian form is not the physical stress. Pass stress="symmetric"'
            log(self.mesh.comm, logging.WARNING, f'{message}, or stress="laplacian" to keep it.')

    def _reynolds_number(self) -> float | None:
        nu = self.equation.nu
        if self.viscosity_factor is None or ufl.domain.extract_domains(nu) or not float(nu):
            return None
        speeds = np.linalg.norm(self.velocity.dat.data_ro.reshape(-1, self.velocity.ufl_shape[0]), axis=1)
        speed = self.stabilization.speed or max(self.mesh.comm.allgather(speeds.max(initial=0)))
        return speed * self._cell_scales.length / float(nu)

    def _likely_cause(self) -> str:
        closed = self._guarded | {tag for bc in self.bcs for tag in np.ravel(bc.sub_domain).tolist()}
        if isinstance(self.equation.wind, ufl.classes.Zero) or not has_backflow(self.equation, closed):
            return ""
        return ". Fluid enters through an open boundary, which is unstable: pass its tag as `outflow`, or move it away."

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

    @property
    def fields(self) -> dict[str, fd.Function]:
        """``"velocity"`` and ``"pressure"``, and any unknowns in the Real space."""
        reals = list(super().fields.items())[2:]
        return by_distinct_names([("velocity", self.velocity), ("pressure", self.pressure), *reals])

    def normalize(self) -> None:
        """Give an enclosed flow's pressure zero mean."""
        if self._enclosure is not None:
            self._enclosure.remove_mean()

    def _denormalized(self, derivative: np.ndarray) -> np.ndarray:
        return derivative if self._enclosure is None else self._enclosure.without_mean(derivative)

    def _smoothing(self, rate: Expr | float, theta: Expr | float) -> Smoothing:
        return flow_smoothing(self.state, self.equation, self._terms, self._cell_scales, rate, theta)

    @cached_property
    def _cell_scales(self) -> Scales:
        return self.stabilization.scales(self.equation, Patches.of(self.mesh, "cell"))

    def _squares(self) -> dict[str, Form]:
        return super()._squares() | {
            "divergence": (div(self.equation.u) - self.equation.divergence) ** 2 * self.equation.dx
        }

    @cached_property
    def _rescaled_grad_div(self) -> FunctionalAssembler:
        """What changes the dissipation if the weight of grad-div is the speed times the spacing of the nodes."""
        equation, s = self.equation, self._cell_scales
        weight = ufl.sqrt(dot(equation.wind, equation.wind)) * s.h / s.k - self._terms.grad_div
        return FunctionalAssembler(weight * (div(equation.u) - equation.divergence) ** 2 * equation.dx)

    def _unresolved_share(self, diagnostics: Mapping[str, float]) -> float | None:
        if not {"physical_dissipation", "artificial_dissipation"} <= diagnostics.keys():
            return None
        resolved, unresolved = diagnostics["physical_dissipation"] ** 2, diagnostics["artificial_dissipation"] ** 2
        if self.equation.is_inf_sup_stable:  # its weight does not shrink with the cells, or there is none at all
            unresolved = max(unresolved + self._rescaled_grad_div(), 0.0)
        return unresolved / (unresolved + resolved) if unresolved > 0 else 0.0

    def diagnostics(self) -> dict[str, float]:
        """Return the kinetic energy, both dissipations, and the L2 norm of the divergence's error."""
        values = super().diagnostics()
        return {"kinetic_energy": values.pop("l2_norm") ** 2 / 2} | values


class Stokes(IncompressibleFlow):
    """Flow without convection. The keywords are those of `IncompressibleFlow`."""

    def _wind(self, u: Expr) -> Expr:
        return ufl.zero(u.ufl_shape)


class Oseen(IncompressibleFlow):
    """Flow that a given `wind` convects. The other keywords are those of `IncompressibleFlow`."""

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


def _require_velocity_and_pressure(z: fd.Function) -> None:
    require_function(z)
    mesh = backend.mesh_of(z.function_space())
    if mesh.topological_dimension == 2 < mesh.geometric_dimension:
        log(
            mesh.comm,
            logging.WARNING,
            f"this mesh is a surface in space, but the flow is not along it. {SURFACE_REMEDY}",
        )
    shapes = [p.ufl_shape for i, p in enumerate(z.subfunctions) if i < 2 or not backend.is_real(p.function_space())]
    if shapes != [(mesh.geometric_dimension,), ()]:
        raise InputError(
            f"a flow needs a Function on VectorFunctionSpace * FunctionSpace, but its parts have shapes {shapes}"
        )


def _without_real_rows(extra: LPSForm, space: backend.Space) -> tuple[LPSForm, LPSForm]:
    """Split off the equations of the unknowns in the Real space, which like continuity hold at the new time."""
    test, count = fd.TestFunction(space), space[0].value_size + 1
    if not extra.arguments():
        raise InputError("unknowns in the Real space need their equations in `extra`")
    rows = [[entry if (i < count) == is_field else 0 for i, entry in enumerate(test)] for is_field in (True, False)]
    fields, reals = (replace(extra, {test: ufl.as_vector(kept)}) for kept in rows)
    return fields, reals
