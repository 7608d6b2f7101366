"""What follows from knowing a model's velocity and pressure: its smoother, its Reynolds number, its backflow."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dot, grad, inner

from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import Patches, shortest_extent
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.models.data import is_zero
from firedrake_lps.models.fields import Field
from firedrake_lps.models.smoothing import SchurComplement, Smoothing
from firedrake_lps.models.walls import has_backflow
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.restriction import indicator
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.scales import Scales, time_scale

_DIFFUSION_PER_GRAD_DIV = 0.15
AT_REST = 1e-6  # of the speed of free fall
_LEAST_VISCOSITY = 1e-8  # of the one that acts between two nodes within a step
_LINEAR_PRESSURE = 3.0  # a linear level has equal orders, and twice the distance between its nodes


@dataclass(frozen=True, kw_only=True, eq=False)
class Fluid:
    """The incompressible flow in a model, built in or a user's own.

    Attributes
    ----------
    equation, grad_div
        Its equation and the weight of ``(div u, div v)``, both per unit density.
    method
        What gives the flow's scales.
    pressure_terms
        The stabilization of the continuity equation.
    guarded
        The facets through which no fluid can enter unchecked.
    openings
        Returns those that fluid may cross.
    domain
        The cells that are not solid.
    density
        The factor of the momentum equation in the residual.
    pressure_factor
        What a term ``(grad p, grad q)`` has to be multiplied with, to act as it would in a built-in model.
    """

    velocity: Field
    pressure: Field
    equation: Equation
    grad_div: Expr | float
    method: Stabilization
    pressure_terms: LPSForm
    guarded: Facets
    openings: Callable[[], Facets]
    domain: Regions
    density: Expr | float = 1
    pressure_factor: Expr | float = 1

    @cached_property
    def scales(self) -> Scales:
        """Those on each cell."""
        return self.method.scales(self.equation, Patches.of(self.equation.mesh, "cell"))

    def smoothing(self, rate: Expr | float, theta: Expr | float) -> Smoothing:
        """Return what multigrid adds to the Jacobian of a step: `rate` times Dt, and `theta` times the rest.

        Incomplete factors break down on grad-div without some diffusion, and on a pressure without a diagonal.
        """
        dx, in_fluid = self.equation.dx, indicator(self.domain)
        viscosity = in_fluid * theta * _DIFFUSION_PER_GRAD_DIV * self.density * self.grad_div
        diffusion = viscosity * inner(grad(self.velocity.trial), grad(self.velocity.test))
        if not self.equation.is_inf_sup_stable:
            return Smoothing(LPSForm(diffusion * dx), excess=self._excess_pressure_terms(rate))
        weight = in_fluid * self.pressure_factor * self._schur_weight(rate, theta)
        laplacian = weight * dot(grad(self.pressure.trial), grad(self.pressure.test))
        return Smoothing(LPSForm((diffusion + laplacian) * dx), linear_level=LPSForm(_LINEAR_PRESSURE * laplacian * dx))

    def schur_complement(self, rate: Expr | float, theta: Expr | float, *, is_enclosed: bool) -> SchurComplement:
        """Return the pressure's forms for such a step. Where fluid may cross the boundary, a penalty holds it."""
        s, mesh = self.scales, self.equation.mesh
        p, q = self.pressure.trial, self.pressure.test
        degree = 2 * polynomial_degrees(self.pressure.space)[1]
        dx = ufl.dx(domain=mesh, degree=degree)
        factor = indicator(self.domain) * self.pressure_factor
        step = time_scale(s, rate + theta * s.reaction)
        laplacian = factor * step * dot(grad(p), grad(q)) * dx
        if not is_enclosed and (openings := self.openings()):
            penalty = s.k**2 * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
            laplacian += factor * step * penalty * p * q * openings.ds(degree)
        # The velocity's inverse keeps only each component's own part of a term (div u, div v), and so feels less of it.
        of_divergence = self.grad_div + (s.nu if self.equation.has_symmetric_stress else 0)
        viscosity = theta * (s.nu + of_divergence / mesh.topological_dimension)
        viscosity += _LEAST_VISCOSITY * (s.h / s.k) ** 2 / step
        inertia = sum(u * v for u, v in zip(self.velocity.trial, self.velocity.test, strict=True)) * dx
        return SchurComplement(LPSForm(laplacian), LPSForm(factor / viscosity * p * q * dx), LPSForm(inertia))

    def _schur_weight(self, rate: Expr | float, theta: Expr | float) -> Expr:
        """Return a share of the Schur complement. Half of it risks a breakdown, and twice as much costs iterations."""
        s = self.scales
        transport = 1.2 * (self.grad_div + s.nu) * (s.k / s.h) ** 2 + 0.2 * s.local_speed * s.k / s.h
        return time_scale(s, 10 * (rate + theta * s.reaction) + theta * transport)

    def _excess_pressure_terms(self, rate: Expr | float) -> LPSForm:
        """Return the part of the pressure's LPS terms by which their weight exceeds the step.

        The fine mesh's terms barely see a coarser level's pressures, whose equation has the step as its weight.
        """
        factor = ufl.as_ufl(self.pressure_factor)
        is_steady = not isinstance(rate, fd.Constant)
        if is_steady or ufl.domain.extract_domains(factor):
            return LPSForm()
        excess = []
        for term in derivative(self.pressure_terms, self.pressure.state).terms:
            weight = factor * ufl.max_value(term.weight / factor - 1 / rate, 0)
            excess.append(dataclasses.replace(term, weight=weight))
        return LPSForm(terms=excess)

    def reynolds_number(self) -> float | None:
        """Return the present one, if the viscosity is one positive number. Collective."""
        nu, mesh = self.equation.nu, self.equation.mesh
        if is_zero(self.equation.wind) or ufl.domain.extract_domains(nu) or not float(nu):
            return None
        speed = self.method.speed or self.largest_speed()
        length = self.method.length or shortest_extent(mesh)
        return speed * length / float(nu)

    def largest_speed(self) -> float:
        """Return that at any node. Collective."""
        values = self.velocity.function.dat.data_ro.reshape(-1, self.velocity.space.block_size)
        speeds = np.linalg.norm(values, axis=1)
        return self.equation.mesh.comm.allreduce(speeds.max(initial=0), MPI.MAX)

    def has_backflow(self) -> bool:
        """Return whether fluid enters through an open boundary. Collective."""
        return not is_zero(self.equation.wind) and has_backflow(self.equation, self.guarded)

    def unresolved_share(self, diagnostics: Mapping[str, float], density: float = 1.0) -> float | None:
        """Return the share of the dissipation that the mesh does not resolve, if the diagnostics tell."""
        if not {"physical_dissipation", "artificial_dissipation"} <= diagnostics.keys():
            return None
        if self._is_hydrostatic():  # both dissipations are then rounding errors
            return 0.0
        resolved = diagnostics["physical_dissipation"] ** 2
        unresolved = diagnostics["artificial_dissipation"] ** 2
        if self.equation.is_inf_sup_stable:  # its weight does not shrink with the cells, or there is none at all
            unresolved += density * self._rescaled_grad_div()
        return unresolved / (unresolved + resolved) if unresolved > 0 else 0.0

    @property
    def is_buoyant(self) -> bool:
        """Whether a scalar drives it."""
        return self.equation.balanced_force is not None

    def free_fall_speed(self) -> float:
        """Return the speed that the present buoyancy would give over the domain's shortest side. Collective."""
        force, volume = (integral() for integral in self._buoyancy_integrals)
        return (shortest_extent(self.equation.mesh) * force / volume) ** 0.5

    @cached_property
    def _buoyancy_integrals(self) -> list[FunctionalAssembler]:
        force, dx = self.equation.balanced_force, self.equation.dx
        return [FunctionalAssembler(indicator(self.domain) * size * dx) for size in (ufl.sqrt(dot(force, force)), 1)]

    def mean_viscosity(self) -> float:
        """Return that over the fluid. Collective."""
        _, volume = self._buoyancy_integrals
        return FunctionalAssembler(indicator(self.domain) * self.equation.nu * self.equation.dx)() / volume()

    def _is_hydrostatic(self) -> bool:
        return self.is_buoyant and self.largest_speed() <= AT_REST * self.free_fall_speed()

    @cached_property
    def _rescaled_grad_div(self) -> FunctionalAssembler:
        """What changes the dissipation if the weight of grad-div is the speed times the spacing of the nodes."""
        equation = self.equation
        speed = ufl.sqrt(dot(equation.wind, equation.wind))
        weight = speed * self.scales.h / self.scales.k - self.grad_div
        return FunctionalAssembler(weight * (div(equation.u) - equation.divergence) ** 2 * equation.dx)
