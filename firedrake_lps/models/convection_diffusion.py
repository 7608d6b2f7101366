"""Convection, diffusion and reaction of a scalar."""

import firedrake as fd

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import require_function
from firedrake_lps.models.placeholders import Dt
from firedrake_lps.models.stabilized import BoundaryData, Data, StabilizedModel, VectorData, as_data, as_viscosity
from firedrake_lps.projection.forms import Form
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation, default_quadrature_degree


class ConvectionDiffusion(StabilizedModel):
    """``du/dt - div(nu grad u) + wind . grad u + reaction u = forcing``.

    Parameters
    ----------
    u
        The state, a scalar Function.
    nu, wind, reaction, forcing
        Numbers, Constants or UFL expressions.
    bcs
        Dirichlet conditions.
    neumann
        ``{tag: g}`` sets ``nu du/dn = g``. It is zero on any other boundary without a condition.
    stabilization
        By default `ThreeTermLPS`, of which a scalar has the streamline term, or another that suits the mesh.
    convection
        ``"convective"``, ``"skew"`` or ``"divergence"``.
    extra
        A form to add to the residual.
    time
        The Constant that the data depend on.
    quadrature_degree
        By default enough for a wind in the state's space.
    """

    def __init__(
        self,
        u: fd.Function,
        *,
        nu: Data,
        wind: VectorData,
        reaction: Data = 0.0,
        forcing: Data = 0.0,
        bcs: BoundaryConditions = None,
        neumann: BoundaryData = None,
        stabilization: Stabilization | None = None,
        convection: str = "convective",
        extra: Form | float = 0,
        time: fd.Constant | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        require_function(u)
        space = u.function_space()
        if u.ufl_shape:
            raise InputError(f"ConvectionDiffusion needs a scalar Function, not one of shape {u.ufl_shape}")
        equation = Equation(
            u=u,
            v=fd.TestFunction(space),
            space=space,
            rate=Dt(u),
            nu=as_viscosity(nu),
            wind=as_data("wind", wind, (backend.mesh_of(space).geometric_dimension,)),
            reaction=as_data("reaction", reaction, ()),
            forcing=as_data("forcing", forcing, ()),
            quadrature_degree=quadrature_degree or default_quadrature_degree(space),
        )
        super().__init__(
            u,
            equation,
            stabilization=stabilization,
            convection=convection,
            neumann=neumann,
            extra=extra,
            bcs=bcs,
            time=time,
        )

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The state, as ``"solution"``."""
        return {"solution": self.state}
