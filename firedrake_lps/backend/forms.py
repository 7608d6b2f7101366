"""The form compiler's view of expressions, and Firedrake's assemblers."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import ExplicitMatrixAssembler, get_assembler
from pyadjoint import no_annotations
from tsfc.ufl_utils import extract_firedrake_constants, preprocess_expression


def to_reference_cell(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Rewrite an expression in reference values and reference derivatives."""
    return preprocess_expression(expression)


def constants_in(expression: Any) -> list[fd.Constant]:
    """Return the Constants of a form or expression, oldest first."""
    return list(extract_firedrake_constants(expression))


def has_usual_quadrature(parameters: dict[str, Any] | None) -> bool:
    """Return whether Firedrake would use its default rule for a given degree."""
    rule = {**fd.parameters["form_compiler"], **(parameters or {})}.get("quadrature_rule")
    return rule is None or (isinstance(rule, str) and rule in ("default", "auto"))


def is_plain_integral(integral: ufl.Integral) -> bool:
    """Return whether an integral involves one mesh that is not extruded, and all of it."""
    mesh = integral.ufl_domain()
    is_whole = integral.subdomain_data() is None and not integral.extra_domain_integral_type_map()
    return is_whole and not mesh.extruded and mesh.topological_dimension > 0


def form_assembler(form: ufl.Form, parameters: dict[str, Any] | None) -> Callable[..., Any]:
    """Return Firedrake's reusable assembler, which is never taped. It adds to the tensor that it is given."""
    make = ExplicitMatrixAssembler if len(form.arguments()) == 2 else get_assembler
    return no_annotations(make(form, form_compiler_parameters=parameters, needs_zeroing=False).assemble)


def interpolator(expression: ufl.core.expr.Expr, target: fd.Function) -> Callable[[], Any]:
    """Return a function that interpolates `expression` into `target`, with no symbolic work when called."""
    operator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return operator._get_callable(tensor=target)
