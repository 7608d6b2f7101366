"""The form compiler's view of expressions, and Firedrake's assemblers."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import gem
import ufl
from firedrake.assemble import ExplicitMatrixAssembler, get_assembler
from pyadjoint import no_annotations
from tsfc.ufl_utils import extract_firedrake_constants

from firedrake_lps.backend.waiting import compiling


def degree_of_size(mesh: Any, *, of_facet: bool) -> int:
    """Return the quadrature degree with which Firedrake computes a CellVolume or a FacetArea.

    It is UFL's estimate, which counts a square root as two degrees more. Asking the form compiler takes 0.1 s in 3D.
    """
    of_jacobian = mesh.ufl_coordinate_element().embedded_superdegree - mesh.ufl_cell().is_simplex
    dimension = mesh.topological_dimension - of_facet
    of_determinant = dimension * of_jacobian
    has_root = of_determinant > 0 and dimension < mesh.geometric_dimension
    return 2 * of_determinant + 2 if has_root else of_determinant


def constants_in(expression: Any) -> list[fd.Constant]:
    """Return the Constants of a form or expression, oldest first."""
    return list(extract_firedrake_constants(expression))


def magnitude(expression: Any) -> Any:
    """Return the absolute value. UFL makes ``abs(abs(x))`` its own operand, and then never finishes a traversal."""
    return expression if isinstance(expression, ufl.classes.Abs) else abs(expression)


def operator_name(expression: Any) -> str:
    """Return UFL's name of a function, such as ``sqrt``, or the sign of a comparison, such as ``<=``."""
    is_comparison = isinstance(expression, ufl.classes.BinaryCondition) and not expression._name.startswith(("&", "|"))
    return expression._name if is_comparison else expression._ufl_handler_name_


def has_usual_quadrature(parameters: dict[str, Any] | None) -> bool:
    """Return whether Firedrake would use its default rule for a given degree."""
    rule = {**fd.parameters["form_compiler"], **(parameters or {})}.get("quadrature_rule")
    return rule is None or (isinstance(rule, str) and rule in ("default", "auto"))


def is_plain_integral(integral: ufl.Integral) -> bool:
    """Return whether an integral involves one mesh that is not extruded, and all of it."""
    mesh = integral.ufl_domain()
    is_whole = integral.subdomain_data() is None and not integral.extra_domain_integral_type_map()
    return is_whole and not mesh.extruded and mesh.topological_dimension > 0


@contextlib.contextmanager
def typed_literals() -> Iterator[None]:
    """Keep the form compiler from taking a table of floats for an equal one of integers.

    On a hexahedron's facets it would then index with floats, and loopy would refuse the kernel.
    """
    untyped = gem.Literal.is_equal
    gem.Literal.is_equal = lambda self, other: untyped(self, other) and self.dtype == other.dtype
    try:
        yield
    finally:
        gem.Literal.is_equal = untyped


def form_assembler(form: ufl.Form, parameters: dict[str, Any] | None) -> Callable[..., Any]:
    """Return Firedrake's reusable assembler, which is never taped. It adds to the tensor that it is given."""
    make = ExplicitMatrixAssembler if len(form.arguments()) == 2 else get_assembler
    assembler = make(form, form_compiler_parameters=parameters, needs_zeroing=False)
    assemble, is_compiled = typed_literals()(no_annotations(assembler.assemble)), False

    def run(**keywords: Any) -> Any:
        nonlocal is_compiled
        with contextlib.nullcontext() if is_compiled else compiling(form.ufl_domains()[0].comm):
            result = assemble(**keywords)
        is_compiled = True
        return result

    return run


def interpolator(expression: ufl.core.expr.Expr, target: fd.Function) -> Callable[[], Any]:
    """Return a function that interpolates `expression` into `target`, with no symbolic work when called."""
    operator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return operator._get_callable(tensor=target)
