"""Differentiation and substitution for forms with LPS terms."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import grouped_by_integrand
from firedrake_lps.projection.fields import all_coefficients, patch_fields
from firedrake_lps.projection.forms import Form, LPSForm, ProjectedTerm, as_lps_form, is_empty


def derivative(form: Form, u: fd.Function, du: Expr | None = None) -> LPSForm:
    """Differentiate a form with LPS terms.

    Parameters
    ----------
    form
        A functional or a residual.
    u
        The Function to differentiate by.
    du
        The direction; by default a new test or trial function.

    Returns
    -------
    LPSForm
        The Gateaux derivative. Values of ``kappa.max`` count as given.
    """
    form = as_lps_form(form)
    if not isinstance(u, fd.Function):
        raise InputError(f"can differentiate only by a Function, not by a {type(u).__name__}")
    if len(u.subfunctions) > 1 and set(all_coefficients(form.expressions())) & set(u.subfunctions):
        raise InputError("the form contains u.subfunctions, which hide u from differentiation. Use split(u).")
    is_shape = u is backend.mesh_of(u.function_space()).coordinates
    if is_shape and (form.terms or patch_fields(form.expressions())):
        raise InputError(
            "shape derivatives of LPS terms are not supported. Differentiate the ordinary integrals alone."
        )
    du = fd.Argument(u.function_space(), len(form.arguments())) if du is None else du
    terms = [
        dataclasses.replace(term, **{name: expand_derivatives(ufl.derivative(factor, u, du))})
        for term in form.terms
        for name, factor in term.factors.items()
        if u in extract_coefficients(factor)
    ]
    varies = (is_shape and not is_empty(form.plain)) or u in form.plain.coefficients()

    def differentiate(part: ufl.BaseForm) -> ufl.BaseForm:
        return expand_derivatives(fd.derivative(part, u, du))

    plain = _once_for_all_tags(form.plain, differentiate) if varies else None
    return LPSForm(plain, terms, [*form.arguments(), *([du] if isinstance(du, ufl.Argument) else [])])


def _once_for_all_tags(form: ufl.BaseForm, change: Callable[[ufl.BaseForm], ufl.BaseForm]) -> ufl.BaseForm:
    """Apply a linear change to the integrand of ``ds(tags)`` once, so that its copies stay equal and share a kernel."""
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        return change(form)
    groups = grouped_by_integrand(form.integrals())
    single = [group[0] for group in groups if len(group) == 1]
    if len(single) == len(groups):
        return change(form)
    integrals = [*change(ufl.Form(single)).integrals()] if single else []
    for group in (group for group in groups if len(group) > 1):
        for changed in change(ufl.Form(group[:1])).integrals():
            integrals += [changed.reconstruct(subdomain_id=part.subdomain_id()) for part in group]
    return ufl.Form(integrals)


def action(form: Form, function: fd.Function) -> LPSForm:
    """Return the form with `function` in place of its last test or trial function."""
    form = as_lps_form(form)
    return replace(form, {form.arguments()[-1]: function})


def replace(form: Form, mapping: Mapping[Expr, Expr | float]) -> LPSForm:
    """Substitute Functions, Constants, or test and trial functions, inside ``kappa.max`` too."""
    form, mapping = as_lps_form(form), dict(mapping)
    for field in patch_fields(form.expressions()):
        operand = ufl.replace(field.operand, mapping)
        if field not in mapping and not operand == field.operand:  # noqa: SIM201 (UFL's != is not structural)
            mapping[field] = field.of(field.patches, operand, **field.options)
    plain = None if is_empty(form.plain) else ufl.replace(form.plain, mapping)
    terms = [term.map(lambda factor: ufl.replace(factor, mapping)) for term in form.terms]
    replaced = [ufl.as_ufl(mapping.get(argument, argument)) for argument in form.arguments()]
    return LPSForm(plain, terms, [a for new in replaced for a in ufl.algorithms.extract_arguments(new)])


def with_quadrature(form: LPSForm, new_degree: Callable[[Any], int | None]) -> LPSForm:
    """Change each part's quadrature degree. None stands for Firedrake's own choice."""

    def changed(integral: ufl.Integral) -> ufl.Integral:
        degree = new_degree(integral.metadata().get("quadrature_degree"))
        return integral.reconstruct(
            metadata=integral.metadata() | ({} if degree is None else {"quadrature_degree": degree})
        )

    terms = [
        dataclasses.replace(term, quadrature_degree=max(new_degree(term.quadrature_degree) or 0, term.least_degree))
        for term in form.terms
    ]
    plain = ufl.Form([*map(changed, form.plain.integrals())]) if isinstance(form.plain, ufl.Form) else form.plain
    return LPSForm(plain, terms, form.arguments())


def with_compiler_parameters(form: LPSForm, parameters: backend.Parameters) -> LPSForm:
    """Write the quadrature that the parameters choose into the integrals, where derivatives of the form keep it."""
    chosen = {name: value for name, value in (parameters or {}).items() if name.startswith("quadrature_")}

    def changed(part: ufl.BaseForm) -> ufl.BaseForm:
        if isinstance(part, ufl.FormSum):
            return ufl.FormSum(*zip(map(changed, part.components()), part.weights(), strict=True))
        if isinstance(part, ufl.Form):
            return ufl.Form(
                [integral.reconstruct(metadata=chosen | integral.metadata()) for integral in part.integrals()]
            )
        return part

    return LPSForm(changed(form.plain), form.terms, form.arguments()) if chosen else form


def partition(form: Form, selects: Callable[[set[fd.Function]], bool]) -> tuple[LPSForm, LPSForm]:
    """Split a form into the integrals and terms whose set of Functions is selected, and the others."""
    form = as_lps_form(form)
    integrals: dict[bool, list[ufl.Integral]] = {True: [], False: []}
    terms: dict[bool, list[ProjectedTerm]] = {True: [], False: []}

    def is_selected(*expressions: Expr) -> bool:
        return selects(set(all_coefficients(expressions)))

    for term in form.terms:
        terms[is_selected(*term.factors.values())].append(term)
    if not isinstance(form.plain, ufl.Form):  # holds Cofunctions, which are cheap to add
        return LPSForm(form.plain, terms[True], form.arguments()), LPSForm(None, terms[False], form.arguments())
    # Firedrake estimates one quadrature degree for all the integrals of a kind that name none.
    unnamed = [integral for integral in form.plain.integrals() if "quadrature_degree" not in integral.metadata()]
    selected_kinds = {integral.integral_type() for integral in unnamed if is_selected(integral.integrand())}
    for integral in form.plain.integrals():
        is_tied = "quadrature_degree" not in integral.metadata() and integral.integral_type() in selected_kinds
        integrals[is_tied or is_selected(integral.integrand())].append(integral)
    selected, others = (LPSForm(ufl.Form(integrals[key]), terms[key], form.arguments()) for key in (True, False))
    return selected, others
