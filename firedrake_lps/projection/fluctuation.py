"""The fluctuation operators, which make LPS terms."""

import math
import numbers
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_arguments
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.domain import extract_domains

from firedrake_lps.backend import Expr, Mesh
from firedrake_lps.errors import InputError, choose, require_integer
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Exponents
from firedrake_lps.projection import fields
from firedrake_lps.projection.forms import LPSForm, ProjectedTerm
from firedrake_lps.projection.weights import WeightCheck


class PatchOperator:
    """What all fluctuation operators offer: the size of their patches, and maxima over them."""

    def __init__(self, mesh: Mesh, patches: str) -> None:
        self.mesh = mesh
        self.patches = Patches.of(mesh, patches)

    @property
    def diameter(self) -> fd.Function:
        """h_M, the largest distance between two vertices of each patch."""
        return fields.patch_size(self.patches, thin=False)

    @property
    def mesh_size(self) -> fd.Function:
        """`diameter`, but at most four times the thickness of a stretched patch."""
        return fields.patch_size(self.patches, thin=True)

    def max(self, expression: Expr | float) -> fd.Function:
        """Return the patch-wise maximum of a scalar expression.

        It is sampled on a lattice in each cell, vertices included, now and at every assembly.
        """
        expression = self._scalar("kappa.max's expression", expression)
        field = fields.patch_maximum(self.patches, expression, min(max(_degree(expression), 2), 6))
        fields.refresh(fields.patch_fields([field]))
        return field

    def _scalar(self, name: str, value: Any) -> Expr:
        if isinstance(value, numbers.Real) and not math.isfinite(value):
            raise InputError(f"{name} must be finite, not {value}")
        value = self._expression(name, value)
        if value.ufl_shape or extract_arguments(value):
            raise InputError(f"{name} must be a scalar with no test or trial function")
        return value

    def _expression(self, name: str, value: Any) -> Expr:
        if not isinstance(value, Expr | numbers.Real):
            raise InputError(f"{name} must be a UFL expression or a number, not a {type(value).__name__}")
        value = ufl.as_ufl(value)
        if value.ufl_free_indices:
            raise InputError(f"{name} has free indices; wrap it in as_tensor")
        if any(domain is not self.mesh for domain in extract_domains(value)):
            raise InputError(f"{name} lives on another mesh than this fluctuation operator")
        return fields.with_cell_sizes_as_fields(value)

    def _term(self, exponents: Exponents | None, a: Any, b: Any, weight: Any, degree: int | None) -> LPSForm:
        a, b = self._expression("the first operand", a), self._expression("the second operand", b)
        weight = self._scalar("the weight", weight)
        if a.ufl_shape != b.ufl_shape:
            raise InputError(f"the operands must have equal shapes, not {a.ufl_shape} and {b.ufl_shape}")
        _check_linearity(a, b)
        check = WeightCheck(weight, self.patches)
        if check.samples:
            fields.refresh(fields.patch_fields([weight]))
            check()
        lowest = reference.degree_of(self.patches.cell, exponents or ())
        if degree is None:
            geometry = _degree(apply_geometry_lowering(ufl.JacobianDeterminant(self.mesh)))
            degree = max(_degree(a), lowest) + max(_degree(b), lowest) + geometry
        degree = require_integer("quadrature_degree", degree, minimum=2 * lowest)
        return LPSForm(terms=[ProjectedTerm(self.patches, exponents, degree, weight, a, b)])


class Fluctuation(PatchOperator):
    """kappa = identity - the L2 projection onto polynomials on each patch.

    Parameters
    ----------
    mesh
        For two-level patches, a refined level of a ``MeshHierarchy``.
    degree
        The degree r of the polynomials, which are mapped from the patch's reference cell.
    patches
        ``"parent"``: the children of each parent cell. ``"cell"``: each cell alone.
    family
        ``"Q"`` or ``"P"``. The default is Q_r on quadrilaterals and hexahedra and P_r on simplices.
    """

    def __init__(self, mesh: Mesh, degree: int, *, patches: str = "parent", family: str | None = None) -> None:
        self.degree = require_integer("degree", degree, minimum=0)
        super().__init__(mesh, patches)
        families = {"P": "P"} if reference.is_simplex(self.patches.cell) else {"Q": "Q", "P": "P"}
        self.family = choose("family", family or next(iter(families)), families)
        self.exponents = tuple(reference.exponents(self.patches.dimension, self.degree, self.family))

    def inner(self, a: Expr, b: Expr, weight: Expr | float = 1.0, *, quadrature_degree: int | None = None) -> LPSForm:
        """Return the sum over patches M of ``weight_M (kappa a, kappa b)_M``.

        Parameters
        ----------
        a, b
            UFL expressions of equal shape.
        weight
            A number, a Constant, or an expression that is constant on each patch.
        quadrature_degree
            By default UFL's estimate for the product of the operands.
        """
        return self._term(self.exponents, a, b, weight, quadrature_degree)


class NodalFluctuation(PatchOperator):
    """kappa = identity - the nodal interpolant on the parent mesh: Braack and Burman, section 5.2.

    Parameters
    ----------
    mesh
        A refined level of a ``MeshHierarchy``.
    """

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, "parent")

    def gradient_inner(
        self, u: Expr, v: Expr, weight: Expr | float = 1.0, *, quadrature_degree: int | None = None
    ) -> LPSForm:
        """Return the sum over patches M of ``weight_M (grad kappa u, grad kappa v)_M``.

        `u` and `v` are Functions, test or trial functions of a Lagrange space, or components of them.
        """
        selections = (ufl.classes.Indexed, ufl.classes.ListTensor, ufl.classes.MultiIndex, ufl.classes.FormArgument)
        for operand in (u, v):
            if not all(isinstance(node, selections) for node in ufl.corealg.traversal.unique_pre_traversal(operand)):
                raise InputError("gradient_inner takes finite element functions or their components, not expressions")
        return self._term(None, ufl.grad(u), ufl.grad(v), weight, quadrature_degree)


def _degree(expression: Expr) -> int:
    degree = estimate_total_polynomial_degree(expand_derivatives(expression))
    return max(degree) if isinstance(degree, tuple) else degree


def _check_linearity(a: Expr, b: Expr) -> None:
    product = expand_derivatives(ufl.inner(a, b))
    if {x.number() for x in extract_arguments(a)} & {x.number() for x in extract_arguments(b)}:
        raise InputError("both operands contain the test function, or both the trial function")
    try:
        check_integrand_arity(product, extract_arguments(product))
    except ArityMismatch as error:
        raise InputError(f"the operands must be linear in their test and trial functions: {error}") from None
