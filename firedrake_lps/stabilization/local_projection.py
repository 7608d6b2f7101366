"""What the local projection methods share: the choice of projection space, and of the parameter rule."""

from dataclasses import dataclass, field

import ufl
from ufl import grad

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Space
from firedrake_lps.errors import UnstableProjectionError, choose
from firedrake_lps.projection.elements import is_enriched, polynomial_degrees
from firedrake_lps.projection.fluctuation import Fluctuation
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.inf_sup import is_stable
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.constants import ALPHA0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.scales import RULES, EqualOrderRule, Parameter, Scales, parameter


@dataclass(frozen=True, kw_only=True)
class Projection:
    """A projection space. What is left out follows from the element.

    Parameters
    ----------
    patches
        ``"parent"``, or ``"cell"``, the default for enriched and barycentrically split elements.
    degree
        By default one less than the element's.
    family
        ``"Q"`` or ``"P"``. The default is P for enriched elements and on simplices.
    allow_unstable
        Accept a local inf-sup constant of zero.
    """

    patches: str | None = None
    degree: int | None = None
    family: str | None = None
    allow_unstable: bool = False

    def fluctuation(self, space: Space) -> Fluctuation:
        """Return the operator for a finite element space."""
        enriched = is_enriched(space)
        degree = max(polynomial_degrees(space)[0] - 1, 0) if self.degree is None else self.degree
        patches, family = self.patches or ("cell" if enriched else "parent"), self.family or ("P" if enriched else None)
        return Fluctuation(backend.mesh_of(space), degree, patches=patches, family=family)

    def require_stable(self, space: Space) -> None:
        """Refuse a space that has too few functions inside a patch to match the projection space."""
        kappa = self.fluctuation(space)
        if self.allow_unstable or is_stable(space, kappa):
            return
        degree, cell = polynomial_degrees(space)[0], kappa.mesh.ufl_cell()
        other = 'variant="alfeld" (barycentric patches)' if cell.is_simplex else "a mesh from lps.refine"
        enriched = f"lps.enriched_element(mesh, {degree}) or " * (cell.cellname != "hexahedron")
        raise UnstableProjectionError(
            f"degree {degree} elements on a {cell.cellname} with {kappa.family}{kappa.degree} on "
            f"{kappa.patches.kind!r} patches have a local inf-sup constant of zero, so LPS is unstable. "
            f"With the default Projection, use {enriched}{other}; "
            "or pass Projection(allow_unstable=True); or leave out the model's `stabilization`."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalProjection(Stabilization):
    """Base of the LPS methods, which all stabilize the pressure with ``alpha (kappa grad p, kappa grad q)``.

    Parameters
    ----------
    alpha0
        The rule's constant. By default it is zero for an inf-sup stable pair.
    alpha
        A number, a UFL expression or a function of `Scales`, in place of the rule.
    rule
        ``"equal-order"`` or ``"inf-sup"``, by default the one that fits the spaces. ``"equal-order-strong"`` and
        ``"inf-sup-strong"`` have k for k^2. Lube, Rapin and Loewe's numbers ``"3.14"``, ``"3.15"``, ``"3.17"`` and
        ``"3.18"`` mean the same. ``"peclet"`` scales `GradientLPS` by each patch's speed and Péclet number.
    projection, pressure_projection
        The projection space, and another for the pressure gradient.
    """

    alpha0: float | None = None
    alpha: Parameter = None
    rule: str | None = None
    projection: Projection = field(default_factory=Projection)
    pressure_projection: Projection | None = None

    def design(self, equation: Equation, projection: Projection | None = None) -> tuple[Scales, EqualOrderRule]:
        """Return the scales on a projection's patches, and the rule that uses them."""
        scales = self.scales(equation, (projection or self.projection).fluctuation(equation.space).patches)
        default = "inf-sup" if equation.is_inf_sup_stable else "equal-order"
        make_rule = choose("rule", self.rule or default, RULES)
        return scales, make_rule(scales)

    def pressure_weight(self, equation: Equation) -> Expr:
        """Return alpha_M."""
        if not equation.is_flow:
            return ufl.zero()
        scales, rule = self.design(equation, self.pressure_projection)
        default = 0.0 if equation.is_inf_sup_stable else ALPHA0
        return parameter(self.alpha, scales, lambda: (default if self.alpha0 is None else self.alpha0) * rule.alpha())

    def pressure_term(self, equation: Equation) -> LPSForm:
        """Return ``alpha_M (kappa grad p, kappa grad q)``, with any buoyancy taken from ``grad p``."""
        if not equation.is_flow:
            return LPSForm()
        alpha = self.pressure_weight(equation)
        projection = self.pressure_projection or self.projection
        return projected(equation, projection, alpha, equation.unbalanced_pressure_gradient, grad(equation.q))


def projected(
    equation: Equation, projection: Projection, weight: Expr, a: Expr, b: Expr, space: Space | None = None
) -> LPSForm:
    """Return ``weight (kappa a, kappa b)``, after checking kappa against `space`, by default the velocity's."""
    if any(isinstance(factor, ufl.classes.Zero) for factor in (weight, a, b)):
        return LPSForm()
    space = equation.space if space is None else space
    projection.require_stable(space)
    return projection.fluctuation(space).inner(a, b, weight, quadrature_degree=equation.quadrature_degree)
