"""Forms over a part of the mesh. They stay in the patch kernels, which ``dx(tag)`` would leave."""

import dataclasses

import ufl

from firedrake_lps.backend import Expr
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.projection.fields import RegionIndicator
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form, total


def indicator(regions: Regions, patches: Patches | None = None) -> Expr:
    """Return what is one in the regions and zero elsewhere, on patches that are by default the cells."""
    if regions.is_everything:
        return ufl.as_ufl(1)
    own = Patches.of(regions.mesh, "cell") if patches is None else patches
    tagged = own.cached(("regions", regions.numbers), lambda: RegionIndicator.of(own, ufl.zero(), tags=regions.numbers))
    return 1 - tagged if regions.is_outside else tagged


def within(regions: Regions, form: Form | float) -> LPSForm:
    """Return the part of a form that the regions' cells and exterior facets contribute. Other parts stay whole."""
    form = as_lps_form(form)
    if regions.is_everything or form.is_zero():
        return form

    def restricted(integral: ufl.Integral) -> ufl.Integral:
        is_in_one_cell = integral.integral_type() in ("cell", "exterior_facet")
        is_restricted = is_in_one_cell and integral.ufl_domain() is regions.mesh
        return integral.reconstruct(indicator(regions) * integral.integrand()) if is_restricted else integral

    terms = [dataclasses.replace(term, weight=indicator(regions, term.patches) * term.weight) for term in form.terms]
    integrals = ufl.Form([restricted(integral) for integral in form.integrals()])
    return total([LPSForm(integrals, terms, form.arguments()), *form.loads()])
