"""Incompressible flow: Oseen, Stokes and Navier-Stokes."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Required, TypedDict, Unpack

import firedrake as fd
import ufl
from ufl import div, dot, grad

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.models.enclosure import Enclosure
from firedrake_lps.models.model import Smoothing, require_function
from firedrake_lps.models.placeholders import Dt, lagged
from firedrake_lps.models.stabilized import BoundaryData, Data, StabilizedModel, VectorData, as_data, as_viscosity
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation, default_quadrature_degree
from firedrake_lps.stabilization.scales import time_scale

_DIFFUSION_PER_GRAD_DIV = 0.15
_LINEAR_PRESSURE = 3.0  # a linear level has equal orders, and twice the distance between its nodes
_NITSCHE_PENALTY = 10.0
_TINY = 1e-290  # a squared speed, in any units; it keeps the derivative of a root finite at rest


class FlowKeywords(TypedDict, total=False):
    """The keywords of `IncompressibleFlow`, for the subclasses that pass them on."""

    nu: Required[Data]
    reaction: Data
    forcing: VectorData | None
    divergence: Data
    bcs: BoundaryConditions
    neumann: BoundaryData
    slip: int | Sequence[int]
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
        The state: velocity and pressure on a mixed space.
    nu, reaction, forcing, divergence
        Numbers, Constants or UFL expressions.
    bcs
        Dirichlet conditions.
    neumann
        ``{tag: g}`` sets the traction ``nu du/dn - p n = g``.
    slip
        Tags of free-slip walls, of any direction, imposed by Nitsche's method.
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
        slip: int | Sequence[int] = (),
        stabilization: Stabilization | None = None,
        convection: str = "convective",
        extra: Form | float = 0,
        time: fd.Constant | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        _require_velocity_and_pressure(z)
        space = z.function_space()
        (u, p), (v, q) = ufl.split(z), fd.TestFunctions(space)
        factor = 1 if self.viscosity_factor is None else self.viscosity_factor
        equation = Equation(
            u=u,
            v=v,
            space=space[0],
            p=p,
            q=q,
            pressure_space=space[1],
            rate=Dt(u),
            nu=factor * as_viscosity(nu),
            wind=self._wind(u),
            reaction=as_data("reaction", reaction, ()),
            forcing=as_data("forcing", forcing, u.ufl_shape),
            divergence=as_data("divergence", divergence, ()),
            quadrature_degree=quadrature_degree or default_quadrature_degree(space[0]),
        )
        constraint = (q * (div(u) - equation.divergence) - p * div(v)) * equation.dx
        if slip != ():
            friction, impermeability = _slip_terms(equation, slip)
            extra, constraint = as_lps_form(extra) + friction, constraint + impermeability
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
        """``"velocity"`` and ``"pressure"``."""
        return {"velocity": self.velocity, "pressure": self.pressure}

    def normalize(self) -> None:
        """Give an enclosed flow's pressure zero mean."""
        if self._enclosure is not None:
            self._enclosure.remove_mean()

    def _smoothing(self, rate: Expr | float, theta: Expr | float) -> Smoothing:
        """Incomplete factors break down on grad-div without some diffusion, and on a pressure without a diagonal."""
        equation, space, mu = self.equation, self.state.function_space(), self._terms.grad_div
        (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
        diffusion = theta * _DIFFUSION_PER_GRAD_DIV * mu * ufl.inner(grad(u), grad(v))
        if not equation.is_inf_sup_stable:
            return Smoothing(LPSForm(diffusion * equation.dx), excess=self._excess_pressure_terms(rate))
        # A share of the Schur complement. Half these weights risk a breakdown, and twice them cost iterations.
        s = self.stabilization.scales(equation, Patches.of(self.mesh, "cell"))
        transport = 1.2 * (mu + s.nu) * (s.k / s.h) ** 2 + 0.2 * s.local_speed * s.k / s.h
        pressure = time_scale(s, 10 * (rate + theta * s.reaction) + theta * transport) * dot(grad(p), grad(q))
        return Smoothing(
            LPSForm((diffusion + pressure) * equation.dx),
            linear_level=LPSForm(_LINEAR_PRESSURE * pressure * equation.dx),
        )

    def _squares(self) -> dict[str, Form]:
        return super()._squares() | {
            "divergence": (div(self.equation.u) - self.equation.divergence) ** 2 * self.equation.dx
        }

    def _excess_pressure_terms(self, rate: Expr | float) -> LPSForm:
        """Return the part of the pressure's LPS terms by which their weight exceeds the step.

        The fine mesh's terms barely see a coarser level's pressures, whose equation has the step as its weight.
        """
        terms = derivative(as_lps_form(self._terms.pressure), self.state).terms if isinstance(rate, fd.Constant) else ()
        return LPSForm(terms=[dataclasses.replace(t, weight=ufl.max_value(t.weight - 1 / rate, 0)) for t in terms])

    @cached_property
    def _rescaled_grad_div(self) -> FunctionalAssembler:
        """What changes the dissipation if the weight of grad-div is the speed times the spacing of the nodes."""
        equation, s = self.equation, self.stabilization.scales(self.equation, Patches.of(self.mesh, "cell"))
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
    shapes = [part.ufl_shape for part in z.subfunctions]
    if shapes != [(backend.mesh_of(z.function_space()).geometric_dimension,), ()]:
        raise InputError(
            f"a flow needs a Function on VectorFunctionSpace * FunctionSpace, but its parts have shapes {shapes}"
        )


def _slip_terms(equation: Equation, tags: int | Sequence[int]) -> tuple[ufl.Form, ufl.Form]:
    """Return the viscous and the pressure terms of the symmetric Nitsche method for u . n = 0."""
    mesh, u, v, nu = equation.mesh, equation.u, equation.v, equation.nu
    ds = ufl.ds(tuple(tags) if isinstance(tags, Sequence) else tags, domain=mesh, degree=equation.quadrature_degree)
    n, height = ufl.FacetNormal(mesh), ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
    penalty = _NITSCHE_PENALTY * equation.degree**2 * nu / height + ufl.sqrt(dot(equation.wind, equation.wind) + _TINY)
    u_n, v_n = dot(u, n), dot(v, n)
    friction = penalty * u_n * v_n - nu * (dot(dot(grad(u), n), n) * v_n + dot(dot(grad(v), n), n) * u_n)
    return friction * ds, (equation.p * v_n - equation.q * u_n) * ds
